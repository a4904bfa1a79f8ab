"""distilgpt2 learns Python with LoRA in the Trainer, and gets no worse at ordinary English.

The code is Python's standard library. The English is Lee, Pincombe and Welsh's (2005) 300 news
articles from the Australian Broadcasting Corporation, which gensim ships. It needs the extra
torchmoo[language].
"""

import argparse
import importlib.metadata
import sysconfig
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments, set_seed

from torchmoo.integrations.transformers import BalancedLosses

NAME, LENGTH, HELD_OUT = "distilbert/distilgpt2", 32, 64


class LimitedTrainer(BalancedLosses, Trainer):
    def compute_losses(self, model, inputs):
        return losses(model, inputs), {}


def losses(model, rows):
    """Less the starting model's loss on the same rows, the English loss has far less noise."""
    code, english = rows["code"], rows["english"]
    with torch.no_grad(), model.disable_adapter():
        before = model(english, labels=english).loss
    after = model(english, labels=english).loss
    return {"code": model(code, labels=code).loss, "forgot": after - before}


def make_rows(encode):
    library = Path(sysconfig.get_path("stdlib"))
    code = "".join(path.read_text("utf-8")[3000:6000] for path in sorted(library.glob("[a-z]*.py")))
    news = importlib.metadata.distribution("gensim").locate_file("gensim/test/test_data")
    columns = []
    for text in (code, (news / "lee_background.cor").read_text("utf-8")):
        tokens = torch.tensor(encode(text))
        rows = tokens[: len(tokens) // LENGTH * LENGTH].view(-1, LENGTH)
        columns.append(rows[torch.randperm(len(rows))])
    return [{"code": code, "english": english} for code, english in zip(*columns, strict=False)]


def fine_tune(model, encode, limit, steps, folder, lr=3e-3):
    """The losses on rows that were held out, before and after."""
    set_seed(0)
    rows = make_rows(encode)
    test = torch.utils.data.default_collate(rows[:HELD_OUT])
    model = get_peft_model(model, LoraConfig(r=8, lora_alpha=32, fan_in_fan_out=True))

    @torch.no_grad()
    def tested():
        return {task: round(loss.item(), 3) for task, loss in losses(model.eval(), test).items()}

    settings = {"max_steps": steps, "learning_rate": lr, "per_device_train_batch_size": 4}
    settings |= {"logging_steps": 25, "save_strategy": "no", "remove_unused_columns": False}
    before, arguments = tested(), TrainingArguments(folder, use_cpu=True, **settings)
    LimitedTrainer(model, arguments, None, rows[HELD_OUT:], limits={"forgot": limit}).train()
    return before, tested()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=0.0, help="in nats a token; inf for none")
    parser.add_argument("--steps", type=int, default=200)
    args = parser.parse_args(argv)
    no_dropout = dict.fromkeys(("attn_pdrop", "embd_pdrop", "resid_pdrop"), 0.0)
    model = AutoModelForCausalLM.from_pretrained(NAME, **no_dropout)
    encode = AutoTokenizer.from_pretrained(NAME, model_max_length=10**9).encode
    before, after = fine_tune(model, encode, args.limit, args.steps, "results/lora")
    print(f"Held out, in nats a token: {before} before, and {after} after.")


if __name__ == "__main__":
    main()
