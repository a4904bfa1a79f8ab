"""A trade-off that is kept: a VAE's reconstruction and KL pull against each other."""

import argparse

import torch

from examples.benchmarks import rivals
from examples.benchmarks.workloads.conflicts import VAE

METHODS = {
    "Adam on the sum": rivals.METHODS["Sum"],
    "AdamAccG": rivals.METHODS["AdamAccG"],
    "Adam with a Balancer": rivals.METHODS["Balancer"],
    'The same, goals="all"': rivals.METHODS["Balancer, goals"],
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=VAE.steps, help="default: 1000")
    steps, rows = parser.parse_args(argv).steps, []
    if steps < 1:
        parser.error("--steps must be above 0")
    for name, method in METHODS.items():
        torch.manual_seed(0)
        vae = VAE()
        vae.steps = steps
        list(rivals.steps_of(vae, method, lr=0.01))
        misfit, kl = (loss.item() for loss in vae.losses(*vae.test).values())
        rows.append(f"{name:<22}{misfit:>15.1f}{kl:>8.1f}{misfit + kl:>8.1f}")
    print(
        f"\n{'test digits, in nats':<22}{'reconstruction':>15}{'KL':>8}{'sum':>8}", *rows, sep="\n"
    )
    print(
        "\nThe last row calls the KL a goal, which gives up the weight that it was meant to have."
    )


if __name__ == "__main__":
    main()
