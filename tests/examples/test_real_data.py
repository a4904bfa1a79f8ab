"""The benchmark and the example on real data, given made-up files in the real ones' formats."""

import math
import random

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score, root_mean_squared_error

from examples.applications import tox21
from examples.benchmarks import real_data, rivals, starvation
from examples.benchmarks.problems import snips, tables


@pytest.fixture(autouse=True)
def _keep_the_threads():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def folder(tmp_path):
    """Energy's two targets are easy, and a thousandfold apart."""
    x = np.random.default_rng(0).normal(size=(300, 3))
    rows = pd.DataFrame(np.c_[x, x[:, 0] + x[:, 1], 1000 * x[:, 2]])
    (tmp_path / "enb.arff").write_text(
        "@relation\n@DATA\n" + rows.to_csv(header=False, index=False)
    )
    return tmp_path


@pytest.mark.parametrize("best", [1e-3, 3e-3, 1e-2, 3e-2])
def test_the_search_finds_the_best_rate_within_its_budget(best):
    tried = []

    def score(lr):
        tried.append(lr)
        return abs(math.log(lr / best))

    assert real_data.chosen_rate(score, start=1e-2) == best
    assert len(tried) == len(set(tried)) <= real_data.BUDGET


def test_the_search_gets_far_below_rates_that_diverge():
    assert real_data.chosen_rate(lambda lr: math.inf if lr > 5e-6 else -lr, start=1e-2) == 3e-6


def test_the_rate_and_the_step_are_chosen_on_validation_data_alone():
    def get(lr, seed):
        validation = [abs(math.log(lr / 0.03)) + abs(check - 4 - seed) for check in range(10)]
        return {"checks": [[value, -check] for check, value in enumerate(validation)]}

    lr, checks = real_data.tuned(get, 1e-2, lambda seed, value: value, seeds=2)
    assert (lr, [test for _, test in checks]) == (0.03, [-4, -5])


def test_a_tables_metrics_are_those_of_scikit_learn_on_the_known_labels():
    y = torch.stack([5 + 3 * torch.randn(400), torch.rand(400).round()], dim=1)
    table = tables.Table(torch.randn(400, 3), y.masked_fill(torch.rand(400, 2) < 0.3, math.nan))
    outputs = table.model.eval()(table.x[table.test]).detach()
    columns = zip(table.y[table.test].T, outputs.T, table.known[table.test].T, strict=True)
    numbers, labels = ((true[known], guess[known]) for true, guess, known in columns)
    expected = [root_mean_squared_error(*numbers), roc_auc_score(*labels)]
    assert table.metrics(table.test) == pytest.approx(expected, rel=1e-4)
    assert table.higher_is_better == [False, True]


def test_only_training_labels_of_a_quarter_of_the_tasks_are_withheld():
    table = tables.Table(torch.randn(2000, 3), torch.randn(2000, 8))
    table.withhold_labels()
    assert table.known[table.train].sum(0).tolist() == [100] * 2 + [1200] * 6
    assert table.known[torch.cat([table.validation, table.test])].all()


def test_a_slot_is_a_whole_span():
    tags = ["B-a", "I-a", "O", "I-b", "B-b", "B-b", "I-a"]
    assert snips.spans(tags) == {(0, 2, "a"), (3, 4, "b"), (4, 5, "b"), (5, 6, "b"), (6, 7, "a")}


def test_the_network_for_snips_learns_intents_and_slots(tmp_path, monkeypatch):
    lines = [
        ("play blue moon now", "O B-song I-song O", "Play"),
        ("rain in oslo", "O O B-city", "Weather"),
    ]
    for part in ("train", "valid", "test"):
        (where := tmp_path / "snips" / part).mkdir(parents=True)
        for file, pair in zip(
            ("seq.in", "seq.out", "label"), zip(*lines, strict=True), strict=True
        ):
            (where / file).write_text("\n".join(3 * pair))
    monkeypatch.setattr(snips.Snips, "steps", 60)
    problem = snips.Snips(*snips.load(tmp_path))
    assert problem.metrics(problem.test)[1] < 1
    list(rivals.steps_of(problem, rivals.summed(), 0.01))
    assert problem.metrics(problem.test) == [1, 1]


@pytest.mark.parametrize("method", real_data.METHODS)
def test_every_method_learns_a_table(method, folder):
    table, (chosen, lr) = tables.Table(*tables.load(folder, "Energy")), real_data.METHODS[method]
    table.steps = 100
    list(rivals.steps_of(table, chosen, lr))
    table.model.eval()
    assert max(table.metrics(table.test)) < 0.4


@pytest.mark.parametrize(("name", "file"), [("Jura", "jura.arff"), ("SNIPS", "seq.in")])
def test_a_missing_file_is_named_before_any_run(name, file, folder):
    with pytest.raises(SystemExit, match=f"{file} is missing"):
        real_data.main(f"--data {folder} --out {folder} --sets Energy {name}".split())
    assert list((folder / "real_data").iterdir()) == []


@pytest.mark.slow
def test_the_benchmark_shows_what_raw_units_cost_the_sum(folder, monkeypatch, capsys):
    monkeypatch.setattr(real_data, "BUDGET", 1)
    arguments = f"--data {folder} --out {folder} --sets Energy --seeds 1 --methods".split()
    real_data.main([*arguments, "Adam on the sum", "Balancer"])
    header, _, *rows = (line.split(" | ") for line in capsys.readouterr().out.splitlines()[-4:])
    summed, balanced = (float(row[header.index("Raw units")].split()[0]) for row in rows)
    assert summed > balanced + 20


def test_the_benchmark_of_starvation_prints_its_table(folder, monkeypatch, capsys):
    monkeypatch.setattr(starvation, "STEPS", 5)
    starvation.main(f"--data {folder} --out {folder} --tables Energy --seeds 1".split())
    assert capsys.readouterr().out.splitlines()[-1].count("0 of 1") == 4


def test_the_example_learns_from_a_matrix_with_missing_labels(tmp_path, capsys):
    draw = random.Random(0)
    chains = ["C" + "".join(draw.choices("CCCCNOS", k=6)) for _ in range(600)]
    table = pd.DataFrame({atom: [float(atom in c) for c in chains] for atom in "NOS"})
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.3)
    table.assign(mol_id=0, smiles=["no molecule", *chains[1:]]).to_csv(tmp_path / "t", index=False)
    assert tox21.main([str(tmp_path / "t"), "--epochs", "12"]).min() > 0.95
    assert "Loss weighting after" in capsys.readouterr().out
