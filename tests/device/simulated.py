"""Two torch devices, "sim:0" and "sim:1", for a machine that has only a CPU.

As on CUDA, autograd runs them on worker threads, `.numpy()` and mixed devices are refused, and they
are `torch.accelerator`. They can round as TF32 does, or lack float64 as Apple's MPS does, and they
count what a GPU would wait for. They have no streams, collectives, sparse tensors or RNN cells.
"""

import ctypes
import hashlib
import os
import subprocess
from collections import Counter
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType

import torch

from tests.paths import ROOT

SOURCE = Path(__file__).with_suffix(".cpp")


def _built():
    """The library is kept under build/, for this source and this torch."""
    tag = hashlib.sha1(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    if not (library := ROOT / "build" / f"simulated_{tag}.so").exists():
        library.parent.mkdir(exist_ok=True)
        home, draft = Path(torch.__file__).parent, library.with_suffix(f".{os.getpid()}")
        options = ["-std=c++20", "-O0", "-w", "-shared", "-fPIC", f"-I{home / 'include'}"]
        libraries = [f"-L{home / 'lib'}", "-lc10", "-ltorch_cpu"]
        subprocess.run(["c++", *options, SOURCE, "-o", draft, *libraries], check=True)
        draft.replace(library)
    return library


@cache
def install():
    """Before the process's first backward pass, which fixes autograd's threads."""
    library, module = ctypes.CDLL(str(_built())), ModuleType("torch.sim")
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        is_current_stream_capturing=lambda: False,
        device_count=lambda: 2,
        current_device=torch.accelerator.current_device_index,
        device=lambda at: torch.accelerator.device_index(at if isinstance(at, int) else at.index),
        manual_seed_all=lambda seed: None,
        get_rng_state=lambda device=None: torch.get_rng_state(),  # it draws from the CPU's
        set_rng_state=lambda state, device=None: torch.set_rng_state(state),
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        _initialized=True,
        _is_in_bad_fork=lambda: False,
    )
    torch.utils.rename_privateuse1_backend("sim")
    torch._register_device_module("sim", module)
    torch.utils.generate_methods_for_privateuse1_backend(for_storage=True)
    torch.accelerator.empty_cache = lambda: None  # its allocator has no cache, and Accelerate asks
    return library


@contextmanager
def switched_on(*names):
    """Of "tf32_matmul", "tf32_convolution" and "no_float64"."""
    flags = [ctypes.c_int.in_dll(install(), f"sim_{name}") for name in names]
    try:
        for flag in flags:
            flag.value = 1
        yield
    finally:
        for flag in flags:
            flag.value = 0


@contextmanager
def counting():
    """Counts "kernel" launches, and each "read" and blocking "upload", for which a GPU waits."""
    counts, slot = Counter(), ctypes.c_void_p.in_dll(install(), "sim_tell")
    signature = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p)
    callback = signature(lambda kind, operation: counts.update([kind.decode()]))
    slot.value = ctypes.cast(callback, ctypes.c_void_p).value
    try:
        yield counts
    finally:
        slot.value = None
