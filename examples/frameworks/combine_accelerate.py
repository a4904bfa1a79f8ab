"""`combine` in Hugging Face Accelerate."""

import torch
from accelerate import Accelerator
from regression import make_loader, make_model, task_losses

import torchmoo


def main(epochs=2, batch_size=32, resume_from=None, save_to=None, **settings):
    accelerator = Accelerator(gradient_accumulation_steps=2, **settings)
    model = make_model()
    optimizer = torchmoo.AdamAccG(model.parameters(), lr=0.01, goals="all")
    combine = optimizer.combine  # Accelerate's wrapper lacks it
    model, optimizer, loader = accelerator.prepare(model, optimizer, make_loader(batch_size))
    if resume_from:
        accelerator.load_state(resume_from)
    for _ in range(epochs):
        for x, y in loader:
            with accelerator.accumulate(model):
                accelerator.backward(combine(task_losses(model, x, y)))
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), 0.5)
                optimizer.step()
                optimizer.zero_grad()
        with torch.no_grad():
            accelerator.print("summed loss:", combine(task_losses(model, x, y)).item())
    if save_to:
        accelerator.save_state(save_to)
    return model


if __name__ == "__main__":
    main()
