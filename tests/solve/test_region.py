"""Bounds and constraints in the subproblem, in `minimize` and in `criticality`."""

import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import oracle
from tests.optim.toys import PAPER
from torchmoo import metrics, minimize, pareto_front, problems
from torchmoo._qp import BoxProblem, solve_in_box

methods = pytest.mark.parametrize("method", PAPER)
INF = np.inf


def by_cvxpy(G, b, u, s, low, high, walls=None):
    v = cvxpy.Variable(len(u))
    limits = [v >= np.maximum(low, -1e3), v <= np.minimum(high, 1e3)]
    limits += [] if walls is None else [walls[0] @ v + walls[1] <= 0]
    cost = cvxpy.max(b + G @ v) + cvxpy.sum_squares(v - u) / (2 * s)
    cvxpy.Problem(cvxpy.Minimize(cost), limits).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    return v.value


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 8), st.sampled_from([0.01, 1, 30]))
def test_the_subproblem_equals_an_interior_point_solvers(seed, rows, n, size):
    rng = np.random.default_rng(seed)
    G, b, u = rng.normal(size=(3, rows, n)), rng.normal(size=(3, rows)), rng.normal(size=(3, n))
    low, high = (sign * rng.choice([0, 0.1, 1, INF], (3, n)) for sign in (-1, 1))
    problem = BoxProblem(G, b * (seed % 2), u * (seed % 3), np.full((3, 1), size), low, high)
    for actual, case in zip(solve_in_box(problem)[1], zip(*problem[:6], strict=True), strict=True):
        np.testing.assert_allclose(actual, by_cvxpy(*case[:3], size, *case[4:]), atol=2e-5)


@methods
def test_iterates_in_a_box_equal_those_with_another_solver(method):
    problem, lower, upper = oracle.Quadratics(), np.array([0.5, -INF, 3, -1, 2]), 4.0
    s, x = problem.step, problem.x0.clip(lower, upper)
    result = minimize(problem, x, method, s, 12, 0, True, bounds=(lower, upper))
    previous = x
    for k, actual in enumerate(result.history.x[1:, 0]):
        beta = {"inertial": 0, "steepest_descent": 0}.get(method, k / (k + 3))
        y = (x + beta * (x - previous)).clip(lower, upper)
        G, u, share = problem.gradients(y), y - x, 1
        if method == "inertial":
            u, share = x - previous, 0.9
        if method == "accg_noq":
            G = G[[np.argmax(G @ u)]]
        previous, x = x, x + share * by_cvxpy(G, 0, u, s, (lower - x) / share, (upper - x) / share)
        np.testing.assert_allclose(actual, x, atol=1e-4)
    assert (result.history.x[1:].numpy() == lower).any()


@methods
@pytest.mark.parametrize("options", [{}, {"normalize": "gradient", "weight_decay": 0.1}])
@pytest.mark.parametrize("bound", [INF, 1e3])
def test_bounds_that_are_never_met_change_nothing(method, options, bound):
    problem = problems.example1()
    free, boxed = (
        minimize(problem, problem.starts(4), method, 0.05, 30, 0, bounds=bounds, **options).x
        for bounds in (None, (-bound, bound))
    )
    torch.testing.assert_close(boxed, free, atol=0 if bound == INF else 1e-8, rtol=0)


@methods
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_f_stays_in_the_box_and_an_infinite_slope_on_its_face_loses_no_start(method, dtype):
    def zdt1(x):
        assert ((x.double() >= 0) & (x.double() <= 0.3)).all()
        g = 1 + 9 * x[:, 1:].mean(1)
        return [x[:, 0], g * (1 - (x[:, 0] / g).sqrt())]

    starts = torch.rand(12, 4, dtype=dtype)
    starts[:3, 0] = 0
    result = minimize(zdt1, starts, method, bounds=(0, 0.3), vectorized=True, max_iter=200)
    assert not result.diverged.any()
    assert (result.values[:, 1] <= zdt1(starts.clamp(max=0.2999))[1] + 1).all()


def corners(x):
    return [(x - x.new_tensor(corner)).square().sum() for corner in ([2, 0], [0, 2])]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("accg", {}),
        ("accg", {"lr": 0.1, "restart": True}),
        ("accg_noq", {"switch": "auto"}),
        ("inertial", {"momentum": 0.5}),
        ("steepest_descent", {}),
    ],
)
@pytest.mark.parametrize("scale", [1e-3, 1e9])
def test_starts_inside_and_outside_a_disc_end_on_its_pareto_arc(method, options, scale):
    starts = [[0.1, -0.2], [5.0, 7.0], [-30.0, 2.0], [0.0, 0.0]]
    settings = {"stop": "criticality", "tol": 1e-5, **options}
    result = minimize(
        corners, starts, method, constraints=lambda x: scale * (x @ x - 1), **settings
    )
    assert result.converged.all()
    assert result.violation.max() <= 1e-6
    assert result.x.norm(dim=1).tolist() == pytest.approx([1] * 4, abs=1e-3)
    assert result.x.min() > -1e-3


@methods
def test_backtracking_keeps_a_step_from_leaping_over_a_curved_constraint(method):
    result = minimize(corners, [-0.5, 0.3], method, max_iter=100, constraints=lambda x: x @ x - 1)
    assert result.x.norm() < 1.3  # AccG w/o Q zigzags along the boundary
    assert result.step_size.item() > 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "disc",
    [
        lambda x: (x @ x - 1).relu() ** 2,
        lambda x: 1e-8 * (x @ x - 1),
        lambda x: [x @ x - 1, -9 - x],
    ],
)
def test_a_disc_is_a_disc_however_it_is_written(disc):
    assert metrics.criticality(corners, [0.0, 0.0], constraints=disc).item() > 0.5
    front = pareto_front(corners, points=20, bounds=([-5, -5], [5, 5]), constraints=disc)
    assert front.x.norm(dim=1).tolist() == pytest.approx([1] * 20, abs=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("points", [18, 50])
def test_a_front_just_inside_a_hinge_is_not_doubted(points):
    front = pareto_front(
        corners, points=points, bounds=([-5, -5], [5, 5]), constraints=lambda x: (x @ x - 1).relu()
    )
    assert front.x.norm(dim=1).tolist() == pytest.approx([1] * points, abs=0.02)


def test_a_start_on_the_peak_of_a_constraint_gets_off_it():
    result = minimize(corners, bounds=([-3, -3], [3, 3]), constraints=lambda x: 1 - x @ x)
    assert result.violation.item() <= 1e-6


def test_criticality_equals_the_step_of_another_solver():
    problem, rng = oracle.Quadratics(), np.random.default_rng(0)
    normals = rng.normal(size=(2, 5))
    for x in rng.uniform(-2, 2, (6, 5)).clip(-1, 1):
        offsets = np.array([0, -0.3]) - normals @ x  # the first is active
        actual = metrics.criticality(
            problem,
            x,
            bounds=(-1, 1),
            constraints=lambda z, b=offsets: torch.tensor(normals) @ z + torch.tensor(b),
        )
        walls = normals, normals @ x + offsets
        step = by_cvxpy(problem.gradients(x), 0, 0 * x, 1, -1 - x, 1 - x, walls)
        assert actual.item() == pytest.approx(np.linalg.norm(step), rel=2e-3, abs=1e-4)
    with pytest.raises(ValueError, match="Variable 1 of point 0"):
        metrics.criticality(corners, [0.0, 3.0], bounds=(0, 1))


def test_without_starts_the_bounds_give_one():
    result = minimize(corners, bounds=(torch.zeros(2), [1, None]), max_iter=0)
    assert (result.x.tolist(), result.x.dtype) == ([[0.5, 0]], torch.float32)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": (0, 1), "x0": None}, "Give x0"),
        ({"bounds": (1, 0)}, "no room"),
        ({"bounds": ([0, np.nan], 1)}, "no room for variable 1"),
        ({"bounds": (INF, INF)}, "no room"),
        ({"bounds": (0, [1, 1, 1])}, "2 variables"),
        ({"bounds": [(0, 1)] * 3}, "pair"),
        ({"bounds": 3}, "pair"),
        ({"f": lambda x: [x @ x, x]}, r"objective 1.*shape \(2,\)"),
        ({"constraints": [lambda x: x[0]]}, "one function"),
        ({"constraints": lambda x: x @ x + 1}, "No feasible point.* 1"),
        ({"constraints": lambda x: 3 - x[0], "bounds": (0, 2)}, "No feasible point"),
        ({"constraints": lambda x: [x[0] - 9, x[1].detach()]}, "constraint 1 changes"),
    ],
)
def test_bad_regions_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"f": corners, "x0": [1.0, 2.0], **arguments})
