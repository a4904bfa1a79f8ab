"""Write `.grad` as autograd would, beside whatever else is put there."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchmoo._autodiff import internals
from torchmoo._autodiff.vectors import Vectors, grads_of, norm

# On a gradient that is not to be added to: its version then, and whether it was zero.
_MARK = "torchmoo_spent"
_FIRST_FEW = 256  # entries, which usually show that a gradient is not zero, at little cost


def mark_spent(params: Iterable[Tensor], *, zero: bool = False) -> None:
    """The next `backward` replaces these gradients, so a loop needs no `zero_grad`."""
    for param in params:
        if (grad := param.grad) is not None:
            setattr(grad, _MARK, (internals.version(grad), zero))


def has_unspent(params: Iterable[Tensor]) -> bool:
    return any(param.grad is not None and not hasattr(param.grad, _MARK) for param in params)


def read_grads(params: Sequence[Tensor]) -> Vectors:
    return {index: grad.to_dense() for index, grad in grads_of(params).items()}


def deliver(params: Sequence[Tensor], ours: Vectors, foreign: Vectors, *, hooks: bool) -> None:
    """Set `.grad` to the sum, in the parameter's type and layout, and run the hooks around it."""
    for index, param in enumerate(params):
        if (grad := ours.get(index)) is None:
            param.grad = foreign.get(index)
            continue
        if (grad.dtype, grad.stride()) != (param.dtype, param.stride()):
            grad = torch.empty_like(param).copy_(grad)
        for change in list(internals.gradient_hooks(param).values()) if hooks else ():
            grad = grad if (changed := change(grad)) is None else changed
        param.grad = grad + foreign[index] if index in foreign else grad
        for hook in list(internals.post_accumulate_hooks(param).values()) if hooks else ():
            hook(param)


class Grads:
    """`.grad` from a step's first `backward` on. Each call replaces our share of it."""

    def __init__(self, params: Sequence[Tensor], warn_once: Callable[[str], None]) -> None:
        self.foreign: Vectors = {}  # what other backward passes have added
        self._params = params
        self._warn_once = warn_once
        self._written: dict[int, tuple[Tensor, int]] = {}
        self._restarted: set[int] = set()  # cleared, and then filled by another pass
        self._hooks: dict[int, tuple[internals.Node, RemovableHandle]] = {}

    def edited(self) -> Vectors:
        """Our gradients that have since been replaced, or changed in place."""
        changed = {}
        for index, (written, version) in self._written.items():
            grad = self._params[index].grad
            if grad is not None and (grad is not written or internals.version(grad) != version):
                changed[index] = grad
        return changed

    def remaining(self, ours: Callable[[], Vectors]) -> set[int]:
        """The parameters that still have a gradient, of those that we gave one."""
        kept = {index for index in self._written if self._params[index].grad is not None}
        edited = self.edited()
        if not edited or not all(map(_was_zeroed, edited.values())):
            return kept
        before = ours()
        if before and not norm(before[index] for index in edited.keys() & before.keys()):
            return kept
        return kept - edited.keys()

    def drop_cleared(self, ours: Callable[[], Vectors]) -> set[int]:
        """Start afresh in the parameters whose gradient was cleared, and return them."""
        cleared = self._written.keys() - (self.remaining(ours) - self._restarted)
        for index in cleared:
            del self._written[index]
            self.foreign.pop(index, None)
        for index in self._restarted:  # all that they hold is foreign
            if (grad := self._params[index].grad) is not None:
                vars(grad).pop(_MARK, None)
        self._restarted.clear()
        return cleared

    def write(self, ours: Vectors, nodes: Mapping[int, internals.Node], *, hooks: bool) -> None:
        """Set `.grad`, and from now on hear of what autograd adds to it through the ``nodes``."""
        for index in range(len(self._params)):
            if index not in self._written:
                self.foreign.pop(index, None)
                if (before := self._from_before(self._params[index].grad)) is not None:
                    self.foreign[index] = before
        deliver(self._params, ours, self.foreign, hooks=hooks)
        grads = ((index, self._params[index].grad) for index in ours)
        self._written = {
            i: (grad, internals.version(grad)) for i, grad in grads if grad is not None
        }
        mark_spent(self._params[index] for index in self._written)
        for index in nodes.keys() - self._hooks.keys():
            hook = nodes[index].register_prehook(partial(self._note_foreign, index))
            self._hooks[index] = nodes[index], hook  # autograd itself would let the node go

    def abandon(self) -> None:
        """What is left of our gradients is to be replaced, whatever was done to it."""
        mark_spent(self._params[index] for index in self._written)

    def close(self) -> None:
        for _, hook in self._hooks.values():
            hook.remove()
        self._hooks = {}

    def _note_foreign(self, index: int, incoming: tuple[Tensor | None]) -> None:
        grad, (_, version) = self._params[index].grad, self._written.get(index, (None, -1))
        if grad is None or (internals.version(grad) != version and _was_zeroed(grad)):
            self._restarted.add(index)
        elif incoming[0] is not None:
            added = incoming[0].detach().to_dense()
            self.foreign[index] = added + self.foreign.get(index, 0)

    def _from_before(self, grad: Tensor | None) -> Tensor | None:
        """A gradient that was there before us, unless it is a leftover."""
        if grad is None or not hasattr(grad, _MARK):
            return grad
        version, was_zero = getattr(grad, _MARK)
        if version == internals.version(grad) or not _has_nonzero(grad):
            return None
        if not was_zero:
            self._warn_once(
                ".grad was changed in place since the last step, and what is new in it cannot be "
                "told from what is old, so all of it was dropped. Clear it with "
                "optimizer.zero_grad(), or with a model's zero_grad(set_to_none=True)."
            )
        return grad if was_zero else None


def _has_nonzero(grad: Tensor) -> bool:
    flat = grad.to_dense().reshape(-1)
    return bool(flat[:_FIRST_FEW].any() or flat.any())


def _was_zeroed(grad: Tensor) -> bool:
    """zero_grad leaves +0. Clipping keeps the −0 that stands in for gradients in no_sync."""
    return not _has_nonzero(grad) and not grad.to_dense().signbit().any()


def foreign_gradients_error() -> RuntimeError:
    return RuntimeError(
        "The gradients in .grad did not come from this optimizer in this step. In place of "
        "sum(losses), backpropagate optimizer.combine(losses), or call optimizer.backward(losses)."
    )
