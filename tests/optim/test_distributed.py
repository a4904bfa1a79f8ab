import json
import subprocess
import sys

import pytest

from tests.optim.ranks import scenarios
from tests.paths import ROOT


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    command = [sys.executable, "-m", "tests.optim.ranks"]
    ranks = [subprocess.Popen([*command, str(rank), folder], cwd=ROOT) for rank in range(2)]
    try:
        assert [process.wait(600) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.parametrize("scenario", list(dict(scenarios())))
def test_two_ranks_equal_one_process(outcomes, scenario):
    for rank in outcomes:
        assert rank[scenario] == "passed", rank[scenario]
