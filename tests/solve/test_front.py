import moocore
import numpy as np
import pytest
import torch
from scipy.optimize import minimize as scipy_minimize

from examples.benchmarks.problems.published import CASES, columns, in_pymoo
from torchmoo import metrics, pareto_front, problems
from torchmoo._solve.subset import best_subset

pytestmark = pytest.mark.filterwarnings("error")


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


@pytest.mark.parametrize(
    ("dtype", "constraints"),
    [(torch.float64, None), (torch.float32, None), (torch.float64, lambda x: x.sum(1) - 5)],
)
def test_a_front_without_end_is_cut_near_the_starts(dtype, constraints):
    problem = problems.example2()
    starts = problem.starts(20).to(dtype)
    front = pareto_front(problem, starts, constraints=constraints, vectorized=True)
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
    edges, faces = (corners[torch.combinations(torch.arange(5), k)].mean(1) for k in (2, 3))
    even = (torch.cat([corners, edges, faces[::2]])[:, None] - corners).square().sum(2)
    assert metrics.hypervolume(fronts[0].values, [2.2] * 5) > metrics.hypervolume(even, [2.2] * 5)
    assert torch.equal(x, fronts[1].x)
    assert (state[0] == np.random.get_state()[1]).all()
    assert torch.equal(state[1], torch.get_rng_state())


def test_small_fronts():
    with pytest.warns(UserWarning, match="collapsed.*may not conflict"):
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


@pytest.mark.parametrize("name", CASES)
def test_the_published_problems_are_pymoos(name):
    case, theirs = CASES[name], in_pymoo(name)
    np.testing.assert_allclose(case.bounds, theirs.bounds())
    x = torch.tensor(np.random.default_rng(0).uniform(*case.bounds, (200, theirs.n_var)))
    expected, limits = theirs.evaluate(x.numpy(), return_values_of=["F", "G"])
    np.testing.assert_allclose(columns(case.f(x)), expected, atol=1e-9)
    if case.constraints:  # pymoo divides each by a constant
        ratios = torch.stack(case.constraints(x), dim=1).numpy() / limits
        np.testing.assert_allclose(ratios, abs(ratios[:1]).repeat(200, 0), rtol=1e-6)


def published(name):
    """The front from bounds alone, with a check that f is never called outside them."""
    case = CASES[name]
    lower, upper = map(torch.tensor, map(np.array, case.bounds))

    def guarded(x):
        assert ((lower <= x) & (x <= upper)).all()
        return case.f(x)

    return pareto_front(guarded, bounds=case.bounds, constraints=case.constraints, vectorized=True)


@pytest.mark.parametrize("name", ["ZDT1", "ZDT2", "ZDT3", "ZDT6", "BNH"])
def test_a_front_in_a_box_has_nearly_the_true_hypervolume(name):
    front, reference = published(name), CASES[name].reference
    true = metrics.hypervolume(in_pymoo(name).pareto_front(), reference)
    assert metrics.hypervolume(front.values, reference) > 0.985 * true
    assert front.criticality.median() < 1e-5


def test_all_four_pieces_of_dtlz7_are_found():
    front = published("DTLZ7")
    assert len({tuple(row) for row in (front.x[:, :2] > 0.5).tolist()}) == 4
    assert front.x[:, 2:].max() < 1e-6


def test_osy_is_feasible_and_reaches_its_known_ends():
    front, case = published("OSY"), CASES["OSY"]
    assert torch.stack(case.constraints(front.x)).max() <= 1e-6
    assert front.values.amin(0).tolist() == pytest.approx([-274, 4], abs=0.05)
    settings = {"bounds": case.bounds, "constraints": case.constraints, "vectorized": True}
    torch.testing.assert_close(front.criticality, metrics.criticality(case.f, front.x, **settings))


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, np.inf), (-5, 5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_front_on_a_constraint_is_found_from_an_infeasible_start(bounds, dtype):
    def f(x):
        return (x - 2 * torch.eye(2, dtype=dtype)).square().sum(1)

    start = torch.tensor([4.0, 3.0], dtype=dtype)
    x = pareto_front(f, start, 20, bounds=bounds, constraints=lambda x: x @ x - 1).x
    assert 1 - 1e-3 < x.square().sum(1).min() <= x.square().sum(1).max() <= 1 + 1e-6
    assert x.amax(0).tolist() == pytest.approx([1, 1], abs=1e-3)
    with pytest.raises(ValueError, match="No feasible point"):
        pareto_front(f, start, bounds=bounds, constraints=lambda x: x @ x + 1)


def test_points_that_run_off_are_warned_of():
    with pytest.warns(UserWarning, match="run off.*no lower bound"):
        pareto_front(lambda x: [x[0] + x[1] ** 2, x[0] + (x[1] - 1) ** 2], [0.0, 0.0])


@pytest.mark.parametrize("objectives", [2, 3])
def test_dropping_many_points_at_once_is_as_good_as_one_by_one(objectives):
    values = np.random.default_rng(0).dirichlet(np.ones(objectives), 600) ** 2
    kept, reference = values, np.full(objectives, 1.1)
    while len(kept) > 100:
        kept = np.delete(kept, moocore.hv_contributions(kept, ref=reference).argmin(), axis=0)
    actual = values[best_subset(values, 100)]
    assert len(actual) == 100
    assert metrics.hypervolume(actual, reference) > 0.9999 * metrics.hypervolume(kept, reference)


@pytest.mark.parametrize(("name", "value"), [("points", 10**9), ("effort", 1e9)])
def test_an_absurd_amount_of_work_is_refused_before_any(name, value):
    with pytest.raises(ValueError, match=f"{name} must be .* 10+,000"):
        pareto_front(None, [0.0], **{name: value})
