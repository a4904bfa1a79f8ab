from collections.abc import Callable
from contextlib import ExitStack
from unittest import mock

from torch import Tensor


class HostReads(ExitStack):
    """Counts the reads of a tensor's entries, each of which would wait for an accelerator."""

    def __enter__(self) -> "HostReads":
        self.count = 0
        for name in ("item", "tolist", "numpy", "__bool__", "__float__", "__int__"):
            self.enter_context(
                mock.patch.object(Tensor, name, self._counted(getattr(Tensor, name)))
            )
        return self

    def _counted(self, read: Callable) -> Callable:
        def counted(*args, **kwargs):
            self.count += 1
            return read(*args, **kwargs)

        return counted
