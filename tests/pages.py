"""Run the Python blocks of a page in turn. Each block that trains must learn."""

import math
import re
import statistics
import sys
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import torch

import torchmoo

TRAINING_BLOCKS = {
    "README.md": 3,
    "index.md": 1,
    "optimizers.md": 3,
    "goals.md": 1,
    "limits.md": 2,
    "training-loops.md": 5,
    "frameworks.md": 3,
}
REGULARISERS = {"decay"}
LAST = 12  # calls, whose mean is where a loss ended


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def watching(note):
    """Show ``note`` the losses that are given to torchmoo's public methods."""

    def with_losses(method):
        return lambda self, losses, **options: method(self, note(losses), **options)

    def with_closure(method):
        return lambda self, closure=None: method(self, closure and (lambda: note(closure())))

    patches = ExitStack()
    for kind, name, wrap in (
        (torchmoo.Balancer, "combine", with_losses),
        (torchmoo.AdamAccG, "combine", with_losses),
        (torchmoo.AccG, "combine", with_losses),
        (torchmoo.AccG, "backward", with_losses),
        (torchmoo.AccG, "step", with_closure),
    ):
        patches.enter_context(mock.patch.object(kind, name, wrap(getattr(kind, name))))
    return patches


def run_block(code, namespace):
    """Each task's finite losses, as torchmoo or L-BFGS was given them."""
    seen = defaultdict(list)

    def note(losses):
        for task, loss in losses.items() if isinstance(losses, dict) else enumerate(losses):
            if loss is not None and math.isfinite(loss.item()):
                seen[task].append(loss.item())
        return losses

    def on_one_batch():
        return dict(enumerate(namespace["losses"](*namespace["batches"][0])))

    is_handed_over = "torch.optim.LBFGS" in code
    note(on_one_batch() if is_handed_over else {})
    with watching(note):
        exec(code, namespace)
    for _ in range(LAST * is_handed_over):
        note(on_one_batch())
    return seen


def run_page(page):
    """Return how many of its blocks trained."""
    namespace, trained = {}, 0
    for code in code_of(page):
        seen = run_block(code, namespace)
        limits = dict(re.findall(r'limits=\{"(\w+)": ([\d.]+)\}', code))
        for task in seen.keys() - REGULARISERS:
            first, last = seen[task][0], statistics.mean(seen[task][-LAST:])
            most = 1.1 * float(limits[task]) if task in limits else first / 10
            print(f"{page.name}: {task!r} went from {first:.3g} to {last:.3g}; at most {most:.3g}")
            assert last <= most, code
        trained += bool(seen)
    return trained


if __name__ == "__main__":
    torch.manual_seed(int(sys.argv[2]) if sys.argv[2:] else 0)
    assert run_page(page := Path(sys.argv[1])) == TRAINING_BLOCKS[page.name]
