"""Saved by the last release of each format after 12 steps, with where it was 28 steps later."""

import pickle
import pickletools

import pytest
import torch

import torchmoo
from tests.optim.toys import OPTIMIZERS, Net, flat, train
from tests.paths import ROOT

CASES = [
    case | {"format": version}
    for version in (1, 2)
    for case in torch.load(ROOT / "tests" / "optim" / f"pickles_{version}.pt", weights_only=True)
]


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


@pytest.mark.parametrize("name", [*OPTIMIZERS, "Balancer"])
def test_a_new_pickle_names_nothing_private(name):
    model = Net()
    if name == "Balancer":
        saved = torchmoo.Balancer(torch.optim.SGD(model.parameters()))
    else:
        train(model, saved := OPTIMIZERS[name](model.parameters()), 3)
    codes = pickletools.genops(pickle.dumps(saved, protocol=2))
    names = [argument for code, argument, _ in codes if code.name == "GLOBAL"]
    assert [n for n in names if "torchmoo" in n] == [f"torchmoo {type(saved).__name__}"]


@pytest.mark.parametrize("balanced", [False, True])
def test_adams_checkpoint_points_to_the_balancer(balanced):
    model = Net()
    adam = torch.optim.Adam(model.parameters())
    if balanced:
        torchmoo.Balancer(adam)
    with pytest.raises(ValueError, match=r"torchmoo\.Balancer\(optimizer\)"):
        torchmoo.AdamAccG(model.parameters()).load_state_dict(adam.state_dict())
