import math

import pytest
import torch

from tests import oracle
from torchmoo import problems

ALL = [getattr(problems, name)() for name in problems.__all__ if name.islower()]


@pytest.mark.parametrize("problem", ALL, ids=lambda problem: problem.name)
def test_points_and_batches_agree(problem):
    starts = problem.starts(200, seed=3)
    assert 0.9 * problem.radius < starts.abs().max() <= problem.radius
    assert problem(starts).shape == (200, problem.m)
    torch.testing.assert_close(problem(starts[7].float()), problem(starts)[7].float())
    with pytest.raises(ValueError, match="variables"):
        problem(torch.zeros(problem.n + 1))


def test_values_worked_by_hand():
    x = torch.tensor([1.0, 0.0], dtype=torch.float64)
    assert problems.jos1(2)(x).tolist() == [0.5, 2.5]
    assert problems.fds(2)(x).tolist() == pytest.approx([8, math.e**0.5 + 1, (1 / math.e + 1) / 3])
    assert problems.fonseca_fleming(1)(x[:1]).tolist() == pytest.approx([0, 1 - math.e**-4])
    torch.testing.assert_close(problems.example2()(x), oracle.Example2()(x))


def test_example_1_has_its_offsets():
    # The mean of exp(−b) over [−1, 1] is sinh 1; without b the values would be log 50.
    at_zero = torch.stack([problems.example1(seed)(torch.zeros(20)) for seed in range(50)])
    assert at_zero.exp().mean().item() == pytest.approx(50 * math.sinh(1), rel=0.02)
