"""The benchmarks' own machinery. Their figures are never tested: they depend on the machine."""

import csv
import math
from functools import partial
from importlib import import_module

import pytest
import torch

import torchmoo
from examples.benchmarks import (
    harder_fronts,
    limit_recipes,
    limits,
    many_tasks,
    reporting,
    rivals,
    small_steps,
    solver_speed,
    suite,
    training,
)
from examples.benchmarks.problems import conflicts, equations, qm9
from tests.paths import EXAMPLES, ROOT
from torchmoo import simplex_qp

# in_deepxde changes torch's defaults, so DeepXDE's own test imports that one.
SCRIPTS = (EXAMPLES / "benchmarks").glob("*.py")
BENCHMARKS = {path.stem for path in SCRIPTS if "__main__" in path.read_text()} - {"in_deepxde"}


@pytest.mark.parametrize("name", sorted(BENCHMARKS))
def test_every_benchmark_starts_and_explains_its_options(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        import_module(f"examples.benchmarks.{name}").main(["--help"])
    assert "--help" in capsys.readouterr().out


def test_finished_runs_are_kept_and_interrupted_ones_are_not(tmp_path):
    def interrupted(lr):
        raise KeyboardInterrupt

    reporting.Results(tmp_path).get(lambda lr: {"score": 2 * lr}, lr=1)
    with pytest.raises(KeyboardInterrupt):
        reporting.Results(tmp_path).get(interrupted, lr=2)
    resumed = reporting.Results(tmp_path)
    assert resumed.get(interrupted, lr=1) == {"score": 2}
    assert resumed.get(lambda lr: {"score": 2 * lr}, lr=2) == {"score": 4}


@pytest.mark.parametrize("best", [1e-5, 3e-3, 1e-2, 3.0])
def test_tuning_walks_to_the_best_learning_rate(best):
    assert training.tune(lambda lr: -abs(math.log(lr / best)), start=1e-2) == best


def test_peak_memory_counts_what_is_alive_together():
    def job():
        for _ in range(3):
            torch.cat([torch.ones(250_000), torch.ones(250_000)])

    assert reporting.peak_megabytes(job) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("problem", [example[0] for example in solver_speed.EXAMPLES], ids="12")
def test_zfista_is_given_the_same_problem(problem):
    (values, gradients), x = solver_speed.in_numpy(problem), problem.starts(1)[0]
    torch.testing.assert_close(torch.tensor(values(x.numpy())), problem(x))
    torch.testing.assert_close(torch.tensor(gradients(x.numpy())), torch.func.jacrev(problem)(x))


def test_plain_qpth_is_given_the_same_problem():
    ((Q, p, _), *_) = solver_speed.qp_cases(100, 10)
    torch.testing.assert_close(solver_speed.plain_qpth(Q, p), simplex_qp(Q, p), atol=1e-5, rtol=0)


def test_the_bare_step_is_the_papers_algorithm(monkeypatch):
    monkeypatch.setattr(small_steps, "MOMENTUM", 0.25)  # which AccG has from its first step
    as_in_the_paper = partial(torchmoo.AccG, normalize=None, max_momentum=0.25)
    monkeypatch.setattr(torchmoo, "AccG", as_in_the_paper)
    monkeypatch.setattr(small_steps, "LR", 0.05)

    def moves(make):
        params, losses = small_steps.network(tasks=3, inputs=4, width=8, batch=16)
        starts, step = [param.detach().clone() for param in params], make(params, losses)
        for _ in range(5):
            step()
        return [param.detach() - start for param, start in zip(params, starts, strict=True)]

    ours = moves(small_steps.ours)
    assert max(move.abs().max() for move in ours) > 1e-3
    torch.testing.assert_close(moves(small_steps.bare), ours, atol=1e-5, rtol=1e-3)


def test_the_suite_judges_a_rate_by_all_seeds_before_it_settles():
    def get(lr, seed):
        return {"error": math.inf if (lr, seed) == (0.1, 2) else abs(math.log(lr / 0.09))}

    assert suite.tuned(get, seeds=3)[0] == 0.03


def test_the_suite_prints_its_table(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(suite.WORKLOADS["Noise task"], "steps", 20)
    threads = torch.get_num_threads()
    suite.main([*f"--data . --out {tmp_path} --seeds 2 --problems".split(), "Noise task"])
    torch.set_num_threads(threads)
    lines = capsys.readouterr().out.splitlines()
    row, summary = (
        next(line for line in lines if line.startswith(f"| {s}")) for s in ("Noise", "Geometric")
    )
    assert row.count(" at ") == len(suite.COLUMNS)
    assert summary.split(" | ")[1] == "1.00"
    saved, published = (
        list(csv.reader((folder / "suite_scheduled.csv").read_text("utf-8").splitlines()))
        for folder in (tmp_path, ROOT / "docs" / "benchmarks" / "tables")
    )
    assert saved == [published[0], row.strip("| ").split(" | ")]


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in suite.WORKLOADS if n not in ("QM9", "MultiMNIST")])
def test_each_workload_lowers_its_loss_and_has_an_error(name, monkeypatch):
    def total():
        torch.manual_seed(1)
        losses = workload.losses(*batch)
        return sum(weights.get(task, 1) * loss for task, loss in losses.items() if loss is not None)

    kind = suite.WORKLOADS[name]
    monkeypatch.setattr(kind, "steps", 40)
    workload = kind(conflicts.small_digits()) if name in suite.REGULARIZED else kind()
    weights = getattr(kind, "expert", {})
    batch = workload.draw()
    assert weights.keys() <= workload.losses(*batch).keys()
    before = total().item()
    lr = getattr(kind, "lr", 0.02)
    for _ in rivals.steps_of(workload, rivals.weighted(weights), lr, constant=True):
        pass
    assert total().item() < before - 0.01 * abs(before)
    assert 0 < workload.error() < math.inf


def test_the_tanh_networks_derivatives_are_autograds():
    network = equations.TanhNetwork(2, 5, 5, 1).double()
    actual = network.derivatives(points := torch.randn(7, 2).double().requires_grad_(), 4)
    for axis in range(2):
        expected = network(points)[:, 0]
        for order in range(1, 5):
            expected = torch.autograd.grad(expected.sum(), points, create_graph=True)[0][:, axis]
            torch.testing.assert_close(actual[order][axis, :, 0], expected)


@pytest.mark.parametrize("name", ["Membrane", "Second-order ODE", "Beam", "String"])
def test_each_reference_solution_on_fixed_points_solves_its_equations(name):
    def derivatives(points, order):
        series = [workload.solution(x := points.double().requires_grad_())]
        parts = [series[0]] * x.shape[1]
        for _ in range(order):
            slopes = (torch.autograd.grad(part.sum(), x, create_graph=True)[0] for part in parts)
            parts = [slope[:, axis, None] for axis, slope in enumerate(slopes)]
            series.append(torch.stack(parts))
        return series

    workload = suite.WORKLOADS[name]()
    workload.model = lambda points: workload.solution(points)
    workload.model.derivatives = derivatives
    assert max(workload.losses().values()) < 1e-6


def test_the_recipes_for_limits_print_their_tables(tmp_path, capsys, monkeypatch):
    for kind in (limit_recipes.SafePolicy, equations.FixedPoints):
        monkeypatch.setattr(kind, "steps", 5)
    limit_recipes.main(f"--out {tmp_path} --seeds 1".split())
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert [row.count("(") for row in rows] == [0, 0, 2, 2, 0, 0, *[4] * 5]


def test_the_benchmark_of_limits_prints_its_tables(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(limits.PROBLEMS["Logistic"], "steps", 10)
    limits.main(f"--out {tmp_path} --seeds 1 --problems Logistic".split())
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| Logistic")]
    assert [row.count(" to ") for row in rows] == [5, 5, 4, 4]


def test_the_benchmark_of_harder_fronts_prints_its_table(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(harder_fronts.PARTS, "models", (harder_fronts.on_model, ["Portfolio"], []))
    harder_fronts.main(f"--out {tmp_path} --seeds 1 --parts models".split())
    name, volume, _ = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert (name, float(volume.split()[0])) == ("Portfolio", pytest.approx(1, abs=0.01))


@pytest.mark.parametrize("name", ["Logistic", "Three sites"])
def test_cvxpy_is_given_the_same_losses(name):
    workload = limits.PROBLEMS[name]()
    weights = torch.nn.init.normal_(workload.model[0]).detach().numpy()
    theirs = {task: loss.value for task, loss in workload.in_cvxpy(weights).items()}
    assert theirs == pytest.approx(workload.levels(), rel=1e-4)


@pytest.mark.parametrize("name", ["Helmholtz", "Burgers", "Kovasznay"])
def test_each_pinns_reference_solution_solves_its_equations(name):
    workload = suite.WORKLOADS[name]()
    workload.model = lambda points: workload.solution(points).view(len(points), -1)
    drawn = [points.detach().double().requires_grad_() for points in workload.draw()]
    assert max(workload.losses(*drawn).values()) < 1e-6


def test_the_histograms_ignore_the_order_and_place_of_the_atoms():
    positions = torch.randn(4, 3).double().numpy()
    actual = qm9.histograms("CHHO", positions)
    assert actual == pytest.approx(qm9.histograms("OHHC", 5 - positions[::-1]))
    assert (actual.reshape(15, -1).sum(1) > 0).sum() == 4  # HH, HC, HO and CO


@pytest.mark.slow
def test_the_benchmark_of_many_tasks_prints_its_tables(tmp_path, capsys):
    many_tasks.main(f"--out {tmp_path} --heads 2 8 --tasks 6 --steps 40 --seeds 1".split())
    lines = capsys.readouterr().out.splitlines()
    rows = {name: cells for name, *cells in (line.strip("| ").split(" | ") for line in lines)}
    few, many = map(float, rows["AccG"][2:])
    assert many <= few  # The memory for each head.
    assert float(rows["6"][0]) == pytest.approx(1, abs=0.25)
