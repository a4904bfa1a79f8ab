"""The examples for Lightning, the Trainer, Accelerate, DDP and FSDP, against plain loops."""

import ast
import copy
import json
import os
import socket
import subprocess
import sys
from functools import partial
from unittest import mock

import balancer_lightning
import balancer_trainer
import lightning
import pandas
import pytest
import torch
import with_accelerate
import with_lightning
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from regression import make_loader, make_model, task_losses
from torch.optim.lr_scheduler import LinearLR
from torch.utils.data import DataLoader, default_collate
from transformers import Trainer, TrainingArguments

import torchmoo
from tests.balance.loops import for_one_pass
from tests.integrations import frameworks
from tests.optim.toys import OPTIMIZERS, assert_same, each, flat
from tests.paths import FRAMEWORK_EXAMPLES, ROOT
from torchmoo.integrations.lightning import BalancedLosses as LightningLosses
from torchmoo.integrations.transformers import BalancedLosses

pytestmark = pytest.mark.slow
each_framework = pytest.mark.parametrize("run", frameworks.FRAMEWORKS)
WITH_EXAMPLES = {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, FRAMEWORK_EXAMPLES)))}
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        return str(unused.getsockname()[1])


def on_ranks(ranks, *program):
    """What rank 0 prints. It sets what torchrun would, and saves that launcher's own import."""
    shared = os.environ | WITH_EXAMPLES
    shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "GROUP_RANK": "0"}
    shared |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(ranks))
    shared |= {"TORCHELASTIC_RUN_ID": "test"}  # so Lightning starts no processes of its own
    command = [sys.executable, "-m", "tests.as_rank", *program]
    processes = [
        subprocess.Popen(
            command,
            stdout=subprocess.DEVNULL if rank else subprocess.PIPE,
            text=True,
            env=shared | dict.fromkeys(("RANK", "LOCAL_RANK"), str(rank)),
        )
        for rank in range(ranks)
    ]
    try:
        printed = processes[0].communicate(timeout=300)[0]
        assert [process.wait(60) for process in processes] == [0] * ranks
    finally:
        for process in processes:
            process.kill()
    return printed


@each_framework
def test_combine_in_one_process_equals_the_plain_loop(run, tmp_path):
    assert_same(run(tmp_path), frameworks.plain_loop("balanced" in run.__name__), 1e-6)


def test_combine_in_two_processes_equals_the_plain_loop(tmp_path):
    on_ranks(2, ROOT / "tests" / "integrations" / "frameworks.py", tmp_path)
    for run in frameworks.FRAMEWORKS:
        expected = flat(frameworks.plain_loop("balanced" in run.__name__, ranks=2))
        first, second = (torch.load(tmp_path / f"{run.__name__}.{rank}.pt") for rank in range(2))
        assert torch.equal(first, second), run.__name__
        assert (first - expected).abs().max() < 1e-4, run.__name__
    means = [{"val_loss/depth": depth, "val_loss/edges": 1750} for depth in (4, 2)]
    assert [torch.load(tmp_path / f"validated.{rank}.pt") for rank in range(2)] == [means] * 2


def float16():
    return [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=16.0))]


def test_a_balancer_takes_accelerates_wrapper():
    model = make_model()
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), lr=0.01))
    balancer = torchmoo.Balancer(optimizer, goals="all")
    for x, y in [*make_loader()] * 2:
        with accelerator.accumulate(model):
            accelerator.backward(balancer.combine(task_losses(model, x, y)))
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step(), optimizer.zero_grad()
    assert_same(model, frameworks.plain_loop(balancer=True), 1e-6)


def test_combine_under_lightnings_grad_scaler(tmp_path):
    assert_same(frameworks.in_lightning(tmp_path, plugins=float16()), frameworks.plain_loop(), 5e-3)


def test_the_fsdp_example_resumes_on_another_number_of_ranks(tmp_path):
    program = (
        FRAMEWORK_EXAMPLES / "combine_fsdp.py",
        "--checkpoint",
        tmp_path / "saved",
        "--balancer",
    )
    printed = [float(on_ranks(ranks, *program).split()[-1]) for ranks in (2, 1)]
    model, expected = make_model(), []
    balancer = torchmoo.Balancer(
        optimizer := torch.optim.AdamW(model.parameters(), lr=0.01), goals="all"
    )
    for x, y in [*make_loader()] * 2:
        optimizer.zero_grad()
        (loss := balancer.combine(for_one_pass(task_losses(model, x, y)))).backward()
        optimizer.step()
        expected.append(loss.item())
    assert printed == pytest.approx([expected[15], expected[31]], rel=1e-4)


def language_trainer(folder, kind=balancer_trainer.TwoLossTrainer, given=None, **settings):
    defaults = {"max_steps": 12, "logging_steps": 4, "learning_rate": 3e-3, "save_strategy": "no"}
    defaults |= {"gradient_accumulation_steps": 2, "train_sampling_strategy": "sequential"}
    arguments = TrainingArguments(folder, use_cpu=True, disable_tqdm=True, **defaults | settings)
    rows, given = balancer_trainer.make_rows(), {"goals": "all"} if given is None else given
    return kind(
        None, arguments, None, rows, rows[:16], model_init=balancer_trainer.make_model, **given
    )


def test_the_trainers_own_optimizer_is_balanced_logged_and_resumed(tmp_path):
    settings = {"save_strategy": "steps", "save_steps": 6, "activation_checkpointing": True}
    (whole := language_trainer(tmp_path, **settings)).train()
    resumed = language_trainer(tmp_path, **settings)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-6"))
    assert_same(resumed.model, whole.model, 0)

    model, rows = balancer_trainer.make_model(), balancer_trainer.make_rows()
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3, weight_decay=0)
    balancer, decay = torchmoo.Balancer(optimizer, goals="all"), LinearLR(optimizer, 1, 0, 12)
    for inputs in list(DataLoader(rows, 16))[:12]:
        optimizer.zero_grad()
        own = balancer_trainer.own_token_loss(outputs := model(**inputs), inputs)
        balancer.combine(for_one_pass({"main": outputs.loss, "own": own})).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step(), decay.step()
    assert_same(whole.model, model, 1e-4)
    logged, expected = whole.state.log_history[-2], balancer.stats()
    assert {key: logged[key] for key in expected} == pytest.approx(expected, rel=1e-3)


def test_the_mixins_main_loss_is_its_trainers_in_training_and_evaluation(tmp_path):
    """The rows have unequal numbers of labels, and the subclass has a loss of its own."""

    class Halved(Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            labels = inputs["labels"].where(inputs["input_ids"] > 2, -100)
            loss, outputs = super().compute_loss(
                model, inputs | {"labels": labels}, True, num_items_in_batch
            )
            return (loss / 2, outputs) if return_outputs else loss / 2

    class Mixed(BalancedLosses, Halved):
        pass

    ours, theirs = (
        language_trainer(tmp_path, kind, given, max_grad_norm=0, optim="sgd")
        for kind, given in ((Mixed, {"goals": []}), (Halved, {}))
    )
    assert ours.evaluate()["eval_loss"] == pytest.approx(theirs.evaluate()["eval_loss"])
    assert ours.train().training_loss == pytest.approx(theirs.train().training_loss)
    assert_same(ours.model, theirs.model, 1e-7)


def test_the_trainer_evaluates_each_loss(tmp_path):
    trainer = language_trainer(tmp_path, per_device_eval_batch_size=6)
    metrics, inputs = trainer.evaluate(), default_collate(trainer.eval_dataset)
    own = balancer_trainer.own_token_loss(outputs := trainer.model(**inputs), inputs)
    actual = metrics["eval_loss/main"], metrics["eval_loss/own"]
    assert actual == pytest.approx((outputs.loss.item(), own.item()), rel=1e-5)


@pytest.mark.parametrize("name", ["eval_loss/main", "loss/main"])
def test_the_trainers_best_model_has_the_lowest_loss(name, tmp_path):
    settings = {"eval_strategy": "steps", "save_strategy": "best", "eval_steps": 4}
    with pytest.warns(UserWarning, match="greater_is_better=False"):
        trainer = language_trainer(tmp_path, metric_for_best_model=name, **settings)
    trainer.train()
    seen = [log["eval_loss/main"] for log in trainer.state.log_history if "eval_loss" in log]
    assert trainer.state.best_metric == min(seen) < seen[0]


def test_the_trainers_search_does_not_add_our_losses_to_a_score(tmp_path):
    with mock.patch.object(Trainer, "hyperparameter_search") as search:
        language_trainer(tmp_path).hyperparameter_search(n_trials=2)
    (_, objective), options = search.call_args
    metrics = {"eval_loss": 7, "eval_loss/main": 3, "eval_loss/own": 4}
    assert (objective(metrics), objective(metrics | {"eval_accuracy": 0.5})) == (7, 0.5)
    assert options == {"n_trials": 2}


def test_a_second_train_gets_a_balancer_of_its_own(tmp_path):
    trainer, ends = language_trainer(tmp_path), []
    for _ in range(2):
        trainer.train()
        ends.append(copy.deepcopy(trainer.model))
        assert trainer.balancer.report().steps == 12
    assert_same(*ends, 0)


def test_the_trainers_mistakes_are_named(tmp_path):
    class Wrong(BalancedLosses, Trainer):
        def compute_losses(self, model, inputs):
            return {"main": model(**inputs).loss}

    with pytest.raises(ValueError, match="goals must be"):
        language_trainer(tmp_path, given={"goals": "main"})
    with pytest.raises(RuntimeError, match=r"until trainer\.train"):
        language_trainer(tmp_path).balancer.report()
    with pytest.raises(TypeError, match="and the model's outputs"):
        language_trainer(tmp_path, Wrong).train()


def test_lightning_logs_losses_and_coefficients_only_when_its_logger_listens(tmp_path):
    class Limited(balancer_lightning.TwoTasks):
        def __init__(self):
            LightningLosses.__init__(self, limits={"sine": 0.3}, preference={"product": 2})
            self.model = make_model()

    logger, module = CSVLogger(tmp_path), Limited()
    settings = {"max_epochs": 2, "log_every_n_steps": 8, "enable_checkpointing": False, **QUIET}
    trainer = lightning.Trainer(logger=logger, **settings)
    (before,) = trainer.validate(module, make_loader(512), verbose=False)
    expected = task_losses(module.model, *make_loader().dataset.tensors)
    assert before == pytest.approx({f"val_loss/{t}": loss.item() for t, loss in expected.items()})
    with mock.patch.object(
        torchmoo.Balancer, "stats", autospec=True, side_effect=torchmoo.Balancer.stats
    ) as stats:
        trainer.fit(module, make_loader())
    assert stats.call_count == 4
    logged = pandas.read_csv(f"{logger.log_dir}/metrics.csv").dropna(subset="coefficient/sine")
    assert logged["step"].tolist() == [7, 15, 23, 31]
    assert (logged["loss/sine"] - logged["excess/sine"]).tolist() == pytest.approx([0.3] * 4)
    lightning.Trainer(barebones=True, accelerator="cpu").validate(
        module, make_loader(), verbose=False
    )
    assert (module.balancer.preference, module.balancer.report().steps) == ({"product": 2}, 32)


def test_lightning_logs_with_two_optimizers(tmp_path):
    class Two(balancer_lightning.TwoTasks):
        def training_step(self, batch):
            losses = self.combine(task_losses(self.model, *batch)), self.critic(batch[1]).mean()
            for optimizer, loss in zip(self.optimizers(), losses, strict=True):
                optimizer.zero_grad(), self.manual_backward(loss), optimizer.step()

        def configure_optimizers(self):
            return [torch.optim.Adam(part.parameters()) for part in (self.model, self.critic)]

    module, logger = Two(), CSVLogger(tmp_path)
    module.critic, module.automatic_optimization = torch.nn.Linear(2, 1), False
    settings = {"max_epochs": 1, "log_every_n_steps": 8, "enable_checkpointing": False, **QUIET}
    lightning.Trainer(logger=logger, **settings).fit(module, make_loader())
    logged = pandas.read_csv(f"{logger.log_dir}/metrics.csv").dropna(subset="coefficient/sine")
    assert logged["step"].tolist() == [7, 15]


ROWS = torch.tensor([[1.0, 10], [2, 20], [3, 30], [4, 40], [10, 100]])
MEANS = {"val_loss/depth": 4, "val_loss/edges": 40}


class Boxed:
    def __init__(self, rows):
        self.nanmean, self.count = torch.stack(rows).nanmean, len(rows)


class TimeFirst(frameworks.Validated):
    def validation_step(self, batch):
        return super().validation_step(batch.T)


class Stating(frameworks.Validated):
    def validation_step(self, batch):
        self.log("sum", super().validation_step(batch), batch_size=batch.count)


UNEVEN = {"batch_sampler": [[0, 1, 2, 3], [4]]}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (frameworks.Validated, {"batch_size": 4, "collate_fn": Boxed}),
        (TimeFirst, {"batch_size": 4, "collate_fn": partial(torch.stack, dim=1)}),
        (frameworks.Validated, UNEVEN),
        (Stating, UNEVEN | {"collate_fn": Boxed}),
    ],
)
def test_lightnings_validation_weighs_each_batch_by_its_rows(kind, options):
    actual = frameworks.validated(module := kind(), DataLoader(ROWS, **options))
    assert {name: actual[name] for name in MEANS} == pytest.approx(MEANS)
    assert module.seen.keys() >= MEANS.keys()


def test_lightning_asks_for_a_batch_size_that_nothing_tells():
    with pytest.raises(ValueError, match=r"Pass batch_size to any self\.log"):
        frameworks.validated(frameworks.Validated(), DataLoader(ROWS, collate_fn=Boxed, **UNEVEN))


def test_lightning_keeps_several_validation_loaders_apart():
    loaders = [DataLoader(factor * ROWS, 3 + factor) for factor in (1, -1)]
    expected = {
        f"{name}/dataloader_idx_{index}": factor * mean
        for index, factor in enumerate((1, -1))
        for name, mean in MEANS.items()
    }
    assert frameworks.validated(frameworks.Validated(), loaders) == pytest.approx(expected)


def fitted_with(make, **settings):
    class Module(balancer_lightning.TwoTasks):
        def __init__(self):
            LightningLosses.__init__(self, **settings)
            self.model = make_model()

        def configure_optimizers(self):
            return make(self.parameters(), lr=1e-4)

    quiet = {"logger": False, "enable_checkpointing": False, "log_every_n_steps": 4, **QUIET}
    lightning.Trainer(max_epochs=1, **quiet).fit(module := Module(), make_loader())
    return module


@pytest.mark.parametrize("kind", [torchmoo.AccG, torchmoo.AccGNoQ])
@pytest.mark.parametrize("settings", [{}, {"goals": ["sine"]}])
def test_the_lightning_mixin_takes_the_papers_optimizers(kind, settings):
    module, model = fitted_with(kind, **settings), make_model()
    optimizer = kind(model.parameters(), lr=1e-4, **settings)
    for x, y in make_loader():
        optimizer.zero_grad()
        optimizer.combine(task_losses(model, x, y)).backward()
        optimizer.step()
    assert_same(module.model, model, 1e-6)
    assert (flat(model) - flat(make_model())).abs().max() > 1e-4
    assert module.balancer.report().steps == 16


def test_a_mixin_that_was_told_nothing_asks_for_goals(tmp_path):
    with pytest.raises(ValueError, match='goals="all"'):
        fitted_with(torch.optim.Adam)
    with pytest.raises(ValueError, match='goals="all"'):
        language_trainer(tmp_path, given={}).train()


def test_the_mixin_refuses_limits_for_the_papers_optimizers():
    with pytest.raises(ValueError, match="AccG takes no limits"):
        fitted_with(torchmoo.AccG, limits={"sine": 1})


def test_a_lightning_step_without_a_trainer_is_the_sum():
    module, batch = balancer_lightning.TwoTasks(), next(iter(make_loader()))
    assert module.training_step(batch) == sum(task_losses(module.model, *batch).values())
    with pytest.raises(RuntimeError, match=r"until trainer\.fit"):
        module.balancer.report()


def test_the_examples_print_a_report(tmp_path, capsys):
    balancer_trainer.main(tmp_path, steps=4)
    balancer_lightning.main(max_epochs=1, default_root_dir=tmp_path, **QUIET)
    assert capsys.readouterr().out.count("Loss weighting after") == 2


def test_deepxde_is_balanced_resumes_and_hands_its_weights_over(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(FRAMEWORK_EXAMPLES), "HOME": str(tmp_path)}
    command = [sys.executable, "-m", "tests.integrations.pinn_client", tmp_path]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)


def test_an_integration_imports_no_other_framework():
    modules = "torchmoo.integrations.lightning, torchmoo.integrations.transformers"
    others = {"deepxde", "lightning"}
    code = f"import sys, {modules}; print({others} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_deepspeed_is_balanced_and_resumes_at_every_stage(tmp_path):
    on_ranks(2, ROOT / "tests" / "integrations" / "zero.py", tmp_path)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    assert "Balancer" in first.pop("AdamAccG")
    assert first.pop("moves") == [True, False, False, True]  # the two probes move no group
    assert first.pop("reads") <= 20
    without_deepspeed, *with_zero = first.pop("equal batches")
    assert without_deepspeed["coefficient/sine"] > 2
    assert with_zero == [pytest.approx(without_deepspeed, rel=0.01)] * 3
    for stage, (whole, resumed) in first.items():
        assert resumed == pytest.approx(whole, rel=1e-4), stage
        # All stages but 0 read the micro-batches' gradients, and not their mean.
        assert stage == "0" or whole == pytest.approx(first["1"][0], rel=0.01), stage
        for key in ("loss/sine", "loss/product"):
            assert whole[key] == pytest.approx(first["0"][0][key], rel=0.1), stage
        assert whole["coefficient/sine"] > 2, stage


def test_the_trainer_balances_an_optimizer_that_a_deepspeed_config_names(tmp_path):
    stats = ast.literal_eval(
        on_ranks(1, ROOT / "tests" / "integrations" / "zero.py", tmp_path).splitlines()[-1]
    )
    assert stats["coefficient/sine"] > 100 * stats["coefficient/product"]


def by_backward(make, dtype=None, pieces=1):
    model = make_model()
    optimizer = make(model.parameters(), lr=0.01)
    for x, y in make_loader():
        optimizer.zero_grad()
        for xs, ys in zip(x.chunk(pieces), y.chunk(pieces), strict=True):
            with torch.autocast("cpu", torch.bfloat16, enabled=dtype is not None):
                losses = task_losses(model, xs, ys)
            optimizer.backward({task: loss / pieces for task, loss in losses.items()})
        optimizer.step()
    return model, optimizer


@each("accg_default", "accg_noq_default", "adam", among=OPTIMIZERS)
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_backward_in_lightning_equals_the_plain_loop(make, precision):
    expected, _ = by_backward(make, None if precision == "32-true" else torch.bfloat16)
    assert_same(with_lightning.main(make, precision=precision, **QUIET), expected, 0)


@pytest.mark.filterwarnings("error:torchmoo")
def test_backward_under_lightnings_grad_scaler():
    actual = with_lightning.main(plugins=float16(), **QUIET)
    assert_same(actual, by_backward(torchmoo.AccG)[0], 5e-3)


def test_lightnings_hooks_see_the_gradients_of_a_closure_that_returns_losses():
    seen = []

    class ByClosure(with_lightning.TwoTasks):
        def training_step(self, batch):
            self.optimizers().zero_grad()
            self.optimizers().step(lambda: task_losses(self.model, *batch))

        def on_before_optimizer_step(self, optimizer):
            seen.append(all(param.grad is not None for param in self.parameters()))

    module = ByClosure(torchmoo.AccG)
    lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True).fit(module, make_loader())
    assert seen == [True] * 16
    assert_same(module.model, by_backward(torchmoo.AccG)[0], 0)


@each("accg_default", "accg_noq_default", "adam", among=OPTIMIZERS)
def test_backward_in_accelerate_equals_the_plain_loop(make):
    assert_same(with_accelerate.main(make, cpu=True), by_backward(make, pieces=2)[0], 0)


def test_backward_under_torchrun_equals_the_plain_loop():
    launch = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}".split()
    command = [sys.executable, "-m", "torch.distributed.run", *launch]
    command += ["-m", "tests.as_rank", FRAMEWORK_EXAMPLES / "with_ddp.py"]
    environment = os.environ | WITH_EXAMPLES
    printed = subprocess.check_output(command, text=True, timeout=300, env=environment)
    printed = printed.splitlines()[-1]
    expected = by_backward(torchmoo.AccG)[1].stats()
    assert ast.literal_eval(printed) == pytest.approx(expected, rel=1e-3)
