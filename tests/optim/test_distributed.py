import json
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch

from tests.optim.ranks import scenarios
from tests.paths import ROOT
from torchmoo._basics.ranks import Ranks


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    command = [sys.executable, "-m", "tests.as_rank", ROOT / "tests" / "optim" / "ranks.py"]
    ranks = [subprocess.Popen([*command, str(rank), folder], cwd=ROOT) for rank in range(2)]
    try:
        assert [process.wait(600) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.slow
@pytest.mark.xdist_group("ranks")  # one worker starts the ranks for all
@pytest.mark.parametrize("scenario", list(dict(scenarios())))
def test_two_ranks_equal_one_process(outcomes, scenario):
    for rank in outcomes:
        assert rank[scenario] == "passed", rank[scenario]


def test_messages_go_through_the_models_device_and_not_the_current_one(monkeypatch):
    current = [0]

    @contextmanager
    def device_index(index):
        current.append(index)
        yield
        current.pop()

    def all_gather_object(messages, message, group):
        messages[:] = [(message, current[-1])] * 2

    monkeypatch.setattr(Ranks, "size", 2)
    monkeypatch.setattr(torch.accelerator, "device_index", device_index)
    monkeypatch.setattr(torch.distributed, "all_gather_object", all_gather_object)
    param = SimpleNamespace(is_cpu=False, device=torch.device("cuda", 3))
    assert Ranks(None).use_device_of([param]).gather("word") == [("word", 3)] * 2
