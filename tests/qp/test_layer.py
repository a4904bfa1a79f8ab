"""`simplex_qp` as a layer: masks, a Q that is shared, and large batches."""

import tracemalloc
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import jacfwd, jacrev

from examples.benchmarks.reporting import peak_megabytes
from torchmoo import NotFiniteError, simplex_qp

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script")
solvers = pytest.mark.parametrize("solver", ["auto", "qpth"])


def gram(*shape):
    G = torch.randn(*shape, shape[-1] + 2, dtype=torch.float64)
    return G @ G.mT


KINDS = {
    "dense": gram,
    "diagonal": lambda m: (torch.rand(m, dtype=torch.float64) + 0.1).diag(),
    "linear": lambda m: torch.zeros(m, m, dtype=torch.float64),
}


@solvers
@given(
    st.sampled_from(list(KINDS)),
    st.lists(st.booleans(), min_size=1, max_size=6).filter(any),
    st.sampled_from([1e-20, 1, 1e20]),
    st.sampled_from([0, 1e6]),
)
def test_masking_entries_equals_leaving_them_out(solver, kind, is_open, scale, offset):
    torch.manual_seed(len(is_open))
    is_open, tasks = torch.tensor(is_open), len(is_open)
    Q = (scale * KINDS[kind](tasks)).requires_grad_()
    p = (scale * (offset + torch.randn(3, tasks, dtype=torch.float64))).requires_grad_()
    actual = simplex_qp(Q, p + torch.where(is_open, 0, torch.inf), solver)
    expected = simplex_qp(Q[is_open][:, is_open], p[:, is_open])
    assert not actual[:, ~is_open].any()
    torch.testing.assert_close(actual[:, is_open], expected)
    ours, theirs = (torch.autograd.grad(t.square().sum(), (Q, p)) for t in (actual, expected))
    assert not ours[1][:, ~is_open].any()
    torch.testing.assert_close([scale * g for g in ours], [scale * g for g in theirs])


@solvers
def test_a_row_with_every_entry_masked_is_refused(solver):
    p = torch.zeros(4, 3).index_fill(0, torch.tensor([2]), torch.inf)
    with pytest.raises(NotFiniteError, match="masked, in 1 of 4 rows"):
        simplex_qp(torch.eye(3), p, solver)


@solvers
@pytest.mark.parametrize("own", [(), (3,), (2, 1, 1), (1, 4, 1), (2, 1, 3), (2, 4, 3)])
@pytest.mark.parametrize("piece", [20, 100, 10**6])
def test_sharing_q_and_solving_in_pieces_change_nothing(solver, own, piece, monkeypatch):
    Q, p = gram(*own, 5).requires_grad_(), torch.randn(2, 4, 3, 5).double().requires_grad_()
    pairs = zip(Q.expand(2, 4, 3, 5, 5).flatten(0, 2), p.flatten(0, 2), strict=True)
    expected = torch.stack([simplex_qp(*pair) for pair in pairs]).view(p.shape)
    monkeypatch.setattr("torchmoo._qp.layout._PIECE", piece)
    actual, incoming = simplex_qp(Q, p, solver), torch.randn_like(p)
    torch.testing.assert_close(actual, expected)
    gradients = (torch.autograd.grad(theta, (Q, p), incoming) for theta in (actual, expected))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("kind", ["dense", "diagonal"])
def test_derivatives_by_a_shared_q_pass_gradcheck_to_second_order(kind):
    inputs = KINDS[kind](4).requires_grad_(), (0.3 * torch.randn(3, 4).double()).requires_grad_()
    options = {"check_forward_ad": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(simplex_qp, inputs, **options)
    assert torch.autograd.gradgradcheck(simplex_qp, inputs, check_fwd_over_rev=True)
    torch.testing.assert_close(jacfwd(simplex_qp)(*inputs), jacrev(simplex_qp)(*inputs))


@given(st.lists(st.tuples(st.integers(-30, 30), st.floats(-2, 2)), min_size=1, max_size=6))
def test_a_diagonal_of_any_spread_equals_exact_arithmetic(entries):
    diagonal, costs = [10.0**power for power, _ in entries], [cost for _, cost in entries]
    pairs = sorted((Fraction(c), 1 / Fraction(d)) for c, d in zip(costs, diagonal, strict=True))
    level = min(
        (1 + sum(c * w for c, w in pairs[:k])) / sum(w for _, w in pairs[:k])
        for k in range(1, len(pairs) + 1)
    )
    expected = [max(level - Fraction(c), 0) / Fraction(d) for c, d in zip(costs, diagonal)]  # noqa: B905
    Q, p = (torch.tensor(part, dtype=torch.float64) for part in (diagonal, costs))
    assert simplex_qp(Q.diag(), p).tolist() == pytest.approx(list(map(float, expected)), abs=1e-12)


def test_the_gradient_beside_a_tiny_curvature_keeps_its_digits():
    Q, p = torch.tensor([[1.0, 1e-30], [0.0, 0.5]], dtype=torch.float64)
    actual = jacrev(simplex_qp, 1)(Q.diag(), p)
    assert actual.flatten().tolist() == pytest.approx([-1, 1, 1, -1])


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.eye(200),
        lambda: torch.eye(200).requires_grad_(),
        lambda: torch.eye(200).expand(400, -1, -1),
        lambda: (torch.eye(200) + 0.1).requires_grad_(),
    ],
    ids=["diagonal", "trained", "expanded", "dense"],
)
def test_a_shared_q_is_not_copied_for_each_row(make):
    Q, scores = make(), torch.randn(400, 200, requires_grad=True)
    tracemalloc.start()
    by_torch = peak_megabytes(lambda: simplex_qp(Q, -scores).square().sum().backward())
    by_numpy = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    assert by_torch + by_numpy < 64  # one copy for each row takes 128


@solvers
@pytest.mark.parametrize("kind", ["dense", "diagonal"])
@pytest.mark.parametrize("cost", [torch.inf, 1e3], ids=["masked", "without weight"])
def test_an_infinite_slope_at_a_zero_spoils_no_gradient(solver, kind, cost):
    Q = (KINDS[kind](3) + 9 * torch.eye(3)).requires_grad_()
    p = torch.tensor([0.0, 0.2, cost], dtype=torch.float64, requires_grad=True)
    whole, without = simplex_qp(Q, p, solver), simplex_qp(Q[:2, :2], p[:2])
    actual, expected = (
        torch.autograd.grad(torch.special.entr(theta).sum(), (Q, p)) for theta in (whole, without)
    )
    assert expected[1].any()
    torch.testing.assert_close(actual, expected)
