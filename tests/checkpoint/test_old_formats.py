"""Saved in mid-run by the last release of each format, with where that run was some steps later.

Formats 1 and 2 were saved after 12 steps and went on to 40. Formats 3 and 4, by commits 8e464c9 and
95bf6e5, were saved after 200 and went on to 230.
"""

import copy
import inspect
import pickle
import pickletools

import pytest
import torch

import torchmoo
from tests.balance.loops import Loop, loop, quiet
from tests.optim.toys import OPTIMIZERS, Net, flat, train
from tests.paths import ROOT

CASES = [
    case | {"format": version}
    for version in (1, 2)
    for case in torch.load(
        ROOT / "tests" / "checkpoint" / f"pickles_{version}.pt", weights_only=True
    )
]
FORMAT_3, FORMAT_4 = (
    torch.load(ROOT / "tests" / "checkpoint" / f"pickles_{version}.pt", weights_only=True)
    for version in (3, 4)
)

pytestmark = quiet


def losses(net, seed):
    x = torch.randn(8, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return list((net(x) - x[:, :3].sin()).square().mean(0) * torch.tensor([1, 10, 1000.0]))


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['format']} {c['name']} {c['way']}")
def test_a_released_pickle_and_state_dict_go_on_under_the_rule_they_were_saved_with(case):
    (model, unpickled), (twin, _) = (pickle.loads(case["pickle"].numpy()) for _ in range(2))
    loaded = getattr(torchmoo, case["name"])(twin.parameters(), lr=1.0)
    loaded.load_state_dict(case["state_dict"])
    assert type(unpickled) is type(loaded)
    start = flat(model)
    for net, optimizer in ((model, unpickled), (twin, loaded)):
        train(net, optimizer, range(12, 40), losses=losses, way=case["way"])
        assert optimizer.param_groups[0]["normalize"] != "auto"
        assert optimizer.state_dict()["progress"]["steps"] == 40
    assert torch.equal(flat(model), flat(twin))
    if (case["format"], case["name"]) == (1, "AdamAccG"):  # format 2 corrected its heuristics
        assert torch.cosine_similarity(flat(model) - start, case["later"] - start, 0) > 0.9
    else:
        torch.testing.assert_close(flat(model), case["later"], atol=1e-9, rtol=0)


def named(net, seed):
    a, _, b = losses(net, seed)
    return {"a": a, "b": b, "size": sum(p.square().sum() for p in net.parameters())}


def restored(case, source):
    """The model, the optimizer, and whichever has `combine`."""
    model, optimizer, ours = pickle.loads(case["pickle"].numpy())
    if source == "state_dict":
        if case["name"] == "Balancer":
            ours = torchmoo.Balancer(optimizer := torch.optim.Adam(model.parameters()))
        else:
            ours = optimizer = type(ours)(model.parameters(), lr=1.0)
        optimizer.load_state_dict(copy.deepcopy(case["state_dict"]))
    return Loop(model, optimizer, ours)


@pytest.mark.parametrize("source", ["pickle", "state_dict"])
@pytest.mark.parametrize("case", FORMAT_3, ids=lambda c: f"{c['name']} {c['options']}")
def test_format_3_loads_whole_and_goes_on(case, source):
    run = restored(case, source)
    assert getattr(run.balancer, "limits", None) == case["options"].get("limits")
    assert list(run.balancer.preference or ()) == case["options"].get("preference", [])
    start, history = flat(run.model), []
    for step in range(200, 230):
        run.train([step], named if case["problem"] == "named" else losses)
        history.append(run.coefficients())
    if case["name"] == "AccG" and "normalize" not in case["options"]:
        torch.testing.assert_close(flat(run.model), case["later"], atol=1e-7, rtol=0)
        return
    assert torch.cosine_similarity(flat(run.model) - start, case["later"] - start, 0) > 0.8
    saved = [value for key, value in case["stats"].items() if key.startswith("coefficient/")]
    free = slice(2 if "limits" in case["options"] else 3)
    assert history[0][free] == pytest.approx(saved[free], rel=0.01)
    assert history[-1][free] == pytest.approx(saved[free], rel=0.3)


@pytest.mark.parametrize("case", FORMAT_3[:6], ids=lambda c: f"{c['name']} {c['options']}")
def test_format_3_keeps_its_means_and_moves_gradually_to_goals_that_are_given(case):
    model = restored(case, "pickle").model
    run = loop(case["name"], model, goals="all")
    run.optimizer.load_state_dict(copy.deepcopy(case["state_dict"]))
    stats = run.balancer.stats() or run.optimizer._run.loss_weighting.stats(run.balancer.preference)
    assert stats == pytest.approx({key: case["stats"][key] for key in stats})
    history = [[value for key, value in stats.items() if key.startswith("coefficient/")][:2]]
    for step in range(200, 220):
        run.train([step], named if case["problem"] == "named" else losses)
        history.append(run.coefficients()[:2])
    assert run.balancer.goals == "all"
    assert torch.tensor(history).log().diff(dim=0).abs().max() < 0.1


@pytest.mark.parametrize("source", ["pickle", "state_dict"])
@pytest.mark.parametrize("case", FORMAT_4, ids=lambda c: f"{c['name']} {c['options']} {c['way']}")
def test_format_4_loads_whole_and_goes_on(case, source):
    run, options = restored(case, source), case["options"]
    for name in ("goals", "limits", "preference"):
        given, loaded = options.get(name), getattr(run.balancer, name, None)
        assert (list(loaded) if isinstance(loaded, tuple) else loaded) == given
    for param, saved in zip(run.model.parameters(), case["state_dict"]["state"].values()):  # noqa: B905
        assert all(bool((run.optimizer.state[param][k] == v).all()) for k, v in saved.items())

    start, problem = flat(run.model), named if case["problem"] == "named" else losses
    if case["way"] == "combine":
        run.train(range(200, 230), problem)
    else:
        train(run.model, run.optimizer, range(200, 230), case["way"] == "closure", problem)
    heuristics = {"normalize", "measure_every"} & options.keys()
    if case["name"] in ("AdamAccG", "Balancer") or heuristics:  # these need not keep their digits
        moved, expected = flat(run.model) - start, case["later"] - start
        assert (moved - expected).norm() < 0.3 * expected.norm()
    else:
        torch.testing.assert_close(flat(run.model), case["later"], atol=1e-7, rtol=0)


@pytest.mark.parametrize("name", [*OPTIMIZERS, "Balancer"])
def test_a_new_pickle_names_no_class_but_its_own(name):
    model = Net()
    if name == "Balancer":
        saved = torchmoo.Balancer(torch.optim.SGD(model.parameters()))
    else:
        train(model, saved := OPTIMIZERS[name](model.parameters()), 3)
    codes = pickletools.genops(pickle.dumps(saved, protocol=2))
    names = [argument for code, argument, _ in codes if code.name == "GLOBAL"]
    assert [n for n in names if "torchmoo" in n] == [
        f"{type(saved).__module__} {type(saved).__name__}"
    ]


# Where pickles find the public classes. If one moves, legacy.py must provide the old module.
HOMES = {
    "_optim.accg": "AccG AccGNoQ",
    "_optim.adam_accg": "AdamAccG",
    "_optim.base": "MultiTaskOptimizer",
    "_optim.baselines": "InertialG SteepestDescent",
    "_balance.balancer": "Balancer",
    "_balance.report": "Report",
    "_errors": "NotFiniteError TorchmooWarning",
    "_solve.front": "Front",
    "_solve.minimize": "History MinimizeResult",
}


@pytest.mark.parametrize("name", [n for n in torchmoo.__all__ if n[0].isupper()])
def test_a_public_class_shows_its_source_and_is_found_where_pickles_look(name):
    kind = getattr(torchmoo, name)
    assert f"class {name}" in inspect.getsource(kind)
    (home,) = (module for module, names in HOMES.items() if name in names.split())
    for module in ("torchmoo", f"torchmoo.{home}"):
        assert pickle.loads(f"c{module}\n{name}\n.".encode()) is kind


@pytest.mark.parametrize(
    ("module", "name", "kind"),
    [
        ("descent", "Result", torchmoo.MinimizeResult),
        ("paper_loop", "Result", torchmoo.MinimizeResult),
        ("paper_loop", "History", torchmoo.History),
        ("front", "Front", torchmoo.Front),
    ],
)
def test_pickled_results_find_their_classes_by_the_released_names(module, name, kind):
    assert pickle.loads(f"ctorchmoo._solve.{module}\n{name}\n.".encode()) is kind


@pytest.mark.parametrize("balanced", [False, True])
def test_adams_checkpoint_points_to_the_balancer(balanced):
    model = Net()
    adam = torch.optim.Adam(model.parameters())
    if balanced:
        torchmoo.Balancer(adam)
    with pytest.raises(ValueError, match=r"torchmoo\.Balancer\(optimizer\)"):
        torchmoo.AdamAccG(model.parameters()).load_state_dict(adam.state_dict())
