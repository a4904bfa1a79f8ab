import gc
import os
import sys

import pytest
import torch
from hypothesis import settings

# The models are tiny, and the tests run side by side.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all that the frameworks import


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
