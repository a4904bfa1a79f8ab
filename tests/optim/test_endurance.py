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


def assert_recovers_from(sizes, make, dtype, way):
    """Each loss falls as its own coordinate does. After these sizes, they return to a size of 1."""
    x = torch.zeros(3, dtype=dtype, requires_grad=True)
    optimizer = make([x])

    def train(sizes):
        for size in sizes:
            losses = size * softplus(x) * torch.tensor([1, 0.1, 0.01])
            optimizer.zero_grad()
            if way == "backward" and hasattr(optimizer, way):
                optimizer.backward(losses)
            else:
                optimizer.combine(losses).backward()
            optimizer.step()
        assert all(map(math.isfinite, optimizer.stats().values()))
        return x.detach().clone()

    while_tiny = train(sizes)
    assert ((while_tiny > -1000) & (while_tiny <= 0)).all()
    with torch.no_grad():
        x.zero_()
    afterwards = train([1.0] * 30)
    assert ((afterwards > -1000) & (afterwards <= 0)).all()
    assert afterwards.min() < -1e-4  # Steepest descent, which is the slowest, gets that far.


@each(among=ON_RANKS)
@pytest.mark.parametrize(
    ("dtype", "decades", "way"), [(torch.float32, 50, "combine"), (torch.float64, 330, "backward")]
)
def test_training_goes_on_after_the_losses_have_underflowed(make, dtype, decades, way):
    assert_recovers_from(np.logspace(0, -decades, 150), make, dtype, way)


@each(among=ON_RANKS)
def test_training_goes_on_after_gradients_whose_squares_underflow(make):
    ways = itertools.cycle(("combine", "backward"))
    for dtype, powers in ((torch.float32, (19, 21, 23, 30)), (torch.float64, (155, 160, 200))):
        for power in powers:
            assert_recovers_from([10.0**-power] * 5, make, dtype, next(ways))


@pytest.mark.slow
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


@pytest.mark.slow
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
