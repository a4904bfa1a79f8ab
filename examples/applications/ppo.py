"""PPO on a cart that balances a pole, with one network for the policy and the value.

The value loss is in squared returns, and so drowns the policy's loss in the sum. Naming the two as
goals mends that, and the entropy bonus keeps its weight next to the policy's loss.
"""

import argparse
import statistics
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

import torchmoo

CARTS = 16
HORIZON = 64  # Steps that each cart takes between two updates.
LONGEST_EPISODE = 200
DISCOUNT = 0.99
TRACE_DECAY = 0.95  # The λ of generalised advantage estimation.
CLIP = 0.2
EPOCHS = 4
MINIBATCHES = 4
UPDATES = 30
GOALS = ["policy", "value"]


class CartPoles:
    """The task of Barto, Sutton and Anderson (1983). Each step with the pole up earns 1."""

    def __init__(self) -> None:
        self.state = self._start()
        self.age = torch.zeros(CARTS)
        self.returns: list[float] = []  # Of the episodes that have ended.

    def step(self, push_right: Tensor) -> Tensor:
        """Return which episodes have ended. Those carts start again."""
        _, speed, angle, spin = self.state.T
        drive = (20.0 * push_right - 10 + 0.05 * spin**2 * angle.sin()) / 1.1
        inertia = 0.5 * (4 / 3 - angle.cos() ** 2 / 11)
        spin_change = (9.8 * angle.sin() - drive * angle.cos()) / inertia
        speed_change = drive - spin_change * angle.cos() / 22
        self.state = self.state + 0.02 * torch.stack([speed, speed_change, spin, spin_change], 1)
        self.age += 1

        has_failed = (self.state[:, 0].abs() > 2.4) | (self.state[:, 2].abs() > 0.21)
        has_ended = has_failed | (self.age >= LONGEST_EPISODE)
        self.returns += self.age[has_ended].tolist()
        self.age[has_ended] = 0
        self.state = torch.where(has_ended[:, None], self._start(), self.state)
        return has_ended

    def recent_return(self) -> float:
        """The mean of the last 30 episodes."""
        return statistics.fmean(self.returns[-30:])

    @staticmethod
    def _start() -> Tensor:
        return 0.1 * torch.rand(CARTS, 4) - 0.05


class ActorCritic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh())
        self.actor = nn.Linear(64, 2)
        self.critic = nn.Linear(64, 1)

    def forward(self, states: Tensor) -> tuple[Categorical, Tensor]:
        features = self.trunk(states)
        policy = Categorical(logits=self.actor(features), validate_args=False)
        return policy, self.critic(features)[:, 0]


@torch.no_grad()
def roll_out(model: ActorCritic, carts: CartPoles) -> list[Tensor]:
    """States, actions, their log-probabilities, advantages and returns."""
    steps = []
    for _ in range(HORIZON):
        state = carts.state
        policy, value = model(state)
        action = policy.sample()
        steps.append((state, action, policy.log_prob(action), value, ~carts.step(action)))

    rows = []
    _, next_value = model(carts.state)
    advantage = torch.zeros(CARTS)
    for state, action, log_probability, value, goes_on in reversed(steps):
        surprise = 1 + DISCOUNT * goes_on * next_value - value
        advantage = surprise + DISCOUNT * TRACE_DECAY * goes_on * advantage
        rows.append((state, action, log_probability, advantage, advantage + value))
        next_value = value
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def minibatches(model: ActorCritic, carts: CartPoles, updates: int) -> Iterator[list[Tensor]]:
    for _ in range(updates):
        experience = roll_out(model, carts)
        for _ in range(EPOCHS):
            for rows in torch.randperm(CARTS * HORIZON).chunk(MINIBATCHES):
                yield [column[rows] for column in experience]


def losses(model, states, actions, old_log_probabilities, advantages, returns) -> dict[str, Tensor]:
    policy, values = model(states)
    advantages = (advantages - advantages.mean()) / advantages.std()
    ratio = (policy.log_prob(actions) - old_log_probabilities).exp()
    gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
    return {
        "policy": -gain.mean(),
        "value": 0.5 * (values - returns).square().mean(),
        "entropy": -0.01 * policy.entropy().mean(),
    }


def on_the_sum(params, lr=1e-3):
    return torch.optim.Adam(params, lr), lambda losses: sum(losses.values()).backward()


def with_a_balancer(params, lr=1e-3):
    optimizer = torch.optim.Adam(params, lr)
    balancer = torchmoo.Balancer(optimizer, goals=GOALS)
    return optimizer, lambda losses: balancer.combine(losses).backward()


def with_accg(params, lr=0.03):
    optimizer = torchmoo.AccG(params, lr, goals=GOALS)
    return optimizer, optimizer.backward


METHODS = {
    "Adam on the sum": on_the_sum,
    "Adam with a Balancer": with_a_balancer,
    "AccG": with_accg,
}


def train(method, updates: int, seed: int) -> float:
    torch.manual_seed(seed)
    model = ActorCritic()
    carts = CartPoles()
    optimizer, backward = method(list(model.parameters()))
    for minibatch in minibatches(model, carts, updates):
        optimizer.zero_grad()
        backward(losses(model, *minibatch))
        optimizer.step()
    return carts.recent_return()


def main(argv: list[str] | None = None) -> dict[str, list[float]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="default: 3")
    seeds = range(parser.parse_args(argv).seeds)
    print(f"The return on each seed, of {LONGEST_EPISODE} at most:")
    returns = {}
    for name, method in METHODS.items():
        returns[name] = list(map(partial(train, method, UPDATES), seeds))
        print(f"{name:<22}", *(f"{value:5.0f}" for value in returns[name]), flush=True)
    return returns


if __name__ == "__main__":
    main()
