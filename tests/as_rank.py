"""Run a program as a rank, and leave without shutting the interpreter down.

A device mesh keeps gloo's threads alive past `destroy_process_group`. One that frees a tensor
during the shutdown aborts the process, with torch alone too.
"""

import gc
import os
import runpy
import sys

if __name__ == "__main__":
    gc.set_threshold(100_000)  # or collections take a good part of the frameworks' imports
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
    sys.stdout.flush()
    os._exit(0)
