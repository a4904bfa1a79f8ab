"""Goals in the Hugging Face Trainer: a language model's own loss, and a second one."""

import torch
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments, set_seed

from torchmoo.integrations.transformers import BalancedLosses


class TwoLossTrainer(BalancedLosses, Trainer):
    def compute_losses(self, model, inputs):
        losses, outputs = super().compute_losses(model, inputs)  # {"main": the next token's}
        return losses | {"own": own_token_loss(outputs, inputs)}, outputs


def own_token_loss(outputs, inputs):
    """A hidden unit should tell the present token. The units are 1000 times too small."""
    return 1e-3 * (outputs.hidden_states[-1][:, :, 0] - inputs["input_ids"] / 8).square().mean()


def make_model():
    set_seed(0)
    sizes = {"vocab_size": 8, "hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    settings = {"use_cache": False, "output_hidden_states": True}
    return LlamaForCausalLM(LlamaConfig(num_hidden_layers=1, **sizes, **settings))


def make_rows():
    steps = torch.randint(3, (512, 8), generator=torch.Generator().manual_seed(0))
    return [{"input_ids": tokens, "labels": tokens} for tokens in steps.cumsum(1) % 8]


def main(folder="results/trainer", steps=200):
    settings = {"max_steps": steps, "learning_rate": 3e-3, "logging_steps": 50}
    arguments = TrainingArguments(folder, save_strategy="no", **settings)
    trainer = TwoLossTrainer(make_model(), arguments, train_dataset=make_rows(), goals="all")
    trainer.train()
    print(trainer.balancer.report())


if __name__ == "__main__":
    main()
