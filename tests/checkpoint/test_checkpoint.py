import copy
import pickle

import numpy as np
import pytest
import torch

import torchmoo
from tests.checkpoint.test_old_formats import assert_loaded_whole
from tests.optim.toys import OPTIMIZERS, Net, each, flat, losses, saved_and_loaded, snapshot, train
from tests.paths import ROOT

CASES = [(name, {}) for name in OPTIMIZERS] + [
    (
        "accg",
        {"lr": 9.0, "restart": True, "backtracking": True, "normalize": "gradient", "alpha": 4},
    ),
    ("accg", {"solver": "qpth", "max_momentum": 0.5, "preference": np.arange(1.0, 6)}),
    ("accg_noq", {"switch": 8, "weight_decay": 0.1}),
    ("accg_noq", {"switch": "auto", "lr": 0.2, "normalize": "gradient"}),
    ("inertial", {"lr": 9.0, "backtracking": 0.7, "momentum": 0.5}),
    ("adam", {"weight_decay": 0.1, "betas": (0.5, 0.9), "preference": torch.arange(1.0, 6)}),
    ("accg_default", {"goals": [3, 1]}),
]


@pytest.mark.parametrize(("name", "options"), CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_run_resumes_bit_for_bit(name, options, dtype):
    model, resumed = Net(5, dtype=dtype), Net(5, dtype=dtype)
    optimizer = OPTIMIZERS[name](model.parameters(), **options)
    train(model, optimizer, 6, closure=True)
    weights, state = saved_and_loaded((model.state_dict(), optimizer.state_dict()))
    assert state["format_version"] == 6
    other = type(optimizer)(resumed.parameters(), lr=1.0)  # the options are loaded too
    resumed.load_state_dict(weights)
    other.load_state_dict(state)
    copies = [copy.deepcopy((model, optimizer)), pickle.loads(pickle.dumps((model, optimizer)))]
    train(model, optimizer, range(6, 15), closure=True)
    for net, clone in [(resumed, other), *copies]:
        train(net, clone, range(6, 15), closure=True)
        assert snapshot(net, clone) == snapshot(model, optimizer)


def test_a_loaded_state_is_a_copy_and_later_groups_take_its_options():
    model = Net()
    optimizer = torchmoo.AccG(model.heads.parameters(), lr=0.1, normalize=None)
    before = snapshot(train(model, optimizer, 2), optimizer)
    twin = copy.deepcopy(model)
    other = torchmoo.AccG(twin.heads.parameters(), lr=0.1)
    other.load_state_dict(optimizer.state_dict())
    other.add_param_group({"params": twin.trunk.parameters()})
    train(twin, other, 2)
    assert snapshot(model, optimizer) == before
    assert other.param_groups[1]["normalize"] is None


@each(among=OPTIMIZERS, baselines=True)
def test_a_mismatched_state_is_refused_and_changes_nothing(make):
    model = Net()
    optimizer = make(model.parameters())
    before = snapshot(train(model, optimizer, 2), optimizer)
    good = optimizer.state_dict()
    wider = Net(trunk=torch.nn.Linear(5, 6))
    other_kind = torchmoo.AccG if make.func is torchmoo.InertialG else torchmoo.InertialG
    for state, message in [
        (torch.optim.SGD(model.parameters()).state_dict(), "no format_version"),
        ({**good, "format_version": 7}, "Upgrade"),
        (other_kind(model.parameters(), lr=0.1).state_dict(), "saved by"),
        (make(wider.parameters()).state_dict(), "shapes"),
        (make(Net(3).parameters()).state_dict(), "shapes"),
        ({**good, "state": {0: {"momentum_buffer": torch.ones(1)}}}, "shape"),
        ({**good, "param_groups": [{**good["param_groups"][0], "torchmoo": "{}"}]}, "damaged"),
        ({**good, "param_groups": [{**good["param_groups"][0], "lr": -1}]}, "lr must"),
    ]:
        if message == "shape" and make.func is torchmoo.SteepestDescent:  # It has no momentum.
            continue
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
        assert snapshot(model, optimizer) == before


def test_format_1_loads():
    """Written out in full: a change that breaks this test needs a migration."""
    group = {"lr": 0.5, "betas": (0.5, 0.0), "eps": 1e-30, "weight_decay": 0.0, "params": [0]}
    state = {
        "format_version": 1,
        "method": "AdamAccG",
        "shapes": [[(1,)]],
        "state": {0: {"momentum_buffer": torch.ones(1), "exp_avg_sq": torch.ones(1), "step": 9}},
        "param_groups": [
            {**group, "normalize": "gradient", "preference": None, "solver": "tracked"}
        ],
        "progress": {
            "tasks": ("a",),
            "steps": 9,
            "age": 9,
            "step_factor": 1.0,
            "stalls": 0,
            "lags": (0.0,),
            "norms": {
                "by_task": ({"anchor": 2.0, "measured_at": 8, "head_at_anchor": 1.0, "head": 1.0},),
                "owners": {0: 0},
            },
            "routes": {"last": "loop", "ruled_out": ("forward_mode",), "verified": ()},
            "accumulates": False,
        },
    }
    x = torch.zeros(1, requires_grad=True)
    optimizer = torchmoo.AdamAccG([x])
    with pytest.warns(torchmoo.TorchmooWarning, match='goes on with goals="all"'):
        optimizer.load_state_dict(state)
    optimizer.step(lambda: {"a": 4 * x.sum()})
    assert x.item() == pytest.approx(-0.25 + 0.5 * (1 - 0.25))


# Saved by the last release with format 1 after 6 steps, with where it was 10 steps later.
RELEASED = torch.load(ROOT / "tests" / "checkpoint" / "format_1.pt", weights_only=True)


@pytest.mark.filterwarnings("ignore:torchmoo.*earlier release")
@pytest.mark.parametrize("case", RELEASED, ids=lambda case: f"{case['name']} {case['options']}")
def test_a_released_checkpoint_loads_whole_and_the_papers_methods_go_on_as_they_did(case):
    model, old = Net(4), case["optimizer"]
    optimizer = getattr(torchmoo, old["method"])(model.parameters(), lr=1.0)
    model.load_state_dict(case["model"])
    optimizer.load_state_dict(old)
    assert_loaded_whole(optimizer, old, steps=6)

    start = flat(model)
    train(model, optimizer, range(6, 16), closure=True)
    group = old["param_groups"][0]
    if group["normalize"] is None and group["solver"] != "tracked" and "betas" not in group:
        torch.testing.assert_close(flat(model), case["later"], atol=1e-9, rtol=0)
    else:  # Our heuristics have changed, but they keep the direction.
        assert torch.cosine_similarity(flat(model) - start, case["later"] - start, 0) > 0.8


def test_the_tasks_are_remembered():
    model = Net()
    optimizer, other = (torchmoo.AccG(model.parameters(), lr=0.1) for _ in range(2))
    train(model, optimizer, 1)
    other.load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="tasks changed"):
        other.backward(losses(model, 0)[:1])
