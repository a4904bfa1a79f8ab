"""What people do with a front: maximise, pick a point, make a table."""

import math
from functools import partial

import pandas
import pytest
import torch

from torchmoo import pareto_front
from torchmoo._solve.front import Front

T = torch.linspace(0, 1, 1001, dtype=torch.float64)


def front_of(*columns, names=None, maximized=()):
    """Without an f, so a pick is one of its points."""
    front = Front(T[:, None], torch.stack(columns, 1), 0 * T, names, maximized)
    object.__setattr__(front, "pick", partial(front.pick, refine=False))
    return front


CONVEX = front_of(1000 * T, 5 + (1 - T) ** 3, names=("cost", "error"))


def test_the_knee_is_farthest_from_the_chord_in_any_units():
    x, values = CONVEX.pick()
    assert x.item() == pytest.approx(1 - 3**-0.5, abs=1e-3)
    assert values[0] == 1000 * x


@pytest.mark.parametrize("second", [1 - T, (1 - T**2).sqrt()])
def test_a_front_that_does_not_bulge_gives_its_most_even_point(second):
    first, second = front_of(T, second).pick()[1].tolist()
    assert first == pytest.approx(second, abs=2e-3)


def test_weights_move_the_pick_toward_their_objective():
    for weights in ({"cost": 2}, {0: 2}, [2, 1], [2, None], torch.tensor([4.0, 2.0])):
        assert CONVEX.pick(weights=weights)[0].item() == pytest.approx(1 - (2 / 3) ** 0.5, abs=1e-3)
    assert CONVEX.pick(weights={"cost": 0})[0].item() == 1
    assert front_of(T, 1 - T).pick(weights={0: 3})[0].item() == pytest.approx(0.25)


def test_limits_give_the_best_of_the_rest_and_a_floor_for_what_is_maximised():
    assert CONVEX.pick(limits={"cost": 100})[0].item() == pytest.approx(0.1, abs=1.1e-3)
    assert 0.5 <= CONVEX.pick(limits={"cost": 700, "error": 5.125})[0].item() <= 0.7
    gains = front_of(T, T.sqrt(), names=("cost", "yield"), maximized=(1,))
    assert gains.pick(limits={"yield": 0.7})[0].item() == pytest.approx(0.49, abs=1.1e-3)
    assert gains.pick()[0].item() == pytest.approx(0.25)
    with pytest.raises(ValueError, match=r"No point.*the best are: yield 1\."):
        gains.pick(limits={"yield": 2})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"limits": {"cost": 100, "error": 5.1}}, "No point.*cost 0, error 5"),
        ({"limits": {"price": 1}}, r"'price', but the objectives are \['cost', 'error'\]"),
        ({"limits": {"cost": math.nan}}, "must be numbers"),
        ({"limits": 3}, "a dict"),
        ({"weights": [1, 2, 3]}, "2 entries"),
        ({"weights": {"cost": -1}}, "0 or more"),
        ({"weights": [0, 0]}, "not all 0"),
    ],
)
def test_a_pick_that_cannot_be_made_says_why(arguments, message):
    with pytest.raises(ValueError, match=message):
        CONVEX.pick(**arguments)


def test_a_table_has_the_objectives_and_the_variables():
    table = pandas.DataFrame(CONVEX.to_dict())
    assert list(table) == ["cost", "error", "x0"]
    assert table.to_numpy().tolist() == torch.cat([CONVEX.values, CONVEX.x], 1).tolist()
    assert list(front_of(T, T).to_dict()) == ["f0", "f1", "x0"]
    assert list(front_of(T, T, names=("x0", "y")).to_dict()) == ["x0", "y", "x0_"]


def two_wells(x):
    return {"cost": (x[0] - 1) ** 2, "benefit": 7 - x[0] ** 2}


@pytest.mark.parametrize("maximize", [["benefit"], [0], ("benefit", -2)])
def test_what_is_maximised_keeps_its_sign(maximize):
    front = pareto_front(two_wells, [3.0], 9, maximize=maximize, effort=0.3)
    torch.testing.assert_close(front.values[:, 0], 7 - front.x[:, 0] ** 2)
    assert front.values[[0, -1]].flatten().tolist() == pytest.approx([6, 0, 7, 1], abs=1e-3)
    assert front.criticality.max() < 1e-6
    assert front.pick()[0].item() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("maximize", [["gain"], [2], [True], "benefit", 0])
def test_bad_maximize_is_refused(maximize):
    with pytest.raises((ValueError, TypeError), match="maximize"):
        pareto_front(two_wells, [3.0], maximize=maximize)
