"""Goals are measured where they share parameters. Linear losses give closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmoo
from examples.benchmarks import suite
from tests.balance.loops import Loop, both, loop
from tests.optim.toys import saved_and_loaded
from torchmoo._balance.sharing import blocks_of, parts_of, shared_blocks, shared_square, square_of
from torchmoo._basics.tensors import to_host

pytestmark = pytest.mark.filterwarnings("error:torchmoo")
IN_TRUNK, IN_HEAD = (1.0, 4.0), (10.0, 0.5)  # the lengths of each goal's gradient


def offset(seed, noise):
    """Negative, so that the exponent is 0 and c ∝ 1/n."""
    return -9 - noise * math.sin(2.4 * seed)


def model_with(heads):
    own = {
        "one layer": [torch.zeros(2, 3)],
        "separate": [torch.zeros(1, 3), torch.zeros(1, 3)],
        "many rows": [torch.zeros(2048, 3)],
    }[heads]
    return nn.ParameterList([torch.zeros(4), *own]).double()


def linear(model, seed, noise=1.0, in_trunk=IN_TRUNK):
    trunk, *own = model
    heads = own if len(own) == 2 else own[0].chunk(2)
    return [
        a * trunk.sum() / 2 + b * head.sum() / math.sqrt(head.numel()) + offset(seed, noise)
        for a, b, head in zip(in_trunk, IN_HEAD, heads, strict=True)
    ]


def ratio(run):
    first, second = run.coefficients()
    return first / second


@both
@pytest.mark.parametrize("heads", ["one layer", "separate", "many rows"])
def test_the_first_probes_balance_the_trunk_and_keep_the_gradients_length(kind, heads):
    run = loop(kind, model_with(heads), 1e-12).train(6, linear)
    assert ratio(run) == pytest.approx(IN_TRUNK[1] / IN_TRUNK[0])
    whole = list(map(math.hypot, IN_TRUNK, IN_HEAD))
    weighted = (c * n for c, n in zip(run.coefficients(), whole, strict=True))
    assert math.hypot(*weighted) == pytest.approx(math.hypot(*whole))
    assert [row.share for row in run.balancer.report().rows.values()] == pytest.approx([0.5] * 2)


@both
@pytest.mark.parametrize(("noise", "in_trunk"), [(0, IN_TRUNK), (1e-5, IN_TRUNK), (1, (0, 0))])
def test_the_whole_gradient_counts_if_it_is_exact_or_nothing_is_shared(kind, noise, in_trunk):
    run = loop(kind, model_with("one layer"), 1e-12)
    run.train(80, lambda *given: linear(*given, noise, in_trunk))
    first, second = map(math.hypot, in_trunk, IN_HEAD)
    assert ratio(run) == pytest.approx(second / first)


@both
def test_sharing_next_to_nothing_gives_no_extreme_coefficient(kind):
    run = loop(kind, model_with("separate"), 1e-12)
    run.train(80, lambda *given: linear(*given, in_trunk=(1e-9, 4)))
    assert ratio(run) < 40 * 4 / IN_HEAD[0]


@both
def test_a_goal_that_withdraws_from_the_trunk_is_not_pushed_back(kind):
    def losses(model, seed):
        return linear(model, seed, in_trunk=(1.0 if seed < 5 else 0.05, 4.0))

    run = loop(kind, model_with("one layer"), 1e-12).train(1200, losses)
    assert ratio(run) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_large_embedding_is_shared_though_two_batches_have_no_row_in_common(sparse):
    model = nn.ModuleList([nn.Embedding(200_000, 1, sparse=sparse), nn.Linear(1, 2)])
    rows = torch.randperm(200_000).view(-1, 400)

    def losses(net, seed):
        shared, own = net[0](rows[seed]).sum() / 20, net[1].bias
        parts = zip(IN_TRUNK, IN_HEAD, own, strict=True)
        return [a * shared + b * head + 9 * offset(seed, 1) for a, b, head in parts]

    optimizer = torch.optim.SGD(model.parameters(), 1e-12)
    run = Loop(model, optimizer, torchmoo.Balancer(optimizer, goals="all")).train(200, losses)
    assert ratio(run) == pytest.approx(4, rel=0.1)
    assert len(optimizer.state_dict()["param_groups"][0]["torchmoo"]) < 5000


@both
@pytest.mark.parametrize("at", [2, 3, 30])
def test_a_resume_knows_what_is_shared(kind, at):
    run, resumed = (loop(kind, model_with("many rows")) for _ in range(2))
    run.train(at, linear)
    weights, state = saved_and_loaded((run.model.state_dict(), run.optimizer.state_dict()))
    resumed.model.load_state_dict(weights), resumed.optimizer.load_state_dict(state)
    later = range(at, 100)
    assert resumed.train(later, linear).snapshot() == run.train(later, linear).snapshot()


@given(st.integers(1, 700), st.sampled_from([(), (3,), (2, 2)]), st.integers(0, 2**31))
def test_the_parts_add_up_to_the_norm_and_equal_gradients_share_everything(rows, rest, seed):
    generator = torch.Generator().manual_seed(seed)
    gradient = torch.randn(rows, *rest, generator=generator, dtype=torch.float64)
    gradient[1:][torch.rand(rows - 1, generator=generator) < 0.7] = 0
    blocks = blocks_of([gradient], {0: gradient}, 1)
    parts = parts_of(blocks, to_host([block.norms for block in blocks]))
    assert square_of(parts) == pytest.approx(gradient.square().sum().item())
    assert shared_square(parts, shared_blocks([parts, parts])) == pytest.approx(square_of(parts))
    assert shared_square(parts, shared_blocks([parts])) == 0


def test_a_rating_is_learnt_beside_retrieval_on_shared_embeddings():
    """Its RMSE is 0.5 at best, and about 1 if only the head learns."""
    assert suite.run(suite.WORKLOADS, "Recommender", "Balancer, goals", 0.03, 7)["error"] < 0.62
