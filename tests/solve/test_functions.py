"""Functions as people write them."""

import warnings

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from torchmoo import metrics, minimize, pareto_front, plot_front

entries = pytest.mark.parametrize("solve", [minimize, pareto_front, metrics.criticality])


def wells(x):
    return [(x - 1).square().sum(), (x + 1).square().sum()]


@pytest.mark.parametrize("widen", [False, True])
def test_float32_inside_f_is_not_taken_for_divergence(widen):
    def f(x):
        values = torch.stack(wells(x.float())) * torch.tensor([1.3, 0.7]) + 0.1
        return values.double() if widen else values

    starts = 3 * torch.randn(20, 5, dtype=torch.float64)
    result = minimize(f, starts, tol=0, max_iter=150)
    assert not result.diverged.any()
    assert result.step_size.min() > 0.1
    assert metrics.criticality(f, result.x).max() < 1e-2


def test_a_float32_module_takes_a_list_of_starts():
    module = torch.nn.Linear(2, 2)
    front = pareto_front(lambda x: wells(module(x)), [[0.0, 1.0], [2.0, 1.0]], points=10)
    assert front.values.sqrt().sum(1).tolist() == pytest.approx([8**0.5] * 10, abs=1e-3)


@entries
@pytest.mark.parametrize(
    "hidden",
    [
        lambda x: x.detach().square().sum(),
        lambda x: torch.tensor(np.sum(x.detach().numpy() ** 2)),
        lambda x: np.sum(x.detach().numpy() ** 2),
    ],
)
def test_an_objective_without_a_gradient_is_named(solve, hidden):
    with pytest.raises(ValueError, match="objective 'mass'"):
        solve(lambda x: {"cost": wells(x)[0], "mass": hidden(x)}, [[0.5, 2.0]])


def test_an_objective_that_is_truly_flat_at_the_starts_is_not():
    result = minimize(lambda x: [x @ x, (x[0] - 5).relu(), 0 * x[1] + 1], [0.0, 0.0])
    assert result.converged.all()


@entries
@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.array([np.sin(x[0]), x[1] ** 2]),
        lambda x: [np.sum(x**2), np.sum((x - 1) ** 2)],
        lambda x: [x.astype(float).sum(), x[0]],
    ],
)
def test_a_function_in_numpy_is_told_what_to_do(solve, f):
    with pytest.raises(TypeError, match=r"NumPy.*torch operations"):
        solve(f, [0.5, 2.0])


def test_a_dict_names_the_columns_the_preferences_and_the_axes():
    def named(x):
        return dict(zip(("mass", "cost"), wells(x), strict=True))

    front = pareto_front(named, [3.0], points=5)
    assert front.names == ("cost", "mass")
    torch.testing.assert_close(front.values[:, 1], (front.x[:, 0] - 1) ** 2)
    axes = plot_front(front, Figure().add_subplot())
    assert (axes.get_xlabel(), axes.get_ylabel()) == front.names
    by_name = minimize(named, [0.0, 3.0], lr=0.1, preference={"mass": 2})
    torch.testing.assert_close(by_name.x, minimize(wells, [0.0, 3.0], lr=0.1, preference=[2, 1]).x)
    with pytest.raises(ValueError, match="weight"):
        minimize(named, [0.0], preference={"weight": 2})


def test_a_function_that_cannot_be_vmapped_gets_one_notice_where_it_will_be_slow():
    def branching(x):
        return wells(x if x[0] > -9 else -x)

    with pytest.warns(UserWarning, match=r"cannot be vmapped.*vectorized=True") as said:
        pareto_front(branching, [3.0], points=5, effort=0.1)
    assert [warning.filename for warning in said] == [__file__]
    with pytest.warns(UserWarning, match="minimize: f cannot be vmapped"):
        minimize(branching, torch.randn(20, 1), max_iter=1)
    with warnings.catch_warnings(action="error"):
        minimize(branching, [3.0])


@entries
def test_vector_to_parameters_is_pointed_to_the_recipe_and_the_module_stays_usable(solve):
    module = torch.nn.Linear(2, 2).double()

    def f(x):
        torch.nn.utils.vector_to_parameters(x, module.parameters())
        return module(torch.ones(2, dtype=torch.float64)).square()

    with pytest.raises(ValueError, match=r"functional_call.*A module's weights"):
        solve(f, torch.ones(6, dtype=torch.float64))
    assert module(torch.ones(2, dtype=torch.float64)).isfinite().all()


def test_torchs_default_device_does_not_matter():
    starts = torch.tensor([[3.0, 0.0]])
    settings = {"bounds": (-4, 4), "constraints": lambda x: x[0] - 0.5}
    expected = [solve(wells, starts, **settings).x for solve in (minimize, pareto_front)]
    with torch.device("meta"):
        actual = [solve(wells, starts, **settings).x for solve in (minimize, pareto_front)]
    assert all(map(torch.equal, actual, expected))
