import os
import shutil
import subprocess
import sys

import pytest

from tests.paths import ROOT


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="the simulated device needs a C++ compiler")
@pytest.mark.skipif(sys.platform != "linux", reason="the simulated device is built for Linux")
def test_the_device_tests_pass_on_the_simulated_device():
    """In another process, since a backend cannot be taken out of torch again."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/device"]
    environment = os.environ | {"TORCHMOO_DEVICE": "sim"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "skipped" not in done.stdout.splitlines()[-1]
