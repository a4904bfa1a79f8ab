"""`weighting=`: the user's rule in the QP's place."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from torchjd import aggregation

import torchmoo
from tests import oracle
from tests.optim.toys import (
    Net,
    assert_same,
    batch,
    errors,
    flat_grad,
    jacobian,
    losses,
    path,
    saved_and_loaded,
    snapshot,
    train,
    twins,
)

both = pytest.mark.parametrize("normalize", ["auto", "gradient"])


@pytest.mark.parametrize("name", ["UPGrad", "CAGrad", "MGDA", "IMTLG", "AlignedMTL", "Mean"])
@pytest.mark.parametrize("way", ["backward", "combine"])
@pytest.mark.parametrize("lr", [0.05, 1e-7])
def test_without_momentum_torchjds_weightings_give_its_own_steps(name, way, lr):
    arguments = [0.5] if name == "CAGrad" else []
    weighting = getattr(aggregation, f"{name}Weighting")(*arguments)
    model = Net(3)
    optimizer = torchmoo.AccG(model.parameters(), lr, max_momentum=0, weighting=weighting)
    for seed in range(3):
        expected = getattr(aggregation, name)(*arguments)(jacobian(model, losses(model, seed)))
        train(model, optimizer, [seed], way=way)
        torch.testing.assert_close(flat_grad(model), expected, atol=1e-5, rtol=0)


def test_fixed_weights_give_nesterovs_method_on_their_sum():
    problem, weights = oracle.Quadratics(), np.array([0.2, 0.3, 1.5])
    actual, _ = path(torchmoo.AccG, problem, 30, 0.05, weighting=lambda gram: weights)
    expected = [problem.x0, problem.x0]
    for k in range(1, 31):
        y = expected[-1] + (k - 1) / (k + 2) * (expected[-1] - expected[-2])
        expected.append(y - 0.05 * weights @ problem.gradients(y))
    np.testing.assert_allclose(actual, expected[1:], atol=1e-10, rtol=0)


def test_it_sees_the_rescaled_rows_that_take_part_in_the_optimizers_metric():
    x, y = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    seen = []
    optimizer = torchmoo.AccG(
        [{"params": [x]}, {"params": [y], "lr": 0.05}],
        lr=0.1,
        normalize="gradient",
        preference={"c": 2},
        weighting=lambda gram: seen.append(gram) or [1, 1],
    )
    optimizer.backward({"c": 7 * y, "b": None, "a": 3 * x + 4 * y, "d": 0 * x})
    np.testing.assert_allclose(seen[0], [[0.36 + 0.32, 0.4], [0.4, 0.5]])
    assert (x.grad.item(), y.grad.item()) == pytest.approx((0.3, 0.4 + 1))


@both
def test_accumulation_a_scaler_and_a_resume_change_nothing(normalize):
    make = partial(torchmoo.AccG, normalize=normalize)
    weighting = aggregation.UPGradWeighting()
    (model, optimizer), (twin, other) = twins(make, Net(3), weighting=weighting)
    scaler = torch.amp.GradScaler("cpu")
    for seed in range(4):
        for x, y in zip(*(part.chunk(2) for part in batch(seed, 3)), strict=True):
            optimizer.backward([loss / 2 for loss in errors(model, x, y)], scaler=scaler)
        scaler.step(optimizer)
        scaler.update()
        saved, optimizer = optimizer.state_dict(), make(model.parameters(), weighting=weighting)
        optimizer.load_state_dict(saved_and_loaded(saved))
    twin, other = copy.deepcopy((twin, other))
    assert_same(model, train(twin, other, 4), 1e-8)


@both
@pytest.mark.parametrize("way", ["backward", "combine"])
@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (torch.ones(3), r"shape \(2,\).*shape \(3,\)"),
        (torch.ones(2, 1), "shape"),
        (None, "shape"),
        (torch.tensor([1, torch.nan]), "not finite"),
        (["a", "b"], "numbers"),
    ],
)
def test_bad_weights_are_named_and_change_nothing(normalize, way, returned, message):
    model = Net()
    optimizer = torchmoo.AccG(
        model.parameters(), normalize=normalize, weighting=lambda gram: returned
    )
    before = snapshot(model, optimizer)
    with pytest.raises((ValueError, TypeError), match=f"weighting.*{message}"):
        train(model, optimizer, 1, way=way)
    assert snapshot(model, optimizer) == before


def test_what_it_cannot_go_with_is_refused():
    make = torchmoo.AccG
    params = list(Net().parameters())
    with pytest.raises(TypeError, match="callable"):
        make(params, weighting="upgrad")
    with pytest.raises(TypeError, match="callable"):
        make(params, weighting=aggregation.UPGradWeighting)
    for on_the_jacobian in (aggregation.UPGrad(), aggregation.Mean(), aggregation.MGDA().weighting):
        with pytest.raises(TypeError, match=r"expects the Jacobian.*UPGradWeighting"):
            make(params, weighting=on_the_jacobian)
    with pytest.raises(ValueError, match="no effect"):
        make(params, weighting=torch.diagonal, solver="qpth")
    with pytest.raises(ValueError, match="weighting is not an option"):
        make([{"params": params, "weighting": torch.diagonal}])


def test_it_may_use_autograd_and_is_missed_after_a_resume():
    def one_descent_step(gram):
        weights = torch.full([2], 0.5, dtype=gram.dtype, requires_grad=True)
        return weights - torch.autograd.grad(weights @ gram @ weights, weights)[0] / 8

    x = torch.zeros(2, requires_grad=True)
    optimizer = torchmoo.AccG([x], 0.1, weighting=one_descent_step)
    optimizer.step(lambda: [x[0], 2 * x[1]])
    assert x.grad.tolist() == pytest.approx([0.375, 0])
    with pytest.warns(UserWarning, match="Pass weighting= again"):
        torchmoo.AccG([x], 0.1).load_state_dict(optimizer.state_dict())
