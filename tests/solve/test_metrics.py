import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch.utils._python_dispatch import TorchDispatchMode

from tests import oracle
from torchmoo import metrics

grid_points = arrays(np.int64, st.tuples(st.integers(1, 8), st.just(3)), elements=st.integers(0, 4))


@given(grid_points)
def test_hypervolume_counts_the_dominated_cells(points):
    cells = np.indices((4, 4, 4)).reshape(3, -1).T
    dominated = (points[:, None] <= cells).all(2).any(0).sum()
    assert metrics.hypervolume(points, [4, 4, 4]) == dominated


@given(grid_points)
def test_nondominated_follows_the_definition(points):
    expected = [
        not any((q <= p).all() and ((q < p).any() or j < i) for j, q in enumerate(points))
        for i, p in enumerate(points)
    ]
    assert metrics.nondominated(points).tolist() == expected


def test_merit_matches_its_closed_form():
    def f(x):
        return torch.stack([(x - torch.tensor([c, 0.0])).square().sum(1) for c in (-1, 1)], dim=1)

    front = f(torch.stack([torch.linspace(-1, 1, 2001), torch.zeros(2001)], dim=1))
    x = torch.tensor([[0.3, 0.5], [0.2, 0.0], [3.0, 0.0]])
    # For these objectives u₀ is the squared distance to the Pareto set.
    assert metrics.merit(f(x), front).tolist() == pytest.approx([0.25, 0, 4], abs=1e-5)


def test_criticality_matches_the_oracle():
    problem = oracle.Example1()
    G = problem.gradients(problem.x0)
    expected = np.linalg.norm(oracle.hull_weights(G, np.zeros(20)) @ G)
    assert metrics.criticality(problem, problem.x0).item() == pytest.approx(expected, rel=1e-12)


class WithoutFloat64(TorchDispatchMode):
    """Makes the meta device refuse float64, as Apple's MPS does. The host reads ones from it."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, aten = kwargs or {}, torch.ops.aten
        if func is aten._local_scalar_dense.default or kwargs.get("device") == torch.device("cpu"):
            args = [torch.ones_like(a, device="cpu") if is_meta(a) else a for a in args]
        result = func(*args, **kwargs)
        assert not (is_meta(result) and result.dtype == torch.float64), func
        return result


def is_meta(value):
    return getattr(value, "is_meta", False)


def test_a_reference_in_float64_never_reaches_the_values_device():
    values = torch.empty(5, 2, device="meta")
    with WithoutFloat64():
        assert metrics.hypervolume(values, [3.0, 3.0]) == 4
        merits = metrics.merit(values, [[0.0, 0.0]])
    assert (merits.device, merits.dtype, merits.shape) == (values.device, torch.float32, (5,))


def test_one_objective_has_a_hypervolume_and_a_best_point():
    assert metrics.hypervolume([[2.0], [1.0]], [4.0]) == 3
    assert metrics.nondominated([[2.0], [1.0]]).tolist() == [False, True]


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="2 objectives"):
        metrics.hypervolume([[1, 2]], [3, 3, 3])
    with pytest.raises(ValueError, match="one point"):
        metrics.hypervolume([[1, 2]], [[3, 3], [4, 4]])
    with pytest.raises(ValueError, match="finite"):
        metrics.merit([[1, np.nan]], [[1, 2]])
    with pytest.raises(ValueError, match="at point 1"):
        metrics.criticality(torch.sqrt, [[1.0], [0.0]])


def test_delta_m_is_the_mean_relative_loss_in_percent():
    values, baselines = [75.16, 93.48, 0.0141, 37.60], [74.01, 93.16, 0.0125, 27.77]
    by_hand = 100 * (-1.15 / 74.01 - 0.32 / 93.16 + 0.0016 / 0.0125 + 9.83 / 27.77) / 4
    assert metrics.delta_m(values, baselines, [True, True, False, False]) == pytest.approx(by_hand)


@pytest.mark.parametrize("form", [list, np.array, torch.tensor, lambda v: list(torch.tensor(v))])
def test_delta_m_is_below_zero_for_the_better_model_even_with_a_negative_baseline(form):
    values, baselines = form([1.0, -6.0]), form([2.0, -4.0])
    assert metrics.delta_m(values, baselines) == pytest.approx(-50)
    assert metrics.delta_m(values, baselines, higher_is_better=True) == pytest.approx(50)
    assert metrics.delta_m(values, baselines, np.array([True, False])) == pytest.approx(0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], [1, 0]), "Baseline 1 is 0"),
        (([1, 2], [1, 2, 3]), "baselines 3"),
        (([[1, 2], [3, 4]], [1, 2]), "one model's metrics"),
        (([1, np.nan], [1, 2]), "finite"),
        (([], []), "values"),
        (([1, 2], [1, 2], [True]), "one bool or 2"),
        (([1, 2], [1, 2], [1, -1]), "one bool or 2"),
        (([1, 2], [1, 2], "yes"), "one bool or 2"),
    ],
)
def test_delta_m_names_what_is_wrong(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        metrics.delta_m(*arguments)
