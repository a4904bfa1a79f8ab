"""Learn a scaling of the objectives that steers AccG to a chosen point of the front.

Where AccG lands depends on how its objectives are scaled. The QP is differentiable, so the
steps can be unrolled and the scaling trained like any other parameter.
"""

import torch

import torchmoo

CENTRES = torch.tensor([[1.0, 0.0], [-1.0, 0.0]], dtype=torch.float64)
START = torch.tensor([0.0, 2.0], dtype=torch.float64)


def objectives(x):
    return (x - CENTRES).square().sum(1) / 2


def unrolled_accg(scales, steps=12, lr=0.5):
    x = previous = START
    for k in range(1, steps + 1):
        u = (k - 1) / (k + 2) * (x - previous)
        G = scales[:, None] * (x + u - CENTRES)
        theta = torchmoo.simplex_qp(lr * G @ G.T, -G @ u)
        previous, x = x, x + u - lr * theta @ G
    return x


def main():
    target = objectives(torch.tensor([0.6, 0.0]))
    logits = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([logits], max_iter=10, line_search_fn="strong_wolfe")

    def reached():
        return objectives(unrolled_accg(2 * logits.softmax(0)))

    def miss():
        optimizer.zero_grad()
        loss = (reached() - target).square().sum()
        loss.backward()
        return loss

    print(f"target   {target.numpy().round(3)}")
    print(f"unscaled {reached().detach().numpy().round(3)}")
    optimizer.step(miss)
    scales = (2 * logits.softmax(0)).detach()
    print(f"learnt   {reached().detach().numpy().round(3)} with scales {scales.numpy().round(3)}")
    return scales


if __name__ == "__main__":
    main()
