"""Problems as engineers write them: many constraints, kinks, wide ranges and missing bounds."""

import copy
import pickle

import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from examples.benchmarks.problems import design
from torchmoo import NotFiniteError, TorchmooWarning, metrics, minimize, pareto_front
from torchmoo._qp import BoxProblem, box, solve_in_box

pytestmark = pytest.mark.filterwarnings("error")


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


@given(st.integers(0, 10_000), st.integers(17, 150), st.integers(0, 2))
def test_a_working_set_gives_the_move_of_all_rows(seed, rows, equalities):
    random = np.random.default_rng(seed)
    G, b, u = (random.normal(size=shape) for shape in ((2, rows, 6), (2, rows), (2, 6)))
    normals, one = random.normal(size=(2, equalities, 6)), np.ones((2, 6))
    problem = BoxProblem(G, b, u, one[:, :1], -one / 2, one)
    _, moves = solve_in_box(problem.with_equalities(normals, np.zeros((2, equalities))))
    v = cvxpy.Variable(6)
    rules = [v >= -0.5, v <= 1, *(row @ v == 0 for row in normals[1])]
    height = cvxpy.max(G[1] @ v + b[1]) + cvxpy.sum_squares(v - u[1]) / 2
    cvxpy.Problem(cvxpy.Minimize(height), rules).solve("CLARABEL")
    np.testing.assert_allclose(moves[1], v.value, atol=1e-3)


def test_only_a_few_of_many_constraints_enter_a_qp(monkeypatch):
    sizes, solve = [], box.solve_gram
    monkeypatch.setattr(box, "solve_gram", lambda Q, *a: sizes.append(Q.shape[1]) or solve(Q, *a))
    f, A = design.polytope(2000)
    starts = torch.randn(5, 5, dtype=torch.float64)
    result = minimize(f, starts, constraints=lambda x: A @ x - 1, stop="criticality", tol=1e-5)
    assert result.converged.all()
    assert max(sizes) < len(A) / 10
    x, most = cvxpy.Variable(5), cvxpy.Parameter()
    rules = [A.numpy() @ x <= 1, cvxpy.sum_squares(x) / 5 <= most]
    program = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - 1) / 5), rules)
    for most.value, actual in result.values.tolist():
        assert actual == pytest.approx(program.solve("CLARABEL"), abs=1e-3)


class _Opaque(torch.autograd.Function):
    """x², with a backward pass that has no derivative of its own."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**2

    @staticmethod
    def backward(ctx, grad):
        return (2 * ctx.saved_tensors[0] * grad).detach()


def test_many_constraints_keep_the_gradient_of_a_hand_written_backward():
    _, A = design.polytope(60)
    x = double([[0.3] * 5, [0.35] * 5])

    def criticality(square):
        return metrics.criticality(
            lambda x: -x.sum(1, keepdim=True),
            x,
            constraints=lambda x: x @ A.T + square(x).sum(1, keepdim=True) - 1.5,
            vectorized=True,
        )

    torch.testing.assert_close(criticality(_Opaque.apply), criticality(torch.square))


def test_a_dispatch_has_the_front_of_linprog_from_end_to_end():
    model = design.Dispatch()
    front = pareto_front(model.f, points=20, **model.region)
    co2, cost = front.values.T.tolist()
    assert cost == pytest.approx([model.least_cost(cap) for cap in co2], rel=1e-4)
    assert (co2[0], cost[-1]) == pytest.approx((1248, model.least_cost(1e5)), rel=1e-4)
    assert len(co2) == 20
    even, corner = [[c, model.least_cost(c)] for c in np.linspace(1248, co2[-1], 20)], (3600, 4000)
    assert metrics.hypervolume(front.values, corner) > metrics.hypervolume(even, corner)
    picked = front.pick(limits={0: 2000})[1].tolist()
    assert picked == pytest.approx([2000, model.least_cost(2000)], rel=1e-4)


def test_three_objectives_under_many_constraints_fill_their_triangle():
    corners = torch.eye(20, dtype=torch.float64)[:3]
    front = pareto_front(
        lambda x: (x - corners).square().sum(1), [0] * 20, 30, constraints=lambda x: 0.1 - x
    )
    assert len(front.x) == 30
    assert front.x[:, 3:].flatten().tolist() == pytest.approx([0.1] * 510, abs=1e-4)
    assert front.x[:, :3].amax(0).tolist() == pytest.approx([1] * 3, abs=1e-3)
    assert front.x[:, :3].amin(1).max() > 0.2


def test_many_constraints_that_are_slack_leave_the_search_as_global_as_it_was():
    def zdt3(x):
        g = 1 + 9 * x[1:].mean()
        return [x[0], g - (x[0] * g).sqrt() - x[0] * (10 * torch.pi * x[0]).sin()]

    front = pareto_front(zdt3, bounds=([0] * 20, 1), constraints=lambda x: x - 2)
    assert metrics.hypervolume(front.values, (0.94, 1.18)) > 1.08  # its five pieces have 1.105


@pytest.mark.parametrize("norm", [1, np.inf])
def test_a_kink_in_a_constraint_is_followed(norm):
    factors, gains = 0.1 * torch.randn(15, 3).double(), 0.02 + 0.12 * torch.rand(15).double()
    covariance, cap = factors @ factors.T + 0.03 * torch.eye(15), 0.3 if norm == 1 else 0.03
    front = pareto_front(
        lambda w: [w @ covariance @ w, gains @ w],
        [1 / 15] * 15,
        20,
        bounds=(0, 1),
        constraints=lambda w: (w - 1 / 15).norm(norm) - cap,
        equalities=lambda w: w.sum() - 1,
        maximize=[1],
    )
    w, least = cvxpy.Variable(15, nonneg=True), cvxpy.Parameter()
    rules = [cvxpy.norm(w - 1 / 15, norm) <= cap, cvxpy.sum(w) == 1]
    most = cvxpy.Problem(cvxpy.Maximize(gains.numpy() @ w), rules).solve("CLARABEL")
    risk = cvxpy.Minimize(cvxpy.quad_form(w, covariance.numpy()))
    program = cvxpy.Problem(risk, [*rules, gains.numpy() @ w >= least - 1e-7])
    assert front.values[-1, 1] == pytest.approx(most, rel=1e-3)
    for actual, least.value in front.values.tolist():
        assert actual < 1.005 * program.solve("CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "dtype"),
    [
        (torch.sqrt, torch.float64),
        (torch.log, torch.float64),
        (torch.square, torch.float64),
        (torch.square, torch.float32),
        (lambda x: x**0.9, torch.float32),
    ],
)
@pytest.mark.parametrize("upper", [None, [10, None]])
def test_a_front_with_a_forgotten_bound_is_cut_and_keeps_its_cheap_end(gain, dtype, upper):
    def f(x):
        return {"cost": x.sum(), "yield": gain(x).sum()}

    start = torch.tensor([1, 2], dtype=dtype)
    with pytest.warns(TorchmooWarning, match="'yield' seems to improve without bound"):
        front = pareto_front(f, start, 20, bounds=(0.01, upper), maximize=["yield"], effort=0.5)
    assert front.values[[0, -1], 0].tolist() == pytest.approx([0.02, 3.1], rel=0.1)


def test_a_front_that_ends_far_from_its_start_is_not_cut():
    front = pareto_front(
        lambda x: [x.sum(), -x.sqrt().sum()],
        [1.0, 2.0],
        20,
        bounds=(0.01, None),
        constraints=lambda x: x.sum() - 1e8,
    )
    assert front.values[-1].tolist() == pytest.approx([1e8, -(2e8**0.5)], rel=1e-3)


def inverse(x):
    return {"cost": x.sum(), "error": (1 / x).sum()}


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(3, torch.float64), (3, torch.float32), (201, None)])
def test_a_pick_goes_up_to_its_limit_across_many_decades(n, dtype):
    front = pareto_front(inverse, torch.ones(n, dtype=dtype), 20, bounds=(1e-4, 1e4), effort=0.5)
    for limit in n * np.geomspace(3e-4, 3e3, 3):
        for name, column in ("cost", 0), ("error", 1):
            x, values = front.pick(limits={name: limit})
            torch.testing.assert_close(values, torch.stack(list(inverse(x).values())))
            assert values[column] <= values.new_tensor(limit)
            assert values[1 - column].item() == pytest.approx(n**2 / limit, rel=2e-3)


def test_limits_that_fall_between_two_points_are_met():
    front = pareto_front(inverse, [1.0], 3, bounds=(1e-4, 1e4))
    limits = {"cost": 50.5, "error": 0.02}
    assert 50 <= front.pick(limits=limits)[0].item() <= 50.5
    with torch.inference_mode():
        assert 50 <= front.pick(limits=limits)[0].item() <= 50.5
    for hopeless in ({"limits": limits, "refine": False}, {"limits": limits | {"cost": 49}}):
        with pytest.raises(ValueError, match="No point"):
            front.pick(**hopeless)


def test_a_front_that_has_lost_its_function_says_so_and_picks_among_its_points():
    shift = [1.0]
    front = pareto_front(lambda x: [x[0] ** 2, (x[0] - shift[0]) ** 2], [3.0], 5)
    own = front.pick(limits={0: 0.2}, refine=False)[0]
    assert own in front.x
    for saved in (pickle.loads(pickle.dumps(front)), copy.deepcopy(front)):
        with pytest.warns(TorchmooWarning, match="no longer has f"):
            assert saved.pick(limits={0: 0.2})[0] == own
    shift[0] = 2.0
    with pytest.warns(TorchmooWarning, match="f has changed"):
        assert front.pick(limits={0: 0.2})[0] == own


SIZES, WEIGHTS = double(range(1, 11)), double(np.geomspace(0.01, 100, 8))


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize(
    ("f", "region", "end"),
    [
        (lambda x: [(SIZES / x).max(), x.sum()], {"bounds": ([0.1] * 10, 10)}, [1, 55]),
        (
            lambda x: [x[0], (1 - x[0]) ** 2 + WEIGHTS @ (x[1:] - x[0] - 0.3) ** 2],
            {"bounds": ([-1] * 9, 5), "constraints": lambda x: -x[0]},
            [0, 1],
        ),
    ],
)
def test_an_end_is_the_best_in_the_other_objective_too(f, region, end, seed):
    front = pareto_front(f, points=20, seed=seed, **region)
    assert front.values[0].tolist() == pytest.approx(end, rel=0.02, abs=1e-5)


@pytest.mark.parametrize("solve", [pareto_front, minimize])
@pytest.mark.parametrize(
    ("argument", "name"), [("constraints", "constraint 1"), ("equalities", "equality 1")]
)
def test_a_nan_is_blamed_on_the_function_that_gave_it(solve, argument, name):
    region = {argument: lambda x: [x[0] - 5, (-1 - x[1] ** 2).sqrt()]}
    with pytest.raises(NotFiniteError, match=name):
        solve(lambda x: [x @ x, x.sum()], [1.0, 2.0], **region)
