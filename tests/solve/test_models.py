"""Fronts of models: from one start, without a box, in any units, and with many objectives."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import lars_path

from examples.benchmarks.problems import published
from examples.benchmarks.problems.fitting import MODELS, best_exact
from torchmoo import metrics, pareto_front, problems

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Ridge, a strong common factor",
        "Ridge, the small ones matter",
        "Ridge, wine",
        "Fair logistic regression",
        "Portfolio",
    ],
)
def test_a_models_front_is_whole_from_one_ordinary_start(name):
    model = MODELS[name](seed=20)
    front = pareto_front(model.f, model.start, vectorized=True, **model.region)
    volume, reference = best_exact(model)
    exact = model.f(torch.tensor(model.exact))
    assert metrics.hypervolume(front.values, reference) > 0.995 * volume
    assert (front.values.amin(0) - exact.amin(0) < 1e-4 * exact.std(0)).all()


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("decades", [3, 8])
def test_the_variables_units_change_neither_the_front_nor_the_warnings(bounded, decades):
    units = torch.logspace(-decades, decades, 8, dtype=torch.float64)
    bounds = (-5 * units.clamp(min=1), 5 * units.clamp(min=1)) if bounded else None
    front = pareto_front(lambda x: problems.jos1(8)(x / units), 0 * units, 20, bounds=bounds)
    roots = front.values.sqrt()
    assert roots.sum(1).tolist() == pytest.approx([2] * 20, abs=2e-3)
    assert roots[[0, -1], 0].tolist() == pytest.approx([0, 2], abs=1e-2)


def test_a_network_reaches_both_ends():
    x, ones = torch.randn(30, 2, dtype=torch.float64), torch.ones(30, 1, dtype=torch.float64)
    targets = torch.stack([x[:, 0] * x[:, 1], x[:, 0].cos()])

    def f(w):
        return ((torch.cat([x, ones], 1) @ w[:30].view(3, 10)).tanh() @ w[30:] - targets).square()

    front = pareto_front(lambda w: f(w).mean(1), 0.3 * torch.randn(40, dtype=torch.float64), 20)
    assert front.values.amin(0).max() < 1e-3


@pytest.mark.slow
def test_an_end_that_is_still_moving_is_warned_of_and_more_effort_reaches_it():
    model = MODELS["Ridge, breast cancer"](seed=0)
    least = model.f(torch.tensor(model.exact))[:, 0].min()
    with pytest.warns(UserWarning, match="best objective 0 was still moving.*effort"):
        hasty = pareto_front(model.f, model.start, 20, vectorized=True, effort=0.05)
    whole = pareto_front(model.f, hasty.x, 20, vectorized=True, effort=1.5)
    assert whole.values[0, 0] < 1.001 * least < hasty.values[0, 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_front_without_an_end_goes_on_until_little_is_left_to_gain(dtype):
    def f(w):
        return [torch.nn.functional.softplus(-w).sum(), w @ w]

    front = pareto_front(f, torch.zeros(2, dtype=dtype), 20)
    assert 1e-4 < front.values[0, 0] < 3e-3
    assert front.values[-1, 1] < 1e-6


@pytest.mark.parametrize("seed", range(2))
def test_an_objective_without_a_bound_is_cut_and_the_other_end_stays(seed):
    variances, gains = torch.tensor([[0.01, 0.04, 0.09], [0.03, 0.07, 0.12]], dtype=torch.float64)
    with pytest.warns(UserWarning, match="objective 1 seems to improve without bound"):
        front = pareto_front(
            lambda w: [variances @ w.square(), gains @ w],
            [0, 0, 1],
            20,
            equalities=lambda w: w.sum() - 1,
            maximize=[1],
            seed=seed,
        )
    least = 1 / (1 / variances).sum().item()
    assert front.values[[0, -1], 0].tolist() == pytest.approx([least, 0.094], rel=0.05)


def test_a_narrow_front_far_from_the_origin_has_not_collapsed():
    front = pareto_front(lambda x: [(x[0] - 1e6) ** 2, (x[0] - 1e6 - 1) ** 2], [0.0], 20)
    assert (front.x[[0, -1], 0] - 1e6).tolist() == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [4, 8])
def test_with_many_objectives_no_point_is_only_weakly_optimal(objectives):
    bounds = [0.0] * (objectives + 5), [1.0] * (objectives + 5)
    front = pareto_front(lambda x: published.dtlz2(x, objectives), bounds=bounds, vectorized=True)
    assert front.values.norm(dim=1).tolist() == pytest.approx([1] * 50, abs=1e-4)
    even = torch.randn(50, objectives).abs()
    even, reference = even / even.norm(dim=1, keepdim=True), [1.1] * objectives
    assert metrics.hypervolume(front.values, reference) > 1.1 * metrics.hypervolume(even, reference)


def test_the_feasible_points_of_mw1_are_found():
    centre = 0.5 + torch.arange(1, 10) / 20

    def f(x):
        g = 1 + (1 - torch.exp(-10 * (x[1:] ** 8 - centre) ** 2)).sum()
        return [x[0], g - 0.85 * x[0]]

    def constraint(x):
        a, b = f(x)
        return a + b - 1 - 0.5 * torch.sin(2 * torch.pi * 2**0.5 * (b - a)) ** 8

    front = pareto_front(f, None, 20, bounds=([0] * 10, [1] * 10), constraints=constraint)
    assert (front.values[:, 1] + 0.85 * front.values[:, 0]).median() < 1.001


def test_a_good_front_along_a_kink_gets_no_warning():
    def truss(x):
        a, b, y = x
        long, short = (16 + y * y).sqrt(), (1 + y * y).sqrt()
        return [a * long + b * short, torch.maximum(20 * long / (y * a), 80 * short / (y * b))]

    bounds = [0, 0, 1], [0.01, 0.01, 3]
    front = pareto_front(truss, bounds=bounds, constraints=lambda x: truss(x)[1] - 1e5)
    assert front.values.prod(1).median() == pytest.approx(400, rel=0.01)


@pytest.mark.parametrize("n", [10, 60])
def test_least_squares_against_an_l1_norm_is_the_path_of_lars_without_gaps(n):
    A, b = torch.randn(2 * n, n, dtype=torch.float64), torch.randn(2 * n, dtype=torch.float64)
    front = pareto_front(lambda x: [(A @ x - b).square().sum(), x.abs().sum()], 3 * A[:10])
    errors, norms = front.values.T.numpy()
    path = lars_path(A.numpy(), b.numpy(), method="lasso")[2]
    exact = np.array([np.interp(norms, abs(path).sum(0), row) for row in path])
    least = np.square(A.numpy() @ exact - b.numpy()[:, None]).sum(0)
    assert (errors - least).max() < 2e-3 * np.ptp(least)
    assert abs(np.diff(norms)).max() < 0.1 * norms[0]


def test_kinks_that_the_effort_does_not_get_past_are_warned_of():
    A, b = torch.randn(120, 60, dtype=torch.float64), torch.randn(120, dtype=torch.float64)
    with pytest.warns(UserWarning, match="far from Pareto critical.*not smooth"):
        pareto_front(lambda x: [(A @ x - b).square().sum(), x.abs().sum()], 3 * A[:10], effort=0.1)


def test_the_lasso_path_of_two_bounded_parts_has_the_zeros_of_lars():
    X = torch.randn(80, 8, dtype=torch.float64) + torch.randn(80, 1)
    y = X[:, :4] @ torch.tensor([3, -2, 1, 0.5], dtype=torch.float64) + torch.randn(80)

    def f(parts):
        return [(X @ (parts[:8] - parts[8:]) - y).square().mean(), parts.sum()]

    front = pareto_front(f, np.zeros(16), bounds=(0, None))
    actual, path = (
        (front.x[:, :8] - front.x[:, 8:]).numpy(),
        lars_path(X.numpy(), y.numpy(), method="lasso")[2],
    )
    expected = np.array([np.interp(abs(actual).sum(1), abs(path).sum(0), row) for row in path]).T
    np.testing.assert_allclose(actual, expected, atol=2e-3)
    assert ((actual == 0) == (expected == 0)).mean() > 0.99
    assert (actual == 0).mean() > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ZDT3", "DTLZ2", "Welded beam"])
def test_a_fronts_own_points_as_starts_never_give_a_worse_one(name):
    case = published.CASES[name]
    settings = {"bounds": case.bounds, "constraints": case.constraints, "vectorized": True}
    fronts = [pareto_front(case.f, None, 20, effort=0.5, **settings)]
    for seed in (1, 2, 3):
        fronts.append(pareto_front(case.f, fronts[-1].x, 20, effort=0.2, seed=seed, **settings))
    volumes = np.array([metrics.hypervolume(front.values, case.reference) for front in fronts])
    assert (np.diff(volumes) > -1e-9 * volumes[0]).all()


def test_the_seed_changes_the_search_and_effort_multiplies_its_work():
    def searched(**options):
        calls = []
        f = problems.jos1(3)
        front = pareto_front(
            lambda x: calls.append(len(x)) or f(x), [0] * 3, 20, vectorized=True, **options
        )
        return front.x.tolist(), sum(calls)

    (x, work), (again, _), (other, _) = (searched(effort=1, seed=seed) for seed in (1, 1, 2))
    assert x == again != other
    assert searched(effort=2, seed=1)[1] == pytest.approx(2 * work, rel=0.2)
    for bad in ({"effort": 0}, {"effort": np.inf}, {"seed": -1}, {"seed": 0.5}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            searched(**bad)
