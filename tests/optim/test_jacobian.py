"""G is stored only where a task depends on a parameter, and acts as the dense matrix."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmoo
from examples.benchmarks.reporting import peak_megabytes


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 1, 7, 4096, 150_000, 270_001]), st.integers(1, 15)),
        max_size=4,
    ),
    st.booleans(),
)
def test_its_products_equal_those_of_the_dense_matrix(blocks, vectorize):
    sizes, users = zip((3, 15), *blocks, strict=True)
    params = [torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in sizes]
    G = torch.randn(4, sum(sizes), dtype=torch.float64)
    losses = [0] * 4
    for param, bits, block in zip(params, users, G.split(sizes, 1), strict=True):
        for task in range(4):
            if bits >> task & 1:
                losses[task] = losses[task] + block[task].clone() @ param
            else:
                block[task] = 0
    rates = torch.tensor([1.0 / (1 + index % 2) for index in range(len(sizes))])
    groups = [{"params": [p], "lr": lr} for p, lr in zip(params, rates.tolist(), strict=True)]
    theta = torch.rand(4, dtype=torch.float64)
    seen = []

    optimizer = torchmoo.AccG(
        groups, weighting=lambda gram: seen.append(gram) or theta, vectorize=vectorize
    )
    optimizer.step(lambda: losses)
    np.testing.assert_allclose(seen[0], G * rates.repeat_interleave(torch.tensor(sizes)) @ G.T)
    norms = [optimizer.stats()[f"grad_norm/{task}"] for task in range(4)]
    np.testing.assert_allclose(norms, G.norm(dim=1))
    torch.testing.assert_close(torch.cat([param.grad for param in params]), theta @ G)


@pytest.mark.parametrize("form", [list, torch.stack])
def test_a_head_is_stored_once_and_not_for_every_task(form):
    trunk = nn.Linear(4, 8)
    heads = nn.ModuleList(nn.Linear(8, 5000) for _ in range(20))
    optimizer = torchmoo.AccG([*trunk.parameters(), *heads.parameters()])

    def backward():
        features = trunk(torch.randn(2, 4))
        optimizer.backward(form([head(features).square().mean() for head in heads]))

    size = sum(param.nbytes for param in heads.parameters()) / 1e6
    assert 2 * size < peak_megabytes(backward) < 4 * size  # G and .grad. A dense G would take 20.
