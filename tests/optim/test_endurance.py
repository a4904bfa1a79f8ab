"""Runs that go on far past convergence, and runs that are interrupted."""

import itertools
import math
import sys
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

import torchmoo
from tests.optim.toys import ON_RANKS, each

pytestmark = pytest.mark.filterwarnings("ignore:torchmoo", "error::RuntimeWarning")


def train_on_sizes(make, dtype, sizes, way):
    x = torch.zeros(3, dtype=dtype, requires_grad=True)
    optimizer = make([x])
    for size in sizes:
        losses = size * softplus(x) * torch.tensor([1, 0.1, 0.01])
        optimizer.zero_grad()
        if way == "backward" and hasattr(optimizer, way):
            optimizer.backward(losses)
        else:
            optimizer.combine(losses).backward()
        optimizer.step()
    assert x.isfinite().all()
    assert all(map(math.isfinite, optimizer.stats().values()))
    return losses


@each(among=ON_RANKS)
@pytest.mark.parametrize(("dtype", "decades"), [(torch.float32, 50), (torch.float64, 330)])
@pytest.mark.parametrize("way", ["combine", "backward"])
def test_losses_and_gradients_may_fall_until_they_underflow(make, dtype, decades, way):
    assert not train_on_sizes(make, dtype, np.logspace(0, -decades, 150), way).any()


@each(among=ON_RANKS)
def test_gradients_may_stay_at_sizes_whose_squares_underflow(make):
    for dtype, powers in ((torch.float32, (19, 21, 23, 30)), (torch.float64, (155, 160, 200))):
        for power, way in itertools.product(powers, ("combine", "backward")):
            train_on_sizes(make, dtype, [10.0**-power] * 5, way)


@each("adam", "balancer", among=ON_RANKS)
def test_a_classifier_that_is_fitted_can_be_trained_on(make):
    x = torch.randn(64, 4)
    model = torch.nn.Sequential(torch.nn.Linear(4, 32), torch.nn.ReLU(), torch.nn.Linear(32, 2))
    optimizer, labels = make(model.parameters()), (x[:, :2] > 0).float()
    for _ in range(3000):
        optimizer.zero_grad()
        losses = binary_cross_entropy_with_logits(model(x), labels, reduction="none")
        optimizer.combine(losses.mean(0)).backward()
        optimizer.step()
    assert torch.equal((model(x) > 0).float(), labels)


def interrupted(call, line):
    """Whether the call ran as many of torchmoo's lines, and so got a Ctrl-C there."""
    lines = itertools.count()

    def trace(frame, event, argument):
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace if frame.f_globals["__name__"].startswith("torchmoo") else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


WAYS = {
    "combine": lambda ours, losses: (ours.combine(losses()).backward(), ours.step()),
    "backward": lambda ours, losses: (ours.backward(losses()), ours.step()),
    "closure": lambda ours, losses: ours.step(losses),
}


@pytest.mark.parametrize(
    ("make", "way"),
    [
        (ON_RANKS["adam"], "combine"),
        (ON_RANKS["balancer"], "combine"),
        (ON_RANKS["accg"], "backward"),
        (ON_RANKS["accg"], "combine"),
        (ON_RANKS["accg_noq"], "closure"),
        (partial(torchmoo.AccG, lr=0.05, backtracking=True), "closure"),
    ],
)
def test_an_interrupt_at_any_line_leaves_torchs_modes_as_they_were(make, way):
    for line in itertools.count():
        x = torch.ones(2, requires_grad=True)
        step = partial(WAYS[way], optimizer := make([x]), x.square)
        step()
        optimizer.zero_grad()
        with torch.autocast("cpu"):
            was_interrupted = interrupted(step, line)
            assert torch.is_autocast_enabled("cpu")
        assert torch.is_grad_enabled()
        assert torch.autocast_increment_nesting() == torch.autocast_decrement_nesting() + 1 == 1
        with torch.autograd.forward_ad.dual_level() as level:
            assert level == 0
        optimizer.zero_grad()
        step()
        if not was_interrupted:
            break
    assert line > 50
