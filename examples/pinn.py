"""Runs applications/pinn.py."""

import runpy
from pathlib import Path

if __name__ == "__main__":
    runpy.run_path(str(Path(__file__).parent / "applications" / "pinn.py"), run_name="__main__")
