"""Derivatives of `simplex_qp`, against closed forms and finite differences in 80 digits."""

import itertools
import sys
from functools import cache, partial

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.autograd.functional import hessian, jacobian
from torch.func import jacfwd, jacrev, jvp, vmap

from torchmoo import simplex_qp

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script")
solvers = pytest.mark.parametrize("solver", ["auto", "qpth"])
qpth_may_miss = pytest.mark.filterwarnings("ignore:.*qpth's answer")
TASKS = 5


def gram(rng, columns=TASKS + 2):
    G = rng.normal(size=(TASKS, columns))
    return G @ G.T


def solved_by(rng, Q, free, gap=1.0):
    """Q, and a p for which just the first ``free`` tasks have weight."""
    theta = np.r_[rng.dirichlet(np.full(free, 5.0)), np.zeros(TASKS - free)]
    return Q, gap * (theta == 0) - Q @ theta


def uneven(rng):
    lengths = 10.0 ** rng.permutation(np.linspace(-2, 2, TASKS))
    return gram(rng) * lengths * lengths[:, None], np.zeros(TASKS)


FAMILIES = {
    "generic": lambda rng: (gram(rng), rng.normal(size=TASKS)),
    "projection": lambda rng: (np.eye(TASKS), rng.normal(size=TASKS)),
    "p dominates": lambda rng: solved_by(rng, 1e-3 * gram(rng), 3, gap=1e9),
    "ties": lambda rng: (np.eye(TASKS), rng.permutation([0, 0, 0, 2, 2.0])),
    "mostly inactive": lambda rng: solved_by(rng, gram(rng), 2),
    "a vertex": lambda rng: solved_by(rng, gram(rng), 1),
    "offset p": lambda rng: (gram(rng), 1e6 + rng.normal(size=TASKS)),
    "offset Q": lambda rng: (gram(rng) + 1e3, rng.normal(size=TASKS)),
    "uneven": uneven,
    "nearly parallel": lambda rng: solved_by(rng, 1 + 1e-8 * gram(rng), 4, gap=1e-8),
    "singular": lambda rng: solved_by(rng, gram(rng, 2), 3),
    "linear": lambda rng: (np.zeros((TASKS, TASKS)), rng.normal(size=TASKS)),
}


def by_every_face(Q, p):
    for size in range(1, TASKS + 1):
        for face in itertools.combinations(range(TASKS), size):
            rows = [[*(Q[i, j] for j in face), -1] for i in face] + [[1] * size + [0]]
            *weights, level = mpmath.lu_solve(rows, [*(-p[i] for i in face), 1])
            theta = np.zeros(TASKS, dtype=object)
            theta[list(face)] = weights
            if min(weights) > 0 and np.all(np.delete(Q @ theta + p, face) > level):
                return theta
    raise AssertionError("The family has no strict minimiser.")


@cache
def problem(family, seed, dtype=torch.float64):
    """Q, p, a direction for each, and θ with its first and second derivative along that."""
    rng = np.random.default_rng(seed)
    Q, p = FAMILIES[family](rng)
    lengths = np.sqrt(Q.diagonal())
    dQ, dp = gram(rng) * lengths * lengths[:, None], rng.normal(size=TASKS)
    given = [torch.tensor(array).to(dtype) for array in ((Q + Q.T) / 2, p, (dQ + dQ.T) / 2, dp)]
    with mpmath.workdps(80):
        Q, p, dQ, dp = (np.vectorize(mpmath.mpf)(part.double().numpy()) for part in given)
        h = mpmath.mpf(10) ** -28
        behind, theta, ahead = (by_every_face(Q + t * dQ, p + t * dp) for t in (-h, 0, h))
        expected = theta, (ahead - behind) / (2 * h), (ahead - 2 * theta + behind) / h**2
    return *given, *(torch.tensor(part.astype(float)) for part in expected)


def stacked(families, dtype=torch.float64):
    problems = [problem(family, seed, dtype) for family in families for seed in range(3)]
    return [torch.stack(parts) for parts in zip(*problems, strict=True)]


def assert_near(actual, expected, tolerance):
    """Each problem of a batch by its own size."""
    error = (actual.detach() - expected).abs().amax(-1)
    assert (error <= tolerance * expected.abs().amax(-1) + 1e-12).all(), error


def by_backward(Q, p, dQ, dp, solver="auto"):
    """dθ along the direction, from one backward pass for each task."""
    Q, p = Q.clone().requires_grad_(), p.clone().requires_grad_()
    entries = simplex_qp(Q, p, solver).unbind(-1)
    gradients = (torch.autograd.grad(entry.sum(), (Q, p), retain_graph=True) for entry in entries)
    return torch.stack([(a * dQ).sum((-2, -1)) + (b * dp).sum(-1) for a, b in gradients], -1)


@pytest.mark.parametrize(
    "families", [*zip(FAMILIES), tuple(FAMILIES)], ids=lambda f: f[-1] + "…" * (len(f) > 1)
)
def test_every_mode_gives_the_first_and_second_derivatives(families):
    batch = stacked(families)
    for Q, p, dQ, dp, theta, first, second in (batch, [part[0] for part in batch]):

        def along(t, Q=Q, p=p, dQ=dQ, dp=dp):
            return simplex_qp(Q + t * dQ, p + t * dp)

        zero = torch.zeros((), dtype=torch.float64)
        assert_near(simplex_qp(Q, p), theta, 1e-6)
        assert_near(by_backward(Q, p, dQ, dp), first, 1e-6)
        with forward_ad.dual_level():
            dual = along(forward_ad.make_dual(zero, zero + 1))
            assert_near(forward_ad.unpack_dual(dual).tangent, first, 1e-6)
        for outer, inner in itertools.product((jacfwd, jacrev), repeat=2):
            assert_near(outer(inner(along))(zero), second, 1e-6)


def test_float32_is_as_right_as_its_type_allows():
    families = [family for family in FAMILIES if family not in ("nearly parallel", "singular")]
    Q, p, dQ, dp, theta, first, _ = stacked(families, torch.float32)
    actual, slope = jvp(simplex_qp, (Q, p), (dQ, dp))
    assert actual.dtype == slope.dtype == torch.float32
    assert_near(actual, theta, 1e-6)
    assert_near(slope, first, 1e-6)
    assert_near(by_backward(Q, p, dQ, dp), first, 1e-3)  # summed in float32 by the test


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_qpth_is_right_on_all_but_the_worst_conditioned(dtype):
    families = [family for family in FAMILIES if family != "nearly parallel"]
    families = [family for family in families if (family, dtype) != ("singular", torch.float32)]
    for some in (*zip(families), families):
        Q, p, dQ, dp, _, first, _ = stacked(some, dtype)
        assert_near(by_backward(Q, p, dQ, dp, "qpth"), first, 1e-3)


@solvers
@given(st.integers(0, 10**6), st.sampled_from([2, 3, 10, 50]), st.sampled_from([0.01, 1, 100]))
def test_sparsemax_has_its_closed_form(solver, seed, tasks, size):
    generator = torch.Generator().manual_seed(seed)
    z, incoming = torch.randn(2, 2, 3, tasks, generator=generator, dtype=torch.float64)
    z = (size * z).requires_grad_()
    ordered = z.sort(descending=True).values
    threshold = ((ordered.cumsum(-1) - 1) / torch.arange(1, tasks + 1)).amax(-1, keepdim=True)
    actual, expected = simplex_qp(torch.eye(tasks).double(), -z, solver), (z - threshold).relu()
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y, z, incoming) for y in (actual, expected)))


@solvers
def test_a_newton_step_of_zero_does_not_halve_the_gradient(solver):
    z = torch.tensor([1.0, 0.8, -1.0], dtype=torch.float64)
    actual = jacobian(lambda z: simplex_qp(torch.eye(3).double(), -z, solver), z)
    assert actual.flatten().tolist() == pytest.approx([0.5, -0.5, 0, -0.5, 0.5, 0, 0, 0, 0])


def opposed(t, size):
    """The last weight is 1 / (1 + 4t²)."""
    rows = t.new_tensor([[size, 0.5, 0], [-size, 0.5, 0], [0, 0, 0]])
    return rows + t * t.new_tensor([0, 0, 1]).diag()


def parallel(t, size):
    """The last weight is t / (1 + t)."""
    return t.new_tensor([[1, 0], [1, -size]]) + t * t.new_tensor([[0, size], [0, 0]])


@pytest.mark.parametrize(
    ("rows", "size", "slope", "qpth_can"),
    [
        (opposed, 10, -0.32, True),
        pytest.param(opposed, 1e5, -0.32, False, marks=qpth_may_miss),
        (parallel, 1e-2, 0.25, True),
        (parallel, 1e-5, 0.25, False),
    ],
)
def test_small_curvature_gives_the_right_slope_or_an_error_from_qpth(rows, size, slope, qpth_can):
    def actual(solver):
        G = rows(t := torch.ones((), dtype=torch.float64, requires_grad=True), size)
        return torch.autograd.grad(simplex_qp(G @ G.T, solver=solver)[-1], t)[0].item()

    assert actual("auto") == pytest.approx(slope, rel=1e-4)
    if qpth_can:
        assert actual("qpth") == pytest.approx(slope, rel=1e-4)
    else:
        with pytest.raises(RuntimeError, match='solver="auto"'):
            actual("qpth")


def test_derivatives_of_higher_order_match_a_closed_form():
    def weight(t, solver="auto"):
        return simplex_qp(torch.stack([t * t, 4 + 0 * t]).diag(), solver=solver)[0]

    t = torch.tensor(1.0, dtype=torch.float64)
    third = jacrev(jacrev(jacrev(lambda t: 4 / (t * t + 4))))(t)
    assert hessian(weight, t).item() == pytest.approx(-0.064)
    assert hessian(weight, t, vectorize=True).item() == pytest.approx(-0.064)
    for a, b, c in itertools.product((jacfwd, jacrev), repeat=3):
        torch.testing.assert_close(a(b(c(weight)))(t), third)


def test_gradcheck_in_every_mode_with_a_q_that_is_not_symmetric():
    Q, p, *_ = stacked(["generic"])
    skew = torch.randn_like(Q)
    inputs = (Q + skew - skew.mT).requires_grad_(), p.requires_grad_()
    assert torch.autograd.gradcheck(
        simplex_qp, inputs, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(simplex_qp, inputs, check_fwd_over_rev=True)


def test_vmap_equals_a_batch_whichever_dimension_it_maps():
    Q, p, *_ = stacked(["generic", "projection"])
    torch.testing.assert_close(vmap(simplex_qp, (2, 1))(Q.movedim(0, 2), p.T), simplex_qp(Q, p))
    table = vmap(vmap(simplex_qp, (None, 0)), (0, None))(Q, p)
    torch.testing.assert_close(table, simplex_qp(Q[:, None], p))
    each = vmap(torch.func.grad(lambda p, Q: simplex_qp(Q, p)[0]))(p, Q)
    torch.testing.assert_close(each, jacobian(lambda p: simplex_qp(Q, p)[:, 0].sum(), p))


@pytest.mark.parametrize("rows", [[[1, 0], [1, 0], [0, 2]], [[0, 0]] * 3, [[1], [-1], [2], [-3]]])
def test_where_theta_is_not_unique_the_derivative_is_the_pseudo_inverses(rows):
    G = torch.tensor(rows, dtype=torch.float64)
    Q, p = (G @ G.T).expand(6, -1, -1), torch.zeros(6, len(G), dtype=torch.float64)
    free = (simplex_qp(Q, p)[0] > 0).double()
    assert free.sum() > torch.linalg.matrix_rank(G[free > 0] - G[free > 0][0]) + 1
    projector = free.diag() - free.outer(free) / free.sum()
    expected = -torch.linalg.pinv(projector @ Q[0] @ projector, atol=1e-9)
    torch.testing.assert_close(jacobian(partial(simplex_qp, Q), p)[0, :, 0], expected)
    with pytest.raises(RuntimeError, match=r'singular.*solver="auto"'):
        jacobian(partial(simplex_qp, Q, solver="qpth"), p)


@solvers
@pytest.mark.parametrize("z", [[1.0, 0.0], [0.5, 0.5, 0.0], [1.0, 0.0, 0.0]])
def test_on_a_kink_the_zeros_of_theta_stay_zero(solver, z):
    def project(z):
        return simplex_qp(torch.eye(len(z)).double(), -z, solver)

    z = torch.tensor(z, dtype=torch.float64)
    free = (project(z) > 0).double()
    torch.testing.assert_close(jacobian(project, z), free.diag() - free.outer(free) / free.sum())


@solvers
def test_an_empty_batch_stays_in_the_graph(solver):
    G = torch.randn(4, 3, 5, requires_grad=True)
    kept = G[torch.zeros(4, dtype=torch.bool)]
    simplex_qp(kept @ kept.mT, solver=solver)[:, 0].sum().backward()
    assert torch.equal(G.grad, torch.zeros_like(G))


def in_forward_mode(function, p):
    with forward_ad.dual_level():
        return function(forward_ad.make_dual(p, p))


@pytest.mark.parametrize(
    "call",
    [hessian, in_forward_mode, lambda f, p: jacrev(f)(p), lambda f, p: vmap(f)(p[None])],
    ids=["hessian", "forward mode", "jacrev", "vmap"],
)
def test_what_qpth_cannot_do_names_the_solver_that_can(call):
    with pytest.raises(RuntimeError, match=r'simplex_qp.*solver="auto"'):
        call(lambda p: simplex_qp(torch.eye(3), p, "qpth")[0], torch.tensor([0.1, 0.2, 0.0]))


def test_gradients_need_no_qpth(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpth.qp", None)
    actual = jacobian(partial(simplex_qp, torch.eye(2)), torch.zeros(2))
    assert actual.flatten().tolist() == pytest.approx([-0.5, 0.5, 0.5, -0.5])
