"""With `goals=[]`, a mixin changes nothing that a framework's public entry points give."""

import copy
import math
import pickle
from unittest import mock

import lightning
import pytest
import torch
import transformers
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.tuner import Tuner
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils.data import DataLoader

from tests.optim.toys import flat
from torchmoo.integrations.lightning import BalancedLosses as LightningLosses
from torchmoo.integrations.transformers import BalancedLosses as TrainerLosses

pytestmark = pytest.mark.slow
ROWS = torch.randn(40, 4, generator=torch.Generator().manual_seed(0))


class Plain(lightning.LightningModule):
    def __init__(self, lr=0.01, batch_size=8):
        super().__init__()
        self.save_hyperparameters("lr", "batch_size")
        torch.manual_seed(0)
        self.net = torch.nn.Linear(4, 2)
        self.example_input_array = ROWS[:2]

    def forward(self, x):
        return self.net(x)

    def combine(self, losses):
        if not self.trainer.training:
            stage = "test" if self.trainer.testing else "val"
            logged = {f"{stage}_loss/{task}": loss for task, loss in losses.items()}
            self.log_dict(logged, batch_size=self.rows)
        return sum(losses.values())

    def training_step(self, batch):
        self.rows = len(batch)
        errors = (self(batch) - batch[:, :2]).square().mean(0)
        return self.combine({"a": errors[0], "b": 10 * errors[1]})

    validation_step = test_step = training_step

    def train_dataloader(self):
        return DataLoader(ROWS, batch_size=self.hparams.batch_size)

    val_dataloader = test_dataloader = predict_dataloader = train_dataloader

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.hparams.lr)


class Mixed(LightningLosses, Plain):
    def __init__(self, lr=0.01, batch_size=8):
        super().__init__(lr, batch_size, goals=[])


def find_lr(module, make):
    finder = Tuner(trainer := make()).lr_find(module, num_training=30)
    trainer.fit(module)
    return finder.results["loss"], module.hparams.lr, flat(module)


def scale_batch_size(module, make):
    size = Tuner(trainer := make()).scale_batch_size(module, max_trials=3)
    trainer.fit(module)
    return size, flat(module), trainer.callback_metrics["val_loss/a"]


def evaluate(module, make):
    (trainer := make()).fit(module)
    return trainer.validate(module), trainer.test(module), make().predict(module)


def with_callbacks(module, make):
    stopping = EarlyStopping("val_loss/b", min_delta=1e3, patience=2)
    best = ModelCheckpoint(monitor="val_loss/a")
    callbacks = [stopping, best, StochasticWeightAveraging(0.01, 1)]
    (trainer := make(callbacks=callbacks, enable_checkpointing=True, max_epochs=9)).fit(module)
    return stopping.stopped_epoch, best.best_model_score, trainer.test(ckpt_path="best")


def resume(module, make):
    (trainer := make()).fit(module)
    trainer.save_checkpoint(path := f"{trainer.default_root_dir}/last.ckpt")
    make(max_epochs=4).fit(resumed := type(module)(), ckpt_path=path)
    return flat(resumed), flat(type(module).load_from_checkpoint(path))


def export(module, make):
    before = module.to_torchscript()(ROWS)
    (trainer := make()).fit(module)
    scripted = [module.to_torchscript(method=method) for method in ("script", "trace")]
    exported = torch.export.export(module, (ROWS,)).module()
    compiled = torch.compile(module, backend="eager", fullgraph=True)
    copies = [copy.deepcopy(module), pickle.loads(pickle.dumps(module))]
    return (
        before,
        [each(ROWS) for each in (*scripted, exported, compiled, *copies)],
        trainer.global_step,
    )


@pytest.mark.parametrize(
    "use", [find_lr, scale_batch_size, evaluate, with_callbacks, resume, export]
)
def test_lightning(use, tmp_path):
    def result(kind):
        settings = {
            "accelerator": "cpu",
            "max_epochs": 2,
            "default_root_dir": tmp_path / kind.__name__,
        }
        settings |= {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        return use(kind(), lambda **extra: lightning.Trainer(**settings | extra))

    torch.testing.assert_close(result(Mixed), result(Plain), rtol=1e-4, atol=1e-6)


def test_a_trainer_on_one_device_ignores_a_process_group_that_is_left_over():
    trainer = lightning.Trainer(accelerator="cpu", devices=1, logger=False)
    torch.distributed.init_process_group("fake", store=FakeStore(), rank=0, world_size=2)
    try:
        with mock.patch("torch.distributed.all_gather_object", side_effect=ConnectionError):
            (means,) = trainer.test(Mixed())
    finally:
        torch.distributed.destroy_process_group()
    assert means == pytest.approx(trainer.test(Plain())[0])


class MixedTrainer(TrainerLosses, transformers.Seq2SeqTrainer):
    pass


class WithPenalty(MixedTrainer):
    def compute_losses(self, model, inputs):
        losses, outputs = super().compute_losses(model, inputs)
        return losses | {"logits": 100 * outputs.logits.square().mean()}, outputs


TEXTS = [
    {"input_ids": row, "decoder_input_ids": row.roll(1), "labels": row}
    for row in torch.arange(8)[:, None] + torch.arange(6)
]


def translator():
    torch.manual_seed(0)
    sizes = {"d_model": 8, "d_kv": 8, "d_ff": 8, "num_layers": 1, "num_heads": 1}
    config = transformers.T5Config(vocab_size=16, decoder_start_token_id=0, **sizes)
    return transformers.T5ForConditionalGeneration(config)


def seq2seq(kind, folder, **settings):
    defaults = {"max_steps": 4, "save_steps": 2, "learning_rate": 0.01, "generation_max_length": 4}
    defaults |= {"per_device_train_batch_size": 2, "per_device_eval_batch_size": 1}
    arguments = transformers.Seq2SeqTrainingArguments(
        folder, use_cpu=True, disable_tqdm=True, **defaults | settings
    )
    goals = {"goals": []} if issubclass(kind, TrainerLosses) else {}
    return kind(translator(), arguments, train_dataset=TEXTS, eval_dataset=TEXTS, **goals)


def scored(trainer):
    """Without a metric, the Trainer asks for the loss alone, and generates nothing."""
    trainer.compute_metrics = lambda _: {"score": 0.0}
    return trainer


@pytest.mark.parametrize("generates", [False, True])
@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_the_trainer(generates, smoothing, tmp_path):
    def result(kind):
        folder = tmp_path / kind.__name__
        settings = {"predict_with_generate": generates, "label_smoothing_factor": smoothing}
        trainer = scored(seq2seq(kind, folder, **settings))
        loss = trainer.train().training_loss
        predicted = trainer.predict(TEXTS)
        outputs = predicted.predictions if generates else predicted.predictions[0]
        evaluated = trainer.evaluate({"few": TEXTS[:2], "all": TEXTS})
        trainer.save_model(folder / "saved")
        saved = type(trainer.model).from_pretrained(folder / "saved")
        resumed = seq2seq(kind, folder, **settings)
        resumed.train(resume_from_checkpoint=str(folder / "checkpoint-2"))
        losses = [
            evaluated["eval_few_loss"],
            evaluated["eval_all_loss"],
            predicted.metrics["test_loss"],
        ]
        return loss, losses, outputs, flat(saved), flat(resumed.model)

    expected = result(transformers.Seq2SeqTrainer)
    torch.testing.assert_close(result(MixedTrainer), expected, rtol=1e-4, atol=1e-5)


def test_an_evaluation_that_generates_has_our_losses(tmp_path):
    plain, generating = (
        scored(seq2seq(WithPenalty, tmp_path, predict_with_generate=generates)).evaluate()
        for generates in (False, True)
    )
    for key in ("eval_loss", "eval_loss/main", "eval_loss/logits"):
        assert generating[key] == pytest.approx(plain[key], rel=1e-5)
    assert generating["eval_loss"] > 10 * generating["eval_loss/main"]


@pytest.mark.parametrize("is_filtered", [True, False])
def test_a_batch_without_labels_counts_as_it_does_in_the_trainers_own_mean(is_filtered, tmp_path):
    rows = [*TEXTS, TEXTS[0] | {"labels": torch.full((6,), -100)}]
    metrics = seq2seq(MixedTrainer, tmp_path, logging_nan_inf_filter=is_filtered).evaluate(rows)
    assert metrics["eval_loss/main"] == pytest.approx(metrics["eval_loss"], rel=1e-5, nan_ok=True)
    assert math.isfinite(metrics["eval_loss/main"]) == is_filtered
