"""The format of a `state_dict`: torch's own keys, and ours beside them."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torchmoo._autodiff.implicit import Routes
from torchmoo._autodiff.vectors import working_dtype
from torchmoo._optim.norm_estimates import Estimate, NormEstimates
from torchmoo._optim.progress import Progress

FORMAT_VERSION = 1


def header(optimizer: Optimizer, method: str, progress: Progress) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "method": method,
        "shapes": _shapes(optimizer),
        "progress": asdict(progress),
    }


def read_progress(optimizer: Optimizer, method: str, saved: Mapping[str, Any]) -> Progress:
    """Return the saved progress, if the whole `state_dict` fits this optimizer."""
    if "format_version" not in saved:
        raise ValueError("This state_dict has no format_version: torchmoo did not save it.")
    if saved["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format_version {saved['format_version']!r}, and this release "
            f"of torchmoo reads {FORMAT_VERSION}. Upgrade torchmoo."
        )
    try:
        if saved["method"] != method:
            raise ValueError(f"This state_dict was saved by {saved['method']}, not by {method}.")
        shapes = [[tuple(shape) for shape in group] for group in saved["shapes"]]
        if shapes != _shapes(optimizer):
            raise ValueError(
                f"This state_dict is for groups of parameters with shapes {shapes}, but the "
                f"optimizer has {_shapes(optimizer)}."
            )
        for param, name, tensor in _saved_tensors(optimizer, saved):
            if tensor.shape != param.shape:
                raise ValueError(
                    f"This state_dict has a {name} of shape {tuple(tensor.shape)} for a "
                    f"parameter of shape {tuple(param.shape)}."
                )
        fields = saved["progress"]
        by_task = tuple(Estimate(**estimate) for estimate in fields["norms"]["by_task"])
        norms = NormEstimates(by_task, dict(fields["norms"]["owners"]))
        return Progress(**{**fields, "norms": norms, "routes": Routes(**fields["routes"])})
    except (KeyError, TypeError) as error:
        raise ValueError(f"This state_dict is damaged: {error!r}.") from error


def restore_precision(optimizer: Optimizer, saved: Mapping[str, Any]) -> None:
    """torch loads state in the parameter's type, and shares it with the `state_dict`."""
    for param, name, tensor in _saved_tensors(optimizer, saved):
        optimizer.state[param][name] = tensor.to(param.device, working_dtype(param), copy=True)


def _shapes(optimizer: Optimizer) -> list[list[tuple[int, ...]]]:
    return [[tuple(param.shape) for param in group["params"]] for group in optimizer.param_groups]


def _saved_tensors(
    optimizer: Optimizer, saved: Mapping[str, Any]
) -> Iterator[tuple[Tensor, str, Tensor]]:
    for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        for param, key in zip(group["params"], saved_group["params"], strict=True):
            for name, value in saved["state"].get(key, {}).items():
                if isinstance(value, Tensor):
                    yield param, name, value
