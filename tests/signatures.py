"""The public signatures, as docs/reference/api.md lists them. Run this file to print them."""

import inspect
from importlib import import_module

import torchmoo

INTEGRATIONS = {
    "deepxde": "Balance",
    "lightning": "BalancedLosses",
    "transformers": "BalancedLosses",
}


def signature(name, function):
    """Without annotations, and without `self`."""
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def signatures_of(name, thing):
    """That of a function or a class, and those of the public methods that a class adds."""
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from signatures_of(f"{name}.{member}", getattr(thing, member))
        return
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        yield name
        return
    yield name if thing is torchmoo.Report else signature(name, thing)  # Users make no reports.
    if inspect.isclass(thing):
        for member, value in vars(thing).items():
            is_inherited = any(hasattr(base, member) for base in thing.__bases__)
            if inspect.isfunction(value) and not member.startswith("_") and not is_inherited:
                yield signature(f".{member}", value)


def of_the_package():
    for name in torchmoo.__all__:
        yield from signatures_of(name, getattr(torchmoo, name))


def of_the_integrations():
    for framework, name in INTEGRATIONS.items():
        kind = getattr(import_module(f"torchmoo.integrations.{framework}"), name)
        yield signature(f"{framework}.{name}", kind)


if __name__ == "__main__":
    print(*of_the_package(), *of_the_integrations(), sep="\n")
