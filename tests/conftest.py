import gc
import os
import sys

import pytest
import torch
from hypothesis import settings

# The models are tiny, and the tests run side by side.
os.environ["OMP_NUM_THREADS"] = "1"
if "TORCHMOO_DEVICE" not in os.environ:
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or, with Lightning, each step looks for a GPU
    collect_ignore = ["device"]  # test_simulated_device.py runs those in a process of their own
os.environ["MPLBACKEND"] = "Agg"
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    gc.disable()  # the frameworks' imports make very many objects, and hardly any garbage
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True, scope="module")
def _set_aside_old_objects():
    """Collections then skip what the compiler and the frameworks have cached."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
