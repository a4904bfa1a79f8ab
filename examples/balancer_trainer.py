"""`Balancer` in the Hugging Face Trainer, with the optimizer that the Trainer builds itself."""

import torch
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments, set_seed

import torchmoo


class BalancedTrainer(Trainer):
    balancer = None

    def create_optimizer(self, *args, **kwargs):
        before, optimizer = self.optimizer, super().create_optimizer(*args, **kwargs)
        if self.balancer is None or optimizer is not before:  # each train() may build a new one
            self.balancer = torchmoo.Balancer(optimizer, goals="all")
        return optimizer

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**inputs, num_items_in_batch=num_items_in_batch)
        losses = task_losses(outputs, inputs, num_items_in_batch)
        loss = self.balancer.combine(losses) if model.training else sum(losses.values())
        return (loss, outputs) if return_outputs else loss

    def log(self, logs, *args, **kwargs):
        super().log(logs | (self.balancer.stats() if self.balancer else {}), *args, **kwargs)


def task_losses(outputs, inputs, tokens=None):
    """The next token, and the token itself, in units 1000 times too small."""
    states = outputs.hidden_states[-1][:, :-1, 0]
    misfit = (states - inputs["input_ids"][:, :-1] / 8).square()
    return {"next": outputs.loss, "own": 1e-3 * misfit.sum() / (tokens or misfit.numel())}


def make_model():
    set_seed(0)
    sizes = {"vocab_size": 8, "hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    settings = {"use_cache": False, "output_hidden_states": True}
    return LlamaForCausalLM(LlamaConfig(num_hidden_layers=1, **sizes, **settings))


def make_rows():
    steps = torch.randint(3, (512, 8), generator=torch.Generator().manual_seed(0))
    return [{"input_ids": tokens, "labels": tokens} for tokens in steps.cumsum(1) % 8]


def make_trainer(folder, **settings):
    defaults = {"max_steps": 200, "learning_rate": 3e-3, "logging_steps": 50, "save_strategy": "no"}
    arguments = TrainingArguments(
        folder, gradient_accumulation_steps=2, gradient_checkpointing=True, **defaults | settings
    )
    return BalancedTrainer(make_model(), arguments, train_dataset=make_rows())


if __name__ == "__main__":
    make_trainer("results/trainer").train()
