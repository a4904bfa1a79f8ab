"""Saved in mid-run by the last release of each format, with where that run was some steps later.

Formats 1 and 2 were saved after 12 steps and went on to 40. Formats 3, 4 and 5, by commits
8e464c9, 95bf6e5 and 833aaa9, were saved after 200 and went on to 230.
"""

import copy
import inspect
import pickle
import pickletools

import pytest
import torch

import torchmoo
from tests.balance.loops import Loop, loop
from tests.optim.toys import OPTIMIZERS, Net, flat, train, warnings_of
from tests.paths import ROOT

CASES = [
    case | {"format": version}
    for version in range(1, 6)
    for case in torch.load(
        ROOT / "tests" / "checkpoint" / f"pickles_{version}.pt", weights_only=True
    )
]
FORMAT_3 = [case for case in CASES if case["format"] == 3]

pytestmark = pytest.mark.filterwarnings("ignore:torchmoo.*earlier release")


def described(case):
    return " ".join(str(case.get(key, "")) for key in ("format", "name", "options", "way"))


def losses(net, seed):
    x = torch.randn(8, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return list((net(x) - x[:, :3].sin()).square().mean(0) * torch.tensor([1, 10, 1000.0]))


def named(net, seed):
    a, _, b = losses(net, seed)
    return {"a": a, "b": b, "size": sum(p.square().sum() for p in net.parameters())}


def exact(net, seed):
    x = torch.randn(4, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return list((net(x) - x[:, :3].sin()).square().mean(0))


PROBLEMS = {"losses": losses, "sequence": losses, "named": named, "exact": exact}


def restored(case, source):
    """The model, the optimizer, and whichever has `combine`."""
    model, optimizer, *rest = pickle.loads(case["pickle"].numpy())
    ours = rest[0] if rest else optimizer
    if source == "state_dict":
        if case["name"] == "Balancer":
            optimizer = torch.optim.Adam(model.parameters())
            ours = torchmoo.Balancer(optimizer)
        else:
            is_weighted = case["name"] == "AccG" and "weighting" in case.get("options", {})
            options = {"weighting": torch.diagonal} if is_weighted else {}
            ours = optimizer = type(ours)(model.parameters(), lr=1.0, **options)
        optimizer.load_state_dict(copy.deepcopy(case["state_dict"]))
    return Loop(model, optimizer, ours)


def assert_loaded_whole(optimizer, saved, steps):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    for index, entry in saved["state"].items():
        for name, value in entry.items():
            loaded = torch.as_tensor(optimizer.state[params[index]][name])
            if name == "exp_avg_sq" and "method" in saved:  # AdamAccG's gradient has a new scale.
                loaded = loaded * value.norm() / loaded.norm()
            torch.testing.assert_close(loaded.double(), torch.as_tensor(value).double())
    kept = saved["param_groups"][0].keys() - {"normalize", "solver", "preference", "measure_every"}
    for name in kept - {"params", "torchmoo"}:
        assert optimizer.param_groups[0][name] == saved["param_groups"][0][name]
    if "method" in saved:
        assert optimizer.report().steps == steps


def has_another_method(case):
    group = case["state_dict"]["param_groups"][0]
    is_replaced = group.get("solver") == "tracked" or group.get("normalize") in ("loss", "auto")
    return case["name"] == "AccG" and is_replaced


def is_the_papers(case):
    group = case["state_dict"]["param_groups"][0]
    is_exact = group.get("solver") != "tracked" and group.get("measure_every") in (None, 1)
    return case["name"] not in ("AdamAccG", "Balancer") and is_exact and not group["normalize"]


@pytest.mark.parametrize("case", CASES, ids=described)
def test_a_pickle_and_a_state_dict_load_whole_and_go_on(case):
    steps = range(12, 40) if case["format"] < 3 else range(200, 230)
    problem = PROBLEMS[case.get("problem", "losses")]
    way = case.get("way", "combine")
    ends = []
    for source in ("pickle", "state_dict"):
        run = restored(case, source)
        assert_loaded_whole(run.optimizer, case["state_dict"], steps.start)
        for name in ("goals", "limits", "preference"):
            is_raised = name == "preference" and case["format"] == 3  # By the guess.
            if name in case.get("options", {}) and not is_raised:
                loaded = getattr(run.balancer, name)
                assert (list(loaded) if isinstance(loaded, tuple) else loaded) == case["options"][
                    name
                ]
        means = {key: value for key, value in case.get("stats", {}).items() if "loss/" in key}
        if case["name"] in ("AdamAccG", "Balancer"):
            assert {key: run.balancer.stats()[key] for key in means} == pytest.approx(means)

        start = flat(run.model)
        if way == "combine":
            run.train(steps, problem)
        else:
            train(run.model, run.optimizer, steps, way == "closure", problem)
        ends.append(flat(run.model))

    assert torch.equal(*ends)
    if is_the_papers(case):
        torch.testing.assert_close(ends[0], case["later"], atol=1e-7, rtol=0)
    else:  # Our heuristics need not keep their digits, but the run must go on without a jolt.
        moved = ends[0] - start
        expected = case["later"] - start
        assert 0.4 < moved.norm() / expected.norm() < 2
        if not has_another_method(case):
            assert torch.cosine_similarity(moved, expected, 0) > 0.6


@pytest.mark.parametrize("case", CASES[-26:], ids=described)
@pytest.mark.parametrize("source", ["pickle", "state_dict"])
def test_a_removed_option_is_told_of_in_one_warning(case, source):
    options = case["options"]
    removed = {"measure_every"}
    if case["name"] == "AdamAccG":
        removed |= {"normalize", "solver", "weighting"}
    has_changed = bool(removed & options.keys())
    has_changed |= options.get("solver") == "tracked" or options.get("normalize") in (
        "loss",
        "auto",
    )
    if case["name"] in ("AdamAccG", "Balancer"):
        has_changed |= not options.keys() & {"goals", "limits", "preference"}
    else:
        has_changed |= "goals" in options
    told = warnings_of(lambda: restored(case, source))
    assert len(told) == has_changed * (1 + (source == "state_dict"))  # The model is unpickled.


@pytest.mark.parametrize("case", FORMAT_3[:6], ids=lambda c: f"{c['name']} {c['options']}")
def test_format_3_keeps_its_means_and_moves_gradually_to_goals_that_are_given(case):
    model = restored(case, "pickle").model
    run = loop(case["name"], model, goals="all")
    run.optimizer.load_state_dict(copy.deepcopy(case["state_dict"]))
    stats = run.balancer.stats()
    assert stats == pytest.approx({key: case["stats"][key] for key in stats})
    history = [[value for key, value in stats.items() if key.startswith("coefficient/")][:2]]
    for _ in range(20):  # On one batch, since a wild one would rightly lower a coefficient at once.
        run.train([200], named if case["problem"] == "named" else losses)
        history.append(run.coefficients()[:2])
    assert run.balancer.goals == "all"
    assert torch.tensor(history).log().diff(dim=0).abs().max() < 0.1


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


# Where pickles find the public classes. If one moves, migrations.py must provide the old module.
HOMES = {
    "_optim.accg": "AccG AccGNoQ",
    "_adam_accg": "AdamAccG",
    "_optim.adam_accg": "AdamAccG",
    "_optim.base": "MultiTaskOptimizer",
    "_optim.baselines": "InertialG SteepestDescent",
    "_balance.balancer": "Balancer",
    "_balance.report": "Report",
    "_report": "Report",
    "_errors": "NotFiniteError TorchmooWarning",
    "_solve.front": "Front",
    "_solve.minimize": "History MinimizeResult",
}


@pytest.mark.parametrize("name", [n for n in torchmoo.__all__ if n[0].isupper()])
def test_a_public_class_shows_its_source_and_is_found_where_pickles_look(name):
    kind = getattr(torchmoo, name)
    assert f"class {name}" in inspect.getsource(kind)
    homes = [f"torchmoo.{module}" for module, names in HOMES.items() if name in names.split()]
    assert kind.__module__ in homes
    for module in ("torchmoo", *homes):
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
