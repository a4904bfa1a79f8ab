import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.optim.toys import Net, losses
from torchmoo._autodiff.graph import TaskGraph
from torchmoo._autodiff.losses import read_losses
from torchmoo._autodiff.ranks import Ranks
from torchmoo._autodiff.space import Space
from torchmoo._autodiff.stored import reused_rows


def stored(given_losses, params, spare):
    space = Space(params, Ranks(None))
    graph = TaskGraph(read_losses(given_losses), space, keep=False, loss_scale=1.0)
    rows = reused_rows(spare, space, graph.tasks, graph.reach)
    rows.fill(graph, graph.tasks, last=True)
    return rows


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 1, 7, 4096, 150_000, 270_001]), st.integers(1, 15)),
        max_size=4,
    )
)
def test_products_equal_those_of_the_dense_matrix(blocks):
    sizes, users = zip((3, 15), *blocks, strict=True)
    params = [torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in sizes]
    G = torch.randn(4, sum(sizes), dtype=torch.float64)
    actual = [0] * 4
    for param, bits, block in zip(params, users, G.split(sizes, 1), strict=True):
        for task in range(4):
            if bits >> task & 1:
                actual[task] = actual[task] + block[task].clone() @ param
            else:
                block[task] = 0
    rows = stored(actual, params, [])

    u, S, theta = (torch.rand(n, dtype=torch.float64) for n in (sum(sizes), sum(sizes), 4))
    numbers = {index: 1.0 + index % 2 for index in range(len(sizes))}
    spread = torch.tensor(list(numbers.values())).repeat_interleave(torch.tensor(sizes))

    def entries(indices):
        return torch.cat([S.split(sizes)[index] for index in indices])

    for given_sizes, diagonal in ((entries, S), (numbers, spread)):
        products = rows.products(dict(enumerate(u.split(sizes))), given_sizes)
        np.testing.assert_allclose(products.norms, G.norm(dim=1))
        np.testing.assert_allclose(products.rates, G @ u)
        np.testing.assert_allclose(products.gram, G * diagonal @ G.T)
    np.testing.assert_allclose(products.plain_gram, G @ G.T)
    combined = rows.combine(theta.tolist())
    torch.testing.assert_close(torch.cat([combined[i] for i in range(len(sizes))]), theta @ G)


@pytest.mark.parametrize("size", [1, 1e25])
def test_a_metric_is_applied_in_chunks_also_where_squares_overflow(size):
    param, (G, S) = torch.zeros(700_001, requires_grad=True), torch.rand(2, 3, 700_001)
    G = size * G
    gram = stored(G @ param, [param], []).products({}, lambda indices: S[0]).gram
    np.testing.assert_allclose(gram, G.double() * S[0] @ G.double().T, rtol=1e-5)


@pytest.mark.parametrize("form", [list, torch.stack])
def test_heads_are_stored_once_in_a_buffer_that_is_kept(form):
    model, spare = Net(10), []
    addresses = set()
    for seed in range(3):
        rows = stored(form(losses(model, seed)), list(model.parameters()), spare)
        (flat,) = rows.buffers
        assert len(flat) == 10 * (4 * 6 + 6) + 10 * (6 + 1)
        addresses.add(flat)
        spare.append(rows)
    assert len({flat.data_ptr() for flat in addresses}) == 1
