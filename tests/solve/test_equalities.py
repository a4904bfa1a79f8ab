"""Equalities in the subproblem, in `minimize`, in `criticality` and in `pareto_front`."""

import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.optim.toys import PAPER
from torchmoo import metrics, minimize, pareto_front
from torchmoo._qp import BoxProblem, solve_in_box

pytestmark = pytest.mark.filterwarnings("error")
VARIANCES = torch.linspace(0.01, 0.09, 12, dtype=torch.float64)
GAINS = VARIANCES.roll(5) + 0.02


def corners(x):
    return [(x - 2 * torch.eye(len(x), dtype=x.dtype)[axis]).square().sum() for axis in (0, 1)]


def on_sphere(x):
    return x @ x - 1


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3), st.sampled_from([0.01, 1, 30]))
def test_the_subproblem_equals_an_interior_point_solvers(seed, rows, count, size):
    rng = np.random.default_rng(seed)
    G, b, u = rng.normal(size=(rows, 6)), rng.normal(size=rows), rng.normal(size=6)
    low, high = (sign * rng.choice([0, 0.1, 1, 100], 6) for sign in (-1, 1))
    A = rng.normal(size=(count, 6))[[*range(count), 0][: count + seed % 2]]  # at times one twice
    levels = -A @ rng.uniform(low, high).clip(-1, 1)
    problem = BoxProblem(*(np.array(part)[None] for part in (G, b, u, [size], low, high)))
    actual = solve_in_box(problem.with_equalities(A[None], levels[None]))[1][0]

    v = cvxpy.Variable(6)
    cost = cvxpy.max(b + G @ v) + cvxpy.sum_squares(v - u) / (2 * size)
    cvxpy.Problem(cvxpy.Minimize(cost), [v >= low, v <= high, A @ v + levels == 0]).solve(
        "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    np.testing.assert_allclose(actual, v.value, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(0, 1), (0, None)])
@pytest.mark.parametrize(
    "budget",
    [
        {"equalities": lambda w: w.sum() - 1},
        {"equalities": lambda w: {"all": 1e4 * (w.sum() - 1), "again": 1 - w.sum()}},
        {"constraints": lambda w: [w.sum() - 1, w[0] - 2, 3 - 3 * w.sum()]},
    ],
)
def test_a_portfolio_reaches_its_least_variance_and_its_best_asset(bounds, budget):
    def f(w):
        return {"risk": VARIANCES @ w.square(), "yield": GAINS @ w}

    front = pareto_front(f, [0.5] * 12, 20, bounds=bounds, maximize=["yield"], **budget)
    assert (front.x.sum(1) - 1).abs().max() <= 1e-6
    assert front.values[0, 0] == pytest.approx(1 / (1 / VARIANCES).sum().item(), rel=1e-4)
    assert front.values[-1, 1] == pytest.approx(GAINS.max().item(), rel=1e-4)
    assert front.criticality.max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bounds", [None, (-3, 3)])
@pytest.mark.parametrize("start", [[0, 0, 0], [-2, -1, 3]])
def test_a_front_on_a_sphere_is_the_arc_between_two_axes(dtype, bounds, start):
    x = pareto_front(
        corners, torch.tensor(start, dtype=dtype), 20, bounds=bounds, equalities=on_sphere
    ).x
    assert torch.vmap(on_sphere)(x).abs().max() <= 1e-6
    assert x[:, 2].abs().max() < 2e-3
    assert x.amax(0)[:2].tolist() == pytest.approx([1, 1], abs=1e-3)
    assert (len(x), x[:, :2].min() > -2e-3) == (20, True)


def test_equalities_and_inequalities_hold_together():
    x = pareto_front(
        corners, [1, 1, 1], 20, equalities=on_sphere, constraints=lambda x: 0.6 - x[2]
    ).x
    assert torch.vmap(on_sphere)(x).abs().max() <= 1e-6
    assert 0.6 - 1e-6 <= x[:, 2].min() <= x[:, 2].max() < 0.601
    assert x.amax(0)[:2].tolist() == pytest.approx([0.8, 0.8], abs=2e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e-7])
def test_an_equality_in_tiny_units_holds_all_the_same(unit):
    settings = {"bounds": (-3, 3), "equalities": lambda x: unit * on_sphere(x)}
    x = pareto_front(corners, [2, 2, 2], 10, effort=0.3, **settings).x
    assert torch.vmap(on_sphere)(x).abs().max() < 0.01
    result = minimize(corners, [2, 2, 2], **settings)
    assert result.violation.item() == pytest.approx(
        unit * on_sphere(result.x[0]).abs().item(), rel=1e-3, abs=0
    )
    assert result.violation < 0.01 * unit


def test_a_thin_slab_is_not_taken_for_an_equality():
    x = pareto_front(corners, [0, 0], 10, constraints=lambda x: [x.sum() - 1, 0.9 - x.sum()]).x
    assert x.sum(1).tolist() == pytest.approx([1] * 10, abs=1e-3)


@pytest.mark.parametrize("method", PAPER)
def test_minimize_keeps_to_a_plane_as_it_would_in_the_planes_own_coordinates(method):
    basis = torch.linalg.qr(torch.randn(4, 4, dtype=torch.float64)).Q
    normal, plane, z = basis[0], basis[1:], torch.randn(3, 3, dtype=torch.float64)
    settings = {"method": method, "lr": 0.1, "max_iter": 15, "tol": 0}
    actual = minimize(corners, z @ plane + normal, equalities=lambda x: normal @ x - 1, **settings)
    expected = minimize(lambda z: corners(z @ plane + normal), z, **settings)
    torch.testing.assert_close(actual.x, expected.x @ plane + normal)


@pytest.mark.parametrize("method", ["accg", "steepest_descent"])
def test_minimize_ends_on_the_arc_of_a_sphere(method):
    starts = [[0.1, -0.2, 0.3], [5.0, 7.0, -1.0], [0.0, 0.0, 0.0]]
    result = minimize(corners, starts, method, equalities=on_sphere, stop="criticality", tol=1e-5)
    assert result.converged.all()
    assert result.violation.max() <= 1e-6
    assert result.x[:, 2].abs().max() < 1e-3


def test_criticality_is_that_of_the_gradients_along_the_surface():
    points = [[0.0, 0.0, 1.0], [0.6, 0.8, 0.0]]
    actual = metrics.criticality(corners, points, equalities=on_sphere)
    assert actual.tolist() == pytest.approx([8**0.5, 0], abs=1e-6)


@pytest.mark.parametrize("solve", [minimize, pareto_front])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equalities": lambda x: x @ x + 1}, "No feasible point.* 1"),
        ({"equalities": lambda x: [x[0] - 1, x[0] + 1]}, "No feasible point"),
        ({"equalities": lambda x: x.sum() - 5, "bounds": (0, 2)}, "No feasible point.* 1"),
        ({"equalities": lambda x: [x[0], x[1].detach()]}, "equality 1 changes"),
        ({"equalities": lambda x: x.sum() == 1}, "not comparisons"),
        ({"constraints": lambda x: [x[0] - 9, x.sum() <= 1]}, "not comparisons"),
        ({"equalities": 1.0}, "equalities must be one function"),
    ],
)
def test_bad_equalities_are_named(solve, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(corners, [1.0, 2.0], **arguments)
