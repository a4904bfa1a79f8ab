"""`combine` under FSDP2. With --checkpoint DIR it resumes from there, on any number of ranks.

Run with:
    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/frameworks/combine_fsdp.py
"""

import argparse
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from regression import make_loader, make_model, task_losses
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torchmoo


def main(checkpoint: Path | None, balancer: bool = False) -> None:
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    model, mesh = make_model(), init_device_mesh("cpu", (ranks,))
    for module in (model[0], model):
        fully_shard(module, mesh=mesh)
    optimizer = (torch.optim.AdamW if balancer else torchmoo.AdamAccG)(model.parameters(), lr=0.01)
    weighting = torchmoo.Balancer(optimizer) if balancer else optimizer
    weighting.goals = "all"

    if checkpoint and checkpoint.exists():
        weights, moments = get_state_dict(model, optimizer)
        dcp.load({"model": weights, "optimizer": moments}, checkpoint_id=checkpoint)
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=moments)
    for x, y in make_loader():
        loss = weighting.combine(task_losses(model, x[rank::ranks], y[rank::ranks]))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    if checkpoint:
        weights, moments = get_state_dict(model, optimizer)
        dcp.save({"model": weights, "optimizer": moments}, checkpoint_id=checkpoint)

    dist.all_reduce(total := loss.detach())
    if rank == 0:
        print("summed loss:", total.item() / ranks)
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", type=Path, metavar="DIR")
    parser.add_argument("--balancer", action="store_true", help="AdamW in place of AdamAccG")
    main(**vars(parser.parse_args()))
