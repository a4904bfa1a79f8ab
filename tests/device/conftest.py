"""These tests run on the device that TORCHMOO_DEVICE names: "sim", "cuda" or "mps"."""

import os
from contextlib import ExitStack, contextmanager

import pytest
import torch

from tests.device import simulated

DEVICE = os.environ.get("TORCHMOO_DEVICE", "sim")
IS_SIMULATED = DEVICE == "sim"
if IS_SIMULATED:
    simulated.install()
try:
    torch.zeros(1, device=DEVICE)
except (RuntimeError, AssertionError) as error:
    raise pytest.UsageError(f"The device {DEVICE} cannot be used here: {error}") from None

only_simulated = pytest.mark.skipif(not IS_SIMULATED, reason="it needs the simulation's counts")


@contextmanager
def rounding(*, matmul, convolution):
    """Set where TF32 is allowed. torch's default is for convolutions alone."""
    settings = {torch.backends.cuda.matmul: matmul, torch.backends.cudnn.conv: convolution}
    with ExitStack() as stack:
        for setting, is_on in settings.items():
            stack.callback(setattr, setting, "fp32_precision", setting.fp32_precision)
            setting.fp32_precision = "tf32" if is_on else "ieee"
        if IS_SIMULATED:
            names = ["tf32_matmul"] * matmul + ["tf32_convolution"] * convolution
            stack.enter_context(simulated.switched_on(*names))
        yield


@pytest.fixture(params=["float32", "no float64", "TF32"])
def tolerance(request):
    """Runs a test with each kind of arithmetic, and gives the error to expect next to the CPU."""
    is_rounded = request.param == "TF32"
    with rounding(matmul=is_rounded, convolution=is_rounded), ExitStack() as stack:
        if request.param == "no float64":
            if not IS_SIMULATED:
                pytest.skip("a real device has float64, or lacks it, as it is")
            stack.enter_context(simulated.switched_on("no_float64"))
        yield 2e-2 if is_rounded else 1e-4
