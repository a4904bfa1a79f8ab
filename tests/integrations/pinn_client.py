"""`Balance` in DeepXDE, in a process of its own, since DeepXDE changes torch's defaults."""

import contextlib
import io
import sys

import balancer_deepxde as example
import numpy as np
import pytest
import torch
from balancer_deepxde import Balance, dde

import torchmoo
from examples.benchmarks import in_deepxde
from tests.optim.toys import assert_same, flat


def compiled(regularizer=None, **options):
    dde.config.set_random_seed(0)
    model = example.make_model()
    model.net.regularizer = regularizer
    model.compile("adam", lr=1e-3, verbose=0, **options)
    return model


def train(model, steps, **settings):
    model.train(iterations=steps, callbacks=[balance := Balance(**settings)], verbose=0)
    return balance


def losses(model):
    return model.outputs_losses_train(*model.data.train_next_batch())[1]


def printed(call):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        call()
    return text.getvalue()


def equals_a_plain_loop_across_calls_and_a_checkpoint(folder):
    model, resumed, twin = compiled(), compiled(), compiled()
    train(model, 10), train(model, 10)
    resumed.restore(model.save(f"{folder}/model"))
    train(resumed, 20)
    optimizer = torch.optim.Adam(twin.net.parameters(), 1e-3)
    balancer = torchmoo.Balancer(optimizer, goals="all")
    for _ in range(40):
        optimizer.zero_grad()
        balancer.combine(losses(twin)).backward()
        optimizer.step()
    assert_same(resumed.net, twin.net, 1e-6)
    assert resumed.losshistory.coefficients[20] == pytest.approx(
        list(balancer.report().weights.values())
    )


def keeps_mixed_precision_and_a_decay():
    ends = []
    for mixed, balanced in ((True, True), (True, False), (False, False)):
        dde.config.mixed = mixed
        model = compiled(decay=("step", 2, 0.5))
        model.train(iterations=5, callbacks=[Balance(goals=[])] * balanced, verbose=0)
        ends.append(flat(model.net))
    assert (ends[0] - ends[1]).norm() < 0.01 * (ends[0] - ends[2]).norm()


def a_regulariser_is_no_goal_and_needs_no_entry():
    model = compiled(("l1", 1e-4))
    balance = train(model, 10, limits=[None, None, 1e-3], preference=[1, 2, 1])
    report = balance.balancer.report()
    assert [row.role for row in report.rows.values()] == [
        "goal",
        "goal",
        "limit 0.001",
        "kept weight",
    ]
    assert report.weights[3] == report.weights[0] != 1
    balance.balancer.preference = [1, 3, 1, 1]
    model.train(iterations=1, callbacks=[balance], verbose=0)
    assert balance.balancer.preference == (1, 3, 1, 1)


def hands_over_with_the_users_own_weights(name, again):
    own = [0.01, 1, 5]
    model, seen = compiled(loss_weights=own), []
    actual = np.array(list(train(model, 10).balancer.report().weights.values())) * own
    assert "gets the weights" in printed(
        lambda: model.compile(name, loss_weights=own if again else None)
    )
    model.opt.step = lambda closure: seen.append(closure().item())
    model.train_step(*model.data.train_next_batch())
    model.loss_weights = None
    expected = actual @ losses(model).detach().numpy() / (actual / own).min()
    assert seen == [pytest.approx(expected, rel=1e-4)]


def lbfgs_keeps_a_limit_whose_multiplier_is_zero():
    """The limit is on the loss as Adam saw it, which had a weight of 4."""
    dde.config.set_random_seed(0)
    line = dde.geometry.Interval(-1, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: 0, lambda x, on_boundary: on_boundary)
    data = dde.data.PDE(line, lambda x, u: u - 3, ends, 16, 2)  # it pulls the ends to 3
    model = dde.Model(data, dde.nn.FNN([1, 1], "tanh", "zeros"))
    model.compile("adam", lr=1e-3, loss_weights=[1, 4], verbose=0)
    assert train(model, 5, limits=[None, 4]).balancer.report().weights[1] == 0
    dde.optimizers.set_LBFGS_options(maxiter=50)
    model.compile("L-BFGS", verbose=0)
    model.train(verbose=0)
    assert model.train_state.loss_train == pytest.approx([4, 1], rel=0.02)


def without_a_hand_over_lbfgs_is_refused():
    train(model := compiled(), 5, hand_over=False)
    assert "gets the weights" not in printed(lambda: model.compile("L-BFGS"))
    with pytest.raises(ValueError, match="Train with Adam and Balance first"):
        train(model, 5)


if __name__ == "__main__":
    equals_a_plain_loop_across_calls_and_a_checkpoint(sys.argv[1])
    keeps_mixed_precision_and_a_decay()
    a_regulariser_is_no_goal_and_needs_no_entry()
    for case in (("L-BFGS", False), ("L-BFGS", True), ("NNCG", False)):
        hands_over_with_the_users_own_weights(*case)
    lbfgs_keeps_a_limit_whose_multiplier_is_zero()
    without_a_hand_over_lbfgs_is_refused()
    text = printed(lambda: example.main(["--steps", "20"]))
    assert all(word in text for word in ("coefficients", "Loss weighting after", "L-BFGS gets"))
    table = printed(lambda: in_deepxde.main(f"--steps 5 --seeds 1 --out {sys.argv[1]}".split()))
    assert table.count(" (") >= 6 * len(in_deepxde.PROBLEMS)
