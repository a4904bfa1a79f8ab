import numpy as np
import pytest
import torch

import torchmoo
from tests import oracle
from tests.optim.toys import PAPER, path
from torchmoo import metrics, minimize, problems

methods = pytest.mark.parametrize("method", PAPER)


@methods
@pytest.mark.parametrize("kind", [oracle.Example1, oracle.Example2])
def test_every_start_follows_the_oracle(method, kind):
    problem = kind()
    starts = problem.x0 * np.array([[1], [-0.5], [0.8], [-1.1]])
    result = minimize(problem, starts, method, problem.step, max_iter=100, tol=0, history=True)
    assert result.iterations.tolist() == [100] * 4
    assert not result.converged.any()
    for row, problem.x0 in enumerate(starts):
        expected = oracle.iterates(problem, method, 100, problem.step)
        np.testing.assert_allclose(result.history.x[:, row], expected, atol=1e-10, rtol=0)
        np.testing.assert_allclose(result.values[row], problem.values(expected[-1]), atol=1e-10)


COMMON = [
    {"weight_decay": 0.2, "normalize": "gradient", "preference": [1, 2, 3]},
    {"normalize": "gradient", "backtracking": 0.7, "weight_decay": 0.1},
    {"lr": 5.0, "backtracking": True, "preference": [2, 1, 1]},
]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, options) for method in PAPER for options in COMMON),
        ("accg", {"alpha": 5, "max_momentum": 0.7, "restart": True}),
        ("accg", {"solver": "qpth"}),
        ("accg_noq", {"switch": 6, "restart": True}),
        ("accg_noq", {"switch": "auto", "preference": [1, 2, 1]}),
        ("inertial", {"momentum": 0.5}),
    ],
)
def test_options_mean_what_they_mean_for_the_optimizers(method, options):
    problem, options = oracle.Quadratics(), {"lr": 0.1, **options}
    steps = 60 if options.get("switch") == "auto" else 20
    starts = problem.x0 * np.array([[1], [-0.1], [3]])
    result = minimize(problem, starts, method, max_iter=steps, tol=0, history=True, **options)
    for row, problem.x0 in enumerate(starts):
        expected, _ = path(PAPER[method], problem, steps, **options)
        np.testing.assert_allclose(result.history.x[:, row], expected, atol=1e-8, rtol=0)


def test_each_start_stops_by_the_papers_rule_and_then_costs_nothing():
    problem, sizes = problems.example2(), []
    starts = problem.starts(6)
    result = minimize(
        lambda x: sizes.append(len(x)) or problem(x), starts, lr=5e-3, history=True, vectorized=True
    )
    assert result.converged.all()
    assert len(set(result.iterations.tolist())) > 3
    assert sum(sizes) == 6 + 2 * result.iterations.sum()  # at y and at x in each step
    for row, count in enumerate(result.iterations):
        changes = result.history.values[:, row].diff(dim=0).abs().amax(1)
        assert changes[count - 1] < 1e-4 <= changes[: count - 1].min()
        assert (result.history.x[count:, row] == result.x[row]).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [("accg", {}), ("accg_noq", {"switch": "auto"}), ("inertial", {}), ("steepest_descent", {})],
)
def test_stopping_on_criticality_with_no_step_size(method, options):
    problem = problems.example1()
    result = minimize(
        problem, problem.starts(5), method, None, 5000, 1e-3, stop="criticality", **options
    )
    assert result.converged.all()
    assert metrics.criticality(problem, result.x).max() < 1e-3
    torch.testing.assert_close(result.values, problem(result.x))


def test_weight_decay_stops_where_the_decayed_problem_is_critical():
    result = minimize(
        lambda x: (x - 3) ** 2, [0.0], weight_decay=2.0, stop="criticality", tol=1e-8, lr=0.1
    )
    assert result.converged.item()
    assert result.x.item() == pytest.approx(1.5)


def test_a_critical_start_takes_no_step():
    result = minimize(problems.example2(), [1.0, -1.0], stop="criticality", history=True)
    assert (result.iterations.tolist(), result.converged.tolist()) == ([0], [True])
    assert result.history.x.tolist() == [[[1, -1]]]


@methods
def test_a_start_that_diverges_is_reported_and_spoils_nothing(method):
    def f(x):
        return [(x**4).sum(), ((x - 1) ** 4).sum() + (x[0] + 50).log() * 0]

    starts = [[1.5, 0.2], [40.0, 40.0], [-60.0, 0.0], [0.0, 0.9]]
    result = minimize(f, starts, method, lr=0.01, max_iter=50)
    healthy = minimize(f, [starts[0], starts[3]], method, lr=0.01, max_iter=50)
    assert result.diverged.tolist() == [False, True, True, False]
    assert not (result.converged & result.diverged).any()
    assert result.x.isfinite().all()
    torch.testing.assert_close(result.x[[0, 3]], healthy.x)
    assert minimize(f, starts[1], method, lr=0.01).diverged.all()


def test_any_form_of_start_and_of_function():
    def branching(x):
        return (x @ x, (x - 1) @ (x - 1)) if x[0].item() < 100 else None

    def batched(x):
        return [x.square().sum(1), (x - 1).square().sum(1)]

    starts = [[3, -2], [0, 5]]
    expected = minimize(batched, starts, vectorized=True).x
    assert expected.tolist() == [pytest.approx([0.5, 0.5]), pytest.approx([1, 1])]
    given = torch.tensor(starts, dtype=torch.float64, requires_grad=True)
    for x0 in (starts, np.array(starts), np.array(starts[::-1], float)[::-1], given):
        torch.testing.assert_close(minimize(branching, x0).x, expected)
    assert given.tolist() == starts
    with torch.no_grad():
        single = minimize(branching, torch.tensor([3.0, -2.0]))
    torch.testing.assert_close(single.x, expected[:1].float())


def test_progress_is_shown_only_when_asked_for(capsys):
    problem = problems.example2()
    minimize(problem, problem.starts(3), max_iter=5)
    assert capsys.readouterr().err == ""
    minimize(problem, problem.starts(3), max_iter=5, tol=0, progress=True)
    assert "5/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "adam"}, "method"),
        ({"stop": "never"}, "stop"),
        ({"lr": 0}, "lr"),
        ({"lr": -1}, "lr"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"alpha": 0}, "alpha"),
        ({"switch": 3}, "not switch"),
        ({"solver": "tracked"}, "solver"),
        ({"backtracking": False}, "give a step size"),
        ({"preference": [1, 2, 3]}, "3 entries"),
        ({"method": "inertial", "momentum": 1}, "momentum"),
        ({"method": "accg_noq", "solver": "qpth"}, "no effect"),
        ({"normalize": "loss"}, "normalize"),
        ({"x0": [[1.0], [1.0, 2.0]]}, "rectangular"),
        ({"x0": []}, "not empty"),
        ({"x0": torch.ones(2, 2, 2)}, "shape"),
        ({"x0": [1.0, float("nan")]}, "finite"),
        ({"f": lambda x: x.sum()}, r"shape \(m,\)"),
        ({"f": lambda x: x.sum(1), "vectorized": True}, r"shape \(batch, m\)"),
        ({"f": lambda x: torch.tensor([x[0].item(), 1.0])}, "torch.stack"),
        ({"f": lambda x: [1.0, 2.0]}, "sequence of tensors"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torchmoo.minimize(**{"f": problems.example2(), "x0": [1.0, 2.0], **arguments})
