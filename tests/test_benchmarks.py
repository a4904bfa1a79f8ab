"""The benchmarks' own machinery. Their figures are never tested: they depend on the machine."""

import math

import pytest
import torch

from examples.benchmarks import reporting, solver_speed, training
from tests.optim.toys import Net, flat_grad, jacobian, losses


def test_finished_runs_are_kept_and_interrupted_ones_are_not(tmp_path):
    def interrupted(lr):
        raise KeyboardInterrupt

    reporting.Results(tmp_path).get(lambda lr: {"score": 2 * lr}, lr=1)
    with pytest.raises(KeyboardInterrupt):
        reporting.Results(tmp_path).get(interrupted, lr=2)
    resumed = reporting.Results(tmp_path)
    assert resumed.get(interrupted, lr=1) == {"score": 2}
    assert resumed.get(lambda lr: {"score": 2 * lr}, lr=2) == {"score": 4}


@pytest.mark.parametrize("best", [1e-5, 3e-3, 1e-2, 3.0])
def test_tuning_walks_to_the_best_learning_rate(best):
    assert training.tune(lambda lr: -abs(math.log(lr / best)), start=1e-2) == best


def test_the_equal_weights_baseline_averages_unit_gradients():
    model = Net(3)
    G = jacobian(model, losses(model, 0))
    training.EqualAdamAccG(model.parameters()).backward(losses(model, 0))
    torch.testing.assert_close(flat_grad(model), (G / G.norm(dim=1, keepdim=True)).mean(0))


def test_peak_memory_counts_what_is_alive_together():
    def job():
        for _ in range(3):
            torch.cat([torch.ones(250_000), torch.ones(250_000)])

    assert reporting.peak_megabytes(job) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("problem", [example[0] for example in solver_speed.EXAMPLES], ids="12")
def test_zfista_is_given_the_same_problem(problem):
    (values, gradients), x = solver_speed.in_numpy(problem), problem.starts(1)[0]
    torch.testing.assert_close(torch.tensor(values(x.numpy())), problem(x))
    torch.testing.assert_close(torch.tensor(gradients(x.numpy())), torch.func.jacrev(problem)(x))
