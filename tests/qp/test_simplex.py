import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from torch.autograd import forward_ad

from examples.benchmarks.problems.gradients import FAMILIES, draw, smallest_norm
from tests.qp.families import nearest_in_hull
from torchmoo import simplex_qp

qpth_may_miss = pytest.mark.filterwarnings("ignore:.*qpth's answer")
TOLERANCE = {"auto": 1e-6, "qpth": 1e-6}


def as_qp(G, u):
    return torch.tensor(G @ G.T), torch.tensor(-G @ u)


@pytest.mark.parametrize("spread", [1, pytest.param(1e5, marks=qpth_may_miss)])
@pytest.mark.parametrize("family", FAMILIES)
def test_direction_matches_a_search_of_every_face(family, spread):
    for seed, scale in enumerate([1e-12, 1e-7, 1, 1e5, 1e12] * 2):
        G, u = draw(family, seed, 1 + seed % 4 + seed // 8, scale, spread, momentum=seed % 2)
        expected = nearest_in_hull(G, u)
        Q, p = as_qp(G, u)
        for solver, tolerance in TOLERANCE.items():
            for theta in (simplex_qp(Q, p, solver), simplex_qp(Q.expand(5, -1, -1), p, solver)[3]):
                assert theta.min() >= 0
                assert theta.sum().item() == pytest.approx(1, abs=1e-12)
                assert np.linalg.norm(theta.numpy() @ G - expected) <= tolerance * smallest_norm(G)


@pytest.mark.parametrize("solver", ["auto", pytest.param("qpth", marks=qpth_may_miss)])
def test_large_opposed_gradients_cancel_beside_a_small_one(solver):
    G = np.array([[1e5, 0], [-1e5, 0], [0, 1]])
    theta = simplex_qp(torch.tensor(G @ G.T), solver=solver).numpy()
    assert np.linalg.norm(theta @ G) <= TOLERANCE[solver]


@pytest.mark.parametrize("solver", TOLERANCE)
@pytest.mark.parametrize("family", ["generic", "aligned", "equal", "few_parameters"])
@pytest.mark.parametrize("tasks", [40, 256])
def test_many_tasks_match_nnls_on_the_gradients(tasks, family, solver):
    G, u = draw(family, 0, tasks, momentum=True)
    system = np.vstack([(G - u).T, np.ones(tasks)])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=100 * tasks)[0]
    difference = simplex_qp(*as_qp(G, u), solver).numpy() - weights / weights.sum()
    assert np.linalg.norm(difference @ G) <= TOLERANCE[solver] * smallest_norm(G)


def test_qpth_solves_a_large_batch_of_uneven_problems():
    G = torch.tensor(np.stack([draw("generic", seed, 8, spread=1e5)[0] for seed in range(200)]))
    difference = simplex_qp(G @ G.mT, solver="qpth") - simplex_qp(G @ G.mT)
    error = (difference[:, None] @ G).norm(dim=(1, 2)) / G.norm(dim=2).amin(1)
    assert error.max() <= TOLERANCE["qpth"]


@given(
    st.sampled_from(list(FAMILIES)),
    st.integers(0, 10**6),
    st.integers(1, 12),
    st.sampled_from([1, 1e3, 1e12]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_any_linear_term_closes_the_duality_gap(family, seed, tasks, spread, dtype):
    G = torch.tensor(np.stack([draw(family, seed + i, tasks, 1, spread)[0] for i in range(6)]))
    Q = (G.to(dtype) @ G.to(dtype).mT).double()
    p = torch.randn(6, tasks, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    theta = simplex_qp(Q, p)
    slope = (Q @ theta[..., None])[..., 0] + p
    gap = (theta * slope).sum(1) - slope.amin(1)
    assert (gap <= 1e3 * torch.finfo(dtype).eps * (1 + Q.amax((1, 2)))).all()


@pytest.mark.parametrize("solver", TOLERANCE)
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_linear_program_picks_the_least_cost(solver, scale):
    p = scale * torch.tensor([2.0, -1.0, 0.5], dtype=torch.float64)
    theta = simplex_qp(torch.zeros(3, 3, dtype=torch.float64), p, solver)
    assert theta.tolist() == pytest.approx([0, 1, 0], abs=1e-9)


def test_leading_dimensions_broadcast():
    G, p = torch.randn(3, 1, 4, 6), torch.randn(2, 4)
    theta = simplex_qp(G @ G.mT, p)
    assert (theta.shape, theta.dtype) == ((3, 2, 4), torch.float32)
    torch.testing.assert_close(theta[2, 1], simplex_qp(G[2, 0] @ G[2, 0].T, p[1]))
    assert simplex_qp(torch.empty(0, 2, 2)).shape == (0, 2)


@pytest.mark.parametrize(("q_batch", "p_batch"), [((), ()), ((), (3,)), ((2,), ()), ((2, 1), (2,))])
@pytest.mark.parametrize("solver", TOLERANCE)
def test_gradcheck(q_batch, p_batch, solver):
    G = torch.randn(*q_batch, 3, 5, dtype=torch.float64) * torch.tensor([[1.0], [3.0], [0.5]])
    p = torch.randn(*p_batch, 3, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        simplex_qp, ((G @ G.mT).requires_grad_(), p.requires_grad_(), solver)
    )


@pytest.mark.filterwarnings("ignore:`torch.jit.script")
@pytest.mark.parametrize("tasks", [2, 6])
def test_forward_mode_equals_finite_differences(tasks):
    G, p = torch.randn(3, tasks, 8).double(), 3 * torch.randn(3, tasks).double()
    Q, dQ, dp = G @ G.mT, torch.randn(3, tasks, tasks).double(), torch.randn_like(p)
    with forward_ad.dual_level():
        theta = simplex_qp(forward_ad.make_dual(Q, dQ), forward_ad.make_dual(p, dp))
        actual = forward_ad.unpack_dual(theta).tangent
    ahead, behind = (simplex_qp(Q + h * dQ, p + h * dp) for h in (1e-6, -1e-6))
    torch.testing.assert_close(actual, (ahead - behind) / 2e-6, atol=1e-6, rtol=0)
    assert actual.abs().max() > 0.01


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_gradient_matches_the_closed_form_with_a_task_held_at_zero(scale):
    G = scale * torch.tensor([[1.0, 0.2], [-0.5, 2.0], [4.0, 4.0]], dtype=torch.float64)
    a, b, _ = G.requires_grad_()
    expected = torch.autograd.grad((b - a) @ b / (b - a).square().sum(), G)[0]
    actual = torch.autograd.grad(simplex_qp(G @ G.T)[0], G)[0]
    torch.testing.assert_close(actual * scale, expected * scale, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(3),), "shape"),
        ((torch.ones(2, 3),), "shape"),
        ((torch.ones(0, 0),), "m ≥ 1"),
        ((torch.eye(2), torch.ones(3)), "one entry for each row"),
        ((torch.eye(2).expand(3, 2, 2), torch.ones(4, 2)), "do not broadcast"),
        ((torch.eye(2) * torch.nan,), "Q must be finite"),
        ((torch.eye(2), torch.tensor([0, -torch.inf])), "p must be finite"),
        ((torch.eye(2), torch.tensor([torch.nan, torch.inf])), "p must be finite"),
        ((torch.eye(2) * torch.inf, torch.tensor([0, torch.inf])), "Q must be finite"),
        ((torch.tensor([[1.0, 2.0], [2.0, 1.0]]),), "semidefinite"),
        ((-torch.eye(2),), "semidefinite"),
        ((-1e-12 * torch.eye(2),), "semidefinite"),
        ((torch.eye(2), None, "osqp"), "solver"),
        (([[1.0]],), "tensors"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simplex_qp(*arguments)


def test_a_missing_qpth_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpth.qp", None)
    assert simplex_qp(torch.eye(2)).tolist() == pytest.approx([0.5, 0.5])
    with pytest.raises(ImportError, match="pip install --no-deps qpth"):
        simplex_qp(torch.eye(2), solver="qpth")


def test_optional_packages_are_not_imported_with_torchmoo():
    code = "import sys, torchmoo; print({'qpth', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
