import numpy as np
import pytest
import torch
from scipy.optimize import minimize as scipy_minimize

from torchmoo import metrics, pareto_front, problems


@pytest.mark.parametrize("scales", [(1, 1), (1e-6, 1e4)])
@pytest.mark.parametrize("starts", [1, 10])
def test_a_convex_front_is_covered_from_end_to_end_at_any_scale(starts, scales):
    problem, scales = problems.jos1(10), torch.tensor(scales, dtype=torch.float64)
    front = pareto_front(lambda x: problem(x) * scales, problem.starts(starts), points=30)
    roots = (front.values / scales).sqrt()
    torch.testing.assert_close(problem(front.x) * scales, front.values)
    assert roots.sum(1).tolist() == pytest.approx([2] * 30, abs=1e-3)
    assert roots[[0, -1], 0].tolist() == pytest.approx([0, 2], abs=1e-3)
    gaps = roots.square().diff(dim=0).norm(dim=1)
    assert gaps.max() < 3 * gaps.mean()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_concave_front_is_covered(dtype):
    problem = problems.fonseca_fleming()
    front = pareto_front(problem, problem.starts(10).to(dtype), points=30, vectorized=True)
    distances = (-(-front.values).log1p()).sqrt()  # to the two centres, which are 2 apart
    assert distances.sum(1).tolist() == pytest.approx([2] * 30, abs=2e-3)
    assert distances.amin(0).max() < 1e-2
    gaps = front.values.diff(dim=0).norm(dim=1)
    assert gaps.max() < 2.5 * gaps.mean()


def test_a_front_without_end_is_cut_near_the_starts():
    problem = problems.example2()
    starts = problem.starts(20)
    front = pareto_front(problem, starts, vectorized=True)
    assert front.x.sum(1).abs().max() < 1e-3
    ratio = front.values.amax(0) / problem(starts).amax(0)
    assert ((ratio > 0.95) & (ratio < 1.1)).all()


def test_three_objectives_reach_each_minimum():
    problem = problems.example1()
    front = pareto_front(problem, problem.starts(10), points=25, vectorized=True)
    least = [
        scipy_minimize(lambda x, i=i: problem(torch.tensor(x))[i], np.zeros(20)).fun
        for i in range(3)
    ]
    assert front.values.amin(0).tolist() == pytest.approx(least, abs=1e-3)
    assert len(front.x) == 25
    assert metrics.nondominated(front.values).all()
    assert metrics.criticality(problem, front.x).max() < 1e-2


def test_five_objectives_fill_their_simplex_repeatably():
    corners = torch.eye(5, dtype=torch.float64)
    state = np.random.get_state()[1].copy(), torch.get_rng_state()
    fronts = [pareto_front(lambda x: (x - corners).square().sum(1), [3] * 5, 20) for _ in range(2)]
    x = fronts[0].x
    assert x.sum(1).tolist() == pytest.approx([1] * 20, abs=1e-4)
    assert x.min() > -1e-4
    assert x.amax(0).min() > 0.999
    assert torch.pdist(x).min() > 0.2
    assert torch.equal(x, fronts[1].x)
    assert (state[0] == np.random.get_state()[1]).all()
    assert torch.equal(state[1], torch.get_rng_state())


def test_small_fronts():
    assert pareto_front(lambda x: [x @ x, 2 * x @ x], [1.0, 2.0]).x.abs().max() < 1e-4
    one = pareto_front(lambda x: [x[0] ** 2, (x[0] - 1) ** 2], [[0.0], [7.0]], points=1)
    assert one.x.tolist() == [[pytest.approx(0.5, abs=0.15)]]


def test_starts_outside_the_domain_are_dropped():
    def f(x):
        return [x[0] - x[0].log(), (x[0] - 3) ** 2]

    front = pareto_front(f, [[-1.0], [5.0]], points=10)
    assert front.x[[0, -1], 0].tolist() == pytest.approx([1, 3], abs=1e-3)
    with pytest.raises(ValueError, match="every start"):
        pareto_front(f, [-1.0])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="points"):
        pareto_front(problems.example2(), [1.0, 2.0], points=0)
    with pytest.raises(ValueError, match="two objectives"):
        pareto_front(lambda x: x**2, [1.0])
