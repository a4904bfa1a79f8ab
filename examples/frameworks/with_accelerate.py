"""`optimizer.backward` in Hugging Face Accelerate, with gradient accumulation."""

from contextlib import nullcontext

from accelerate import Accelerator
from regression import make_loader, make_model, task_losses

import torchmoo


def main(make_optimizer=torchmoo.AccG, **settings):
    accelerator = Accelerator(gradient_accumulation_steps=2, **settings)
    model = make_model()
    optimizer = make_optimizer(model.parameters(), lr=0.01)
    # Accelerate's wrapper has step and zero_grad; backward and stats stay on the optimizer.
    model, wrapper, loader = accelerator.prepare(model, optimizer, make_loader(batch_size=16))
    for x, y in loader:
        with accelerator.accumulate(model):
            pieces = accelerator.gradient_accumulation_steps
            losses = {task: loss / pieces for task, loss in task_losses(model, x, y).items()}
            with nullcontext() if accelerator.sync_gradients else optimizer.no_sync():
                optimizer.backward(losses, scaler=accelerator.scaler)
            wrapper.step()
            wrapper.zero_grad()
    accelerator.print(optimizer.stats())
    return model


if __name__ == "__main__":
    main()
