"""The three real jobs, made small."""

import pytest
import torch
from transformers import BertConfig, BertModel

from examples import multimnist
from examples.benchmarks import real_jobs
from examples.benchmarks.problems import jobs

pytestmark = pytest.mark.slow


def test_the_u_net_learns_its_three_tasks(monkeypatch):
    monkeypatch.setattr(jobs.DensePrediction, "steps", 120)
    monkeypatch.setattr(jobs.DensePrediction, "HELD_OUT", 200)
    seen, unseen = multimnist.sample_digits()
    unseen = unseen.take(torch.randperm(len(unseen.labels)))
    result = real_jobs.run(lambda job: jobs.DensePrediction(seen, unseen), "U-Net", "AccG", 0.3, 1)
    overlap, decibels, accuracy = result["test"]
    # A network that answers "background" and black has 8% and 9.5 dB.
    assert overlap > 15
    assert decibels > 15
    assert accuracy > 50


def test_fine_tuning_learns_intents_and_slots(tmp_path):
    """In these made-up sentences, the first token gives the intent, and each token its slot."""
    config = BertConfig(
        vocab_size=7,
        hidden_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
    )
    BertModel(config).save_pretrained(tmp_path)
    tokens = torch.randint(1, 7, (600, 5))

    def make(job):
        names = ["O", "B-city", "B-time"]
        return jobs.FineTuning(
            tokens, tokens % 3, tokens[:, 0] % 2, names, [400, 100, 100], tmp_path
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jobs.FineTuning, "BATCH", 8)
        accuracy, f1, cosine = real_jobs.run(make, "Fine-tuning", "Balancer", 0.03, 1)["test"]
    assert min(accuracy, f1) > 90
    assert 0 < cosine < 100


def test_the_rate_is_chosen_by_the_goals_on_the_first_seeds_validation_set():
    def get(lr, seed):
        is_best = lr == 0.003
        return {"validation": [is_best, is_best, -9 * is_best], "test": [seed, lr]}

    lr, metrics = real_jobs.tuned(get, "Fine-tuning", "Balancer", seeds=2)
    assert (lr, metrics) == (0.003, [[0, 0.003], [1, 0.003]])
