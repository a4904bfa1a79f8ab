"""Write `.grad` as autograd would, beside whatever else is put there."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchmoo._autodiff import internals
from torchmoo._autodiff.vectors import Vectors, grads_of, norm, to_host

# On a gradient that is not to be added to: its version then, and whether it was zero.
_MARK = "torchmoo_spent"


def mark_spent(params: Iterable[Tensor], *, zero: bool = False) -> None:
    """The next `backward` replaces these gradients, so a loop needs no `zero_grad`."""
    for param in params:
        if (grad := param.grad) is not None:
            setattr(grad, _MARK, (internals.version(grad), zero))


def has_unspent(params: Iterable[Tensor]) -> bool:
    return any(param.grad is not None and not hasattr(param.grad, _MARK) for param in params)


def read_grads(params: Sequence[Tensor]) -> Vectors:
    return {i: grad.to_dense() if grad.is_sparse else grad for i, grad in grads_of(params).items()}


def deliver(params: Sequence[Tensor], ours: Vectors, foreign: Vectors, *, hooks: bool) -> None:
    """Set `.grad` to the sum, in the parameter's type and layout, and run the hooks around it."""
    for index, param in enumerate(params):
        if (grad := ours.get(index)) is None:
            param.grad = foreign.get(index)
            continue
        if (grad.dtype, grad.stride()) != (param.dtype, param.stride()):
            grad = torch.empty_like(param).copy_(grad)
        before, after = internals.gradient_hooks(param), internals.post_accumulate_hooks(param)
        for change in list(before.values()) if hooks and before else ():
            grad = grad if (changed := change(grad)) is None else changed
        param.grad = grad + foreign[index] if index in foreign else grad
        for hook in list(after.values()) if hooks and after else ():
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
        if not edited or not _were_zeroed(edited.values()):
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
        self.foreign = {i: part for i, part in self.foreign.items() if i in self._written}
        found = ((i, p.grad) for i, p in enumerate(self._params) if i not in self._written)
        if before := {index: grad for index, grad in found if grad is not None}:
            self.foreign |= self._without_leftovers(before)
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
        if grad is None or (internals.version(grad) != version and _were_zeroed([grad])):
            self._restarted.add(index)
        elif incoming[0] is not None:
            added = incoming[0].detach().to_dense()
            self.foreign[index] = added + self.foreign.get(index, 0)

    def _without_leftovers(self, grads: Vectors) -> Vectors:
        """Of gradients that were there before us, those that are not just the last step's."""
        marks = {
            index: getattr(grad, _MARK) for index, grad in grads.items() if hasattr(grad, _MARK)
        }
        changed = [i for i, (then, _) in marks.items() if then != internals.version(grads[i])]
        sizes = to_host([grads[index].to_dense().any() for index in changed])
        added = [index for index, size in zip(changed, sizes, strict=True) if size]
        if not all(marks[index][1] for index in added):
            self._warn_once(
                ".grad was changed in place since the last step, and what is new in it cannot be "
                "told from what is old, so all of it was dropped. Clear it with "
                "optimizer.zero_grad(), or with a model's zero_grad(set_to_none=True)."
            )
        kept = (grads.keys() - marks.keys()).union(index for index in added if marks[index][1])
        return {index: grads[index] for index in kept}


def _were_zeroed(grads: Iterable[Tensor]) -> bool:
    """zero_grad leaves +0. Clipping keeps the −0 that stands in for gradients in no_sync."""
    dense = [grad.to_dense() for grad in grads]
    return not norm(dense) and not to_host([d.any() | d.signbit().any() for d in dense]).any()


def foreign_gradients_error() -> RuntimeError:
    return RuntimeError(
        "The gradients in .grad did not come from this optimizer in this step. In place of "
        "sum(losses), backpropagate optimizer.combine(losses), or call optimizer.backward(losses)."
    )
