"""The example for DeepXDE, in a process of its own, since DeepXDE changes torch's defaults."""

import sys

import balancer_deepxde as example
import pytest
import torch

import torchmoo
from tests.optim.toys import assert_same


def compiled(seed):
    model = example.make_model(seed)
    model.compile("adam", lr=1e-3, verbose=0)
    return model


if __name__ == "__main__":
    model, twin = compiled(0), compiled(0)
    example.balance(model)
    model.train(iterations=10, verbose=0)
    resumed = compiled(0)
    example.balance(resumed)
    resumed.restore(model.save(f"{sys.argv[1]}/model"))
    resumed.train(iterations=10, verbose=0)

    balancer = torchmoo.Balancer(
        optimizer := torch.optim.Adam(twin.net.parameters(), 1e-3), goals="all"
    )
    for _ in range(20):
        optimizer.zero_grad()
        balancer.combine(twin.outputs_losses_train(*twin.data.train_next_batch())[1]).backward()
        optimizer.step()
    assert_same(resumed.net, twin.net, 1e-6)

    after_adam, after_lbfgs, weights = example.solve(twin, 500, balanced=True)
    assert after_lbfgs < after_adam
    assert twin.loss_weights == weights != pytest.approx([1, 1, 1])
