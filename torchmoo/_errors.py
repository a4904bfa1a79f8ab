"""The warning and the error that a program may want to handle."""

import inspect
import sysconfig
import warnings

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class TorchmooWarning(UserWarning):
    """Any warning of torchmoo's."""


class NotFiniteError(ValueError):
    """A loss, a gradient or another input is NaN or infinite."""


def warn(message: str) -> None:
    """At the user's own line, or else at that of the framework which called us."""
    callers = []
    level = 1
    frame = inspect.currentframe()
    while frame is not None:
        package, _, _ = frame.f_globals.get("__name__", "").partition(".")
        if package != "torchmoo":
            is_installed = frame.f_code.co_filename.startswith((*_INSTALLED, "<frozen"))
            callers.append((is_installed, level))
        frame = frame.f_back
        level += 1
    # In a thread of autograd's own there is no caller, and Python then names no line.
    if callers:
        _, level = min(callers)
    warnings.warn(message, TorchmooWarning, stacklevel=level)


class WarnOnce:
    """Warns, but only once for each message or topic."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self._said:
            warn(f"torchmoo: {message}")
            self._said.add(topic or message)
