"""One network learns two regression targets whose losses are a thousandfold apart."""

import torch
from torch import nn
from torch.nn.functional import mse_loss

import torchmoo


def losses(model: nn.Module) -> dict[str, torch.Tensor]:
    x = torch.randn(64, 4)
    sine, product = model(x).unbind(1)
    return {
        "sine": mse_loss(sine, x[:, 0].sin()),
        "product": 1000 * mse_loss(product, x[:, 1] * x[:, 2]),
    }


def main() -> torchmoo.Report:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    balancer = torchmoo.Balancer(optimizer, goals="all")
    for _ in range(1000):
        optimizer.zero_grad()
        balancer.combine(losses(model)).backward()  # in place of sum(...).backward()
        optimizer.step()
    print(report := balancer.report())
    return report


if __name__ == "__main__":
    main()
