"""Find a model from a function that uses it, since an optimizer knows only parameters."""

import inspect
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from torch import nn

T = TypeVar("T")
_DEEPEST = 7  # references from a closure to its model; in Lightning there are six


def named_by(function: object, kind: type[T]) -> list[T]:
    """The instances among the variables that a function uses, their attributes, and so on."""
    found: dict[int, Any] = {}
    layer = [function]
    for _ in range(_DEEPEST + 1):
        found |= (new := {id(each): each for each in layer if id(each) not in found})
        layer = [child for each in new.values() for child in _references(each)]
    return [each for each in found.values() if isinstance(each, kind)]


def _references(each: object) -> list[Any]:
    if isinstance(each, partial):
        return [each.func, *each.args, *each.keywords.values()]
    if inspect.ismethod(each):
        return [each.__self__, each.__func__]
    if inspect.isfunction(each):
        used = [*map(each.__globals__.get, each.__code__.co_names), *(each.__defaults__ or ())]
        for cell in each.__closure__ or ():
            with suppress(ValueError):  # the variable may have no value yet
                used.append(cell.cell_contents)
        return used
    if inspect.ismodule(each) or inspect.isclass(each):
        return []
    children = each.children() if isinstance(each, nn.Module) else ()
    return [*getattr(each, "__dict__", {}).values(), *children]
