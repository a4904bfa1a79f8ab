import math
import re
import struct
from types import SimpleNamespace

import pytest
import torch
from transformers import GPT2Config, GPT2LMHeadModel

import torchmoo
from examples import multimnist, quickstart
from examples.applications import limit_lora, limit_sweep, pinn, ppo, report, vae, welded_beam
from examples.paper import continuous, experiments, learn_scaling
from tests import oracle


@pytest.fixture(scope="module")
def sample():
    return multimnist.sample_digits()


@pytest.fixture
def mnist(sample, tmp_path):
    """The sample, in the files of full MNIST."""
    raw = tmp_path / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for split, (images, labels) in zip(("train", "t10k"), sample, strict=True):
        header = struct.pack(">4i", 2051, len(labels), 28, 28)
        (raw / f"{split}-images-idx3-ubyte").write_bytes(header + images.numpy().tobytes())
        header = struct.pack(">2i", 2049, len(labels))
        (raw / f"{split}-labels-idx1-ubyte").write_bytes(header + labels.byte().numpy().tobytes())
    return tmp_path


def test_the_quick_start_learns_both_targets():
    rows = quickstart.main().rows
    assert (rows["sine"].mean < 0.03, rows["product"].mean < 100) == (True, True)


def test_no_sample_digit_is_in_both_training_and_test(sample):
    seen, unseen = ({image.numpy().tobytes() for image in part.images} for part in sample)
    assert (len(seen), len(unseen), seen & unseen) == (4000, 1000, set())
    assert sample[1].labels.bincount().tolist() == [100] * 10


def test_digits_are_overlaid_at_offsets_0_and_6_by_maximum():
    images = torch.randint(256, (10, 28, 28), dtype=torch.uint8)
    pairs = multimnist.overlay(multimnist.Digits(images, torch.arange(10)), 12, seed=0)
    for image, (left, right) in zip(*pairs, strict=True):
        canvas = torch.zeros(2, 1, 36, 36)
        canvas[0, 0, :28, :28], canvas[1, 0, 6:34, 6:34] = images[left], images[right]
        small = torch.nn.functional.interpolate(canvas.amax(0)[None], size=28, mode="bilinear")
        torch.testing.assert_close(image * 0.3081 + 0.1307, small[0] / 255)


@pytest.mark.slow
def test_the_demo_shows_that_wrong_units_harm_only_the_sum(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(multimnist, "BATCH", 96)
    multimnist.main(["--epochs", "1", "--pairs", "15000", "--figure", str(tmp_path / "demo.png")])
    printed, bars = capsys.readouterr()
    assert not bars  # this is no terminal
    rows = re.findall(r"^(\S.*?) +([\d.]+)% +([\d.]+)%$", printed, re.MULTILINE)
    assert [name for name, *_ in rows] == 2 * list(multimnist.COMPARED.values())
    *learnt, summed = (min(map(float, scores)) for _, *scores in rows)
    assert min(learnt) > max(75, summed + 10)
    assert learnt[4:] == pytest.approx(learnt[:3], abs=3)
    assert (tmp_path / "demo.png").exists()


def test_the_demo_goes_on_after_a_run_that_diverges(tmp_path, capsys):
    options = f"--scale 1e39 --epochs 1 --pairs 1000 --figure {tmp_path}/demo.png"
    multimnist.main(options.split())
    printed = capsys.readouterr().out
    assert re.search(r"^AccG +diverges$", printed, re.MULTILINE)
    assert len(re.findall(r"^Adam on the sum .*%$", printed, re.MULTILINE)) == 2


@pytest.mark.slow
def test_the_autoencoder_keeps_its_trade_off(capsys):
    vae.main(["--steps", "300"])
    rows = re.findall(r"^(\S.*?)((?: +[\d.]+){3})$", capsys.readouterr().out, re.MULTILINE)
    plain, *ours, free = (float(row.split()[-1]) for _, row in rows)
    assert (len(ours), max(ours) < 1.03 * plain, free > 1.1 * plain) == (2, True, True)


@pytest.mark.slow
def test_a_sweep_of_limits_gives_evener_points_than_one_of_weights(tmp_path):
    sweeps = limit_sweep.main(["--steps", "300", "--figure", str(tmp_path / "limits.png")])
    by_limits, by_weights = (torch.tensor(points)[:, 0] for points in sweeps.values())
    assert by_limits.tolist() == pytest.approx(limit_sweep.LIMITS, abs=0.03)
    assert by_weights.diff().abs().max() > 3 * by_limits.diff().max()
    assert (tmp_path / "limits.png").exists()


def test_the_reports_example_finds_its_one_trouble(tmp_path):
    (finding,) = report.main(["--figure", str(tmp_path / "report.png")]).findings
    assert "'glare' has stopped falling" in finding
    assert (tmp_path / "report.png").exists()


@pytest.mark.slow
def test_the_lora_example_forgets_less_with_a_limit(tmp_path):
    def fine_tuned(limit):
        torch.manual_seed(0)
        config = GPT2Config(vocab_size=128, n_embd=16, n_layer=1, n_head=2, initializer_range=0.3)
        config.update(dict.fromkeys(("attn_pdrop", "embd_pdrop", "resid_pdrop"), 0.0))
        return limit_lora.fine_tune(GPT2LMHeadModel(config), encode, limit, 60, tmp_path, 0.02)

    def encode(text):
        """The two kinds of text get no token in common, so they conflict."""
        offset = 8 * ("def " in text)
        return [byte % 8 + offset for byte in text[:40_000].encode()]

    (before, free), (_, held) = fine_tuned(math.inf), fine_tuned(-1.0)
    assert held["forgot"] < min(-0.7, free["forgot"] - 0.3)
    assert held["code"] < before["code"] - 0.3


@pytest.mark.slow
def test_ppo_with_named_goals_gets_far_ahead_of_the_sum():
    summed, *ours = (returns[0] for returns in ppo.main(["--seeds", "1"]).values())
    assert min(ours) > 1.5 * summed


@pytest.mark.slow
def test_the_pinn_example_solves_its_equation_better_than_the_sum(tmp_path, capsys):
    pinn.main(["--steps", "700", "--figure", str(tmp_path / "pinn.png")])
    summed, ours = map(float, re.findall(r"error ([\d.]+)", capsys.readouterr().out))
    assert ours < summed / 2
    assert (tmp_path / "pinn.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", multimnist.OPTIMIZERS)
def test_each_optimizer_is_repeatable_on_mnist_files(optimizer, mnist, capsys):
    options = (
        f"--optimizer {optimizer} --epochs 1 --pairs 300 --data {mnist} --figure {mnist}/f.png"
    )
    printed = [multimnist.main(options.split()) or capsys.readouterr().out for _ in range(2)]
    assert printed[0] == printed[1]
    assert f"full MNIST from {mnist}, 4,000 digits to train" in printed[0]


@pytest.mark.parametrize("name", ["train-images-idx3-ubyte", "t10k-labels-idx1-ubyte"])
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "text"])
def test_missing_and_damaged_files_are_named(mnist, name, damage):
    file = mnist / "MNIST" / "raw" / name
    if damage == "missing":
        file.unlink()
    else:
        file.write_bytes({"empty": b"", "cut": file.read_bytes()[:500], "text": b"<html>"}[damage])
    message = f"lacks {name}" if damage == "missing" else f"{name.split('-')[0]}-.*damaged"
    with pytest.raises(SystemExit, match=f"{message}.*--download"):
        multimnist.main(["--data", str(mnist)])


def test_download_fetches_what_is_missing_or_says_why_not(mnist, monkeypatch):
    def offline(self):
        raise RuntimeError("no route")

    raw, away = mnist / "MNIST" / "raw", mnist / "away"
    raw.rename(away)
    monkeypatch.setattr("torchvision.datasets.MNIST.download", offline)
    with pytest.raises(SystemExit, match=r"could not be downloaded.*no route"):
        multimnist.main(["--data", str(mnist), "--download"])
    monkeypatch.setattr("torchvision.datasets.MNIST.download", lambda self: away.rename(raw))
    assert len(multimnist.full_digits(mnist, download=True)[0].labels) == 4000


def test_the_welded_beam_holds_and_reaches_its_known_ends(tmp_path):
    front = welded_beam.main(["--figure", str(tmp_path / "beam.png")])
    assert torch.stack(welded_beam.limits(front.x)).max() <= 1e-6
    assert front.values.amin(0).tolist() == pytest.approx([2.381, 2.1952 / 5000], rel=0.01)
    assert (tmp_path / "beam.png").exists()


def test_the_learnt_scaling_steers_accg_to_its_target():
    scales = learn_scaling.main()
    result = torchmoo.minimize(
        lambda x: scales * learn_scaling.objectives(x),
        learn_scaling.START,
        lr=0.5,
        max_iter=12,
        tol=0,
    )
    assert result.x[0].tolist() == pytest.approx([0.6, 0], abs=0.01)


def steepest_descent_steps(starts):
    """On Example 2, with the closed form for two gradients."""
    problem, total = oracle.Example2(), 0
    for x in starts:
        values = problem.values(x)
        for _ in range(1000):
            a, b = problem.gradients(x)
            x = x - problem.step * (b + (b @ (b - a) / ((b - a) @ (b - a))).clip(0, 1) * (a - b))
            before, values, total = values, problem.values(x), total + 1
            if abs(values - before).max() < 1e-4:
                break
    return total


@pytest.mark.slow
def test_the_papers_tables(capsys):
    for experiment in (experiments.FIRST, experiments.SECOND):
        experiments.print_table(experiment, seeds=1)
    rows = re.findall(r"\| (SD|AccG) \| ([\d,]+)–[\d,]+ \| ([\d,]+)", capsys.readouterr().out)
    totals = [[int(count.replace(",", "")) for count in row[1:]] for row in rows]
    sd_1, accg_1, sd_2, accg_2 = totals
    for ours, published in (sd_1, accg_1, accg_2):
        assert ours == pytest.approx(published, rel=0.15)
    # This total is a fifth below the paper's, so recount it from the same starts.
    assert sd_2[0] == steepest_descent_steps(experiments.SECOND.problem.starts(100).numpy())


@pytest.mark.slow
def test_the_papers_figures_are_drawn(tmp_path, monkeypatch):
    """With few iterations. The merit function's figure needs a whole history, so it is padded."""
    run = experiments.Experiment.run

    def briefly(self, method, x0=None, max_iter=1000, **options):
        result = run(self, method, x0, max_iter=20, **options)
        if result.history is None:
            return result
        rows = torch.arange(max_iter + 1).clamp(max=len(result.history.x) - 1)
        return SimpleNamespace(history=torchmoo.History(*(part[rows] for part in result.history)))

    monkeypatch.setattr(experiments.Experiment, "run", briefly)
    experiments.main(["--out", str(tmp_path), "--seeds", "1"])
    continuous.main(["--figure", str(tmp_path / "continuous.png")])
    assert len(list(tmp_path.glob("*.png"))) == 7
