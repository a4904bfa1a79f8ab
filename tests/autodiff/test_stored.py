import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.optim.toys import Net, losses
from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.losses import read_losses
from torchmoo._autodiff.stored import StoredJacobian, Workspace


def stored(given_losses, params, workspace):
    graph = TaskGraph(read_losses(given_losses), params, keep=False)
    jacobian = StoredJacobian(params, graph.reach, len(given_losses), workspace)
    jacobian.fill(graph)
    return jacobian


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 7, 4096, 40_001]), st.integers(1, 15)), max_size=4)
)
def test_products_equal_those_of_the_dense_matrix(blocks):
    sizes, users = zip((3, 15), *blocks, strict=True)
    params = [torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in sizes]
    G = torch.randn(4, sum(sizes), dtype=torch.float64)
    found = [0] * 4
    for param, bits, block in zip(params, users, G.split(sizes, 1), strict=True):
        for task in range(4):
            if bits >> task & 1:
                found[task] = found[task] + block[task].clone() @ param
            else:
                block[task] = 0
    jacobian = stored(found, params, Workspace())

    u, S, theta = (torch.rand(n, dtype=torch.float64) for n in (sum(sizes), sum(sizes), 4))
    everything, combined = range(len(sizes)), jacobian.combine(theta)
    torch.testing.assert_close(jacobian.norms(), G.norm(dim=1))
    torch.testing.assert_close(jacobian.rates(dict(enumerate(u.split(sizes)))), G @ u)
    first, rest = jacobian.gram([0]), jacobian.gram(everything[1:])
    torch.testing.assert_close(first, G[:, :3] @ G[:, :3].T)
    torch.testing.assert_close(first + rest, G @ G.T)
    torch.testing.assert_close(jacobian.weighted_gram(dict(enumerate(S.split(sizes)))), G * S @ G.T)
    torch.testing.assert_close(torch.cat([combined[i] for i in everything]), theta @ G)


def test_a_metric_is_applied_in_chunks():
    param, (G, S) = torch.zeros(700_001, requires_grad=True), torch.rand(2, 3, 700_001)
    gram = stored(G @ param, [param], Workspace()).weighted_gram({0: S[0]})
    torch.testing.assert_close(gram, G.double() * S[0] @ G.double().T, rtol=1e-5, atol=0)


@pytest.mark.parametrize("form", [list, torch.stack])
def test_heads_are_stored_once_in_a_buffer_that_is_kept(form):
    model, workspace = Net(10), Workspace()
    addresses = set()
    for seed in range(3):
        jacobian = stored(form(losses(model, seed)), list(model.parameters()), workspace)
        (flat,) = jacobian._flats
        assert len(flat) == 10 * (4 * 6 + 6) + 10 * (6 + 1)
        addresses.add(flat)
        jacobian.release()
    assert len({flat.data_ptr() for flat in addresses}) == 1
