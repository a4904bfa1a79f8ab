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
    frame, levels, level = inspect.currentframe(), [], 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] != "torchmoo":
            is_installed = frame.f_code.co_filename.startswith((*_INSTALLED, "<frozen"))
            levels.append((is_installed, level))
        frame, level = frame.f_back, level + 1
    # Past the stack's end, as in a thread of autograd's own, Python names no line.
    warnings.warn(message, TorchmooWarning, stacklevel=min(levels)[1] if levels else level)


class WarnOnce:
    """Warns, but only once for each message or topic."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self._said:
            warn(f"torchmoo: {message}")
            self._said.add(topic or message)
