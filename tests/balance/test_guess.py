"""Without `goals`: scripted losses, whose gradients have the lengths 1, `slope`, `slope`², ..."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.balance.loops import both, loop

pytestmark = pytest.mark.filterwarnings("error:torchmoo")


def ratios(kind, script, steps=400, slope=1e-4, **options):
    """Each step's coefficients over the first task's."""
    size, actual = len(script(0)), []
    model = nn.ParameterList([torch.zeros(size, dtype=torch.float64)])
    run, slopes = loop(kind, model, 1e-12, **{"goals": None} | options), slope ** torch.arange(size)
    for step in range(steps):
        run.train(
            [step], lambda net, k: slopes * (net[0] - net[0].detach()) + torch.tensor(script(k))
        )
        actual.append(run.coefficients())
    return np.array(actual)[:, 1:] / np.array(actual)[:, :1]


def falling(k, fold):
    return fold ** -min(k / 100, 1)


KEPT = {
    "a KL to the start": lambda k: [falling(k, 10), 1e-5 * (1 + min(k, 20))],
    "a bonus": lambda k: [falling(k, 1000), -1e-5 * falling(k, 10)],
    "a penalty that sets a floor": lambda k: [falling(k, 1000), 0.2 * falling(k, 4)],
    "losses of one size": lambda k: [falling(k, 10), 0.2 * falling(k, 10)],
    "a small loss that does not fall": lambda k: [falling(k, 10), 1e-3 + 1e-7 * k],
    "one wild batch": lambda k: [1e6 if k == 41 else falling(k, 2), 0.5 * falling(k, 5)],
}


@both
@pytest.mark.parametrize("script", KEPT)
def test_what_may_be_a_regulariser_keeps_its_weight_without_a_word(kind, script):
    assert (ratios(kind, KEPT[script]) == 1).all()


@both
def test_a_loss_in_small_units_is_lifted_gradually_to_a_tenth_with_one_warning(kind):
    def script(k):
        return [falling(k, 2), 1e-4 * falling(k, 2)]

    with pytest.warns(UserWarning, match=r'of 1 was raised.*goals="all".*goals=\[\]') as said:
        actual = ratios(kind, script)[:, 0]
    assert len(said) == 1
    assert (actual[:25].max(), actual[-1]) == (1, pytest.approx(1000))
    assert np.diff(np.log(actual)).max() == pytest.approx(np.log(1000) / 100, rel=0.05)
    assert (ratios(kind, script, goals=[]) == 1).all()


@both
def test_a_floor_under_the_largest_loss_lifts_no_gradient_past_a_share_of_its_own(kind):
    def script(k):
        return [1e4 + falling(k, 2), falling(k, 2)]

    assert (ratios(kind, script, slope=1) == 1).all()
    with pytest.warns(UserWarning, match="up to 30-fold"):
        assert ratios(kind, script, slope=0.01)[-1, 0] == pytest.approx(30)


@both
def test_a_task_that_is_turned_off_lifts_no_other(kind):
    actual = ratios(kind, lambda k: [falling(k, 2), falling(k, 2), 1e4], preference=[1, 1, 0])
    assert (actual == [1, 0]).all()


@both
def test_a_lift_is_taken_back_from_a_loss_that_grows(kind):
    with pytest.warns(UserWarning, match="was raised"):
        actual = ratios(kind, lambda k: [1, 1e-4 * (falling(k, 2) + max(0, k - 150) / 20)])
    assert (actual.max(), actual[-1, 0]) == (pytest.approx(1000, rel=0.02), 1)


@both
def test_losses_that_fall_far_together_become_goals_gradually_with_one_warning(kind):
    def script(k):
        return [falling(k, 1e4), 0.5 * falling(k, 1e4), 1e-6 * (1 + min(k, 20))]

    with pytest.warns(UserWarning, match=r"0 and 1 had fallen together.*goals=\[\]") as said:
        actual = ratios(kind, script, 2000)
    assert len(said) == 1
    assert actual[-1, 0] > 100
    assert (actual[:, 1] == 1).all()  # the regulariser stays beside the largest loss
    assert abs(np.diff(np.log(actual[:150, 0]))).max() < 0.2
