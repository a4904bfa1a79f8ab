"""`optimizer.backward` under DistributedDataParallel.

Run with:
    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/frameworks/with_ddp.py
"""

import torch.distributed as dist
from regression import make_loader, make_model, task_losses
from torch.nn.parallel import DistributedDataParallel

import torchmoo


def main() -> None:
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    model = DistributedDataParallel(make_model())
    optimizer = torchmoo.AccG(model.parameters(), lr=0.01)
    for x, y in make_loader():
        optimizer.zero_grad()
        optimizer.backward(task_losses(model, x[rank::ranks], y[rank::ranks]))
        optimizer.step()
    if rank == 0:
        print(optimizer.stats())
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
