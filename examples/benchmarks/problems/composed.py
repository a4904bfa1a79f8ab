"""Small training runs that are composed from a seed: their losses, their network and their loop."""

import copy
import math
import random
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss

INPUTS = 8
WIDTH = 32
CLASSES = 3  # Every task has so many outputs, and all but a classification use the first.
CATEGORIES = 40  # Of the input that is embedded.
LABEL_NOISE = 0.1
KINDS = ("squared", "squared", "classes", "classes", "rare", "heavy", "signed", "noise", "solved")
TURNS = ("always",) * 7 + ("late", "blocks", "seldom")
NETWORKS = ("shared output layer", "heads", "embedding", "batch norm", "rnn")


@dataclass
class Goal:
    kind: str
    unit: float
    turns: str
    is_ramped: bool

    def is_present(self, step: int, steps: int) -> bool:
        if self.turns == "late":
            return step >= steps // 3
        if self.turns == "blocks":
            return step // 10 % 2 == 1
        return self.turns == "always" or step % 5 == 2

    def weight(self, step: int, steps: int) -> float:
        """What the user writes in front of the loss, with or without its unit."""
        return min(1.0, 3 * (step + 1) / steps) if self.is_ramped else 1.0


@dataclass
class Plan:
    seed: int
    goals: list[Goal]
    has_penalty: bool
    network: str
    optimizer: str
    schedule: str
    steps: int
    micro_batches: int
    clips: bool
    skips: bool  # It drops every 17th batch after its backward pass.


def plan_from(seed: int) -> Plan:
    draw = random.Random(seed)
    has_penalty = draw.random() < 0.3
    goals = []
    for _ in range(max(2, round(2 * 6 ** draw.random()) - has_penalty)):
        unit = 10 ** draw.uniform(-4, 4)
        goals.append(Goal(draw.choice(KINDS), unit, draw.choice(TURNS), draw.random() < 0.15))
    goals[0].kind = draw.choice(("squared", "classes"))  # Every run has a main task.
    goals[0].turns = "always"
    return Plan(
        seed,
        goals,
        has_penalty,
        network=draw.choice(NETWORKS),
        optimizer=draw.choice(("SGD", "Adam", "RMSprop")),
        schedule=draw.choice(("constant", "warm-up", "decay", "warm-up and decay")),
        steps=round(20 * 50 ** draw.random()),
        micro_batches=draw.choice((1, 1, 1, 2)),
        clips=draw.random() < 0.3,
        skips=draw.random() < 0.2,
    )


def rate_factor(plan: Plan, step: int) -> float:
    factor = 1.0
    if "warm-up" in plan.schedule:
        factor *= min(1.0, 10 * (step + 1) / plan.steps)
    if "decay" in plan.schedule:
        factor *= (1 + math.cos(math.pi * step / plan.steps)) / 2
    return factor


class Network(nn.Module):
    def __init__(self, kind: str, tasks: int) -> None:
        super().__init__()
        self.kind = kind
        self.first = (
            nn.RNN(2, WIDTH, batch_first=True) if kind == "rnn" else nn.Linear(INPUTS, WIDTH)
        )
        self.table = nn.Embedding(CATEGORIES, WIDTH) if kind == "embedding" else None
        self.norm = nn.BatchNorm1d(WIDTH) if kind == "batch norm" else nn.Identity()
        self.second = nn.Linear(WIDTH, WIDTH)
        widths = [tasks * CLASSES] if kind == "shared output layer" else [CLASSES] * tasks
        self.heads = nn.ModuleList(nn.Linear(WIDTH, width) for width in widths)

    def forward(self, x: Tensor) -> list[Tensor]:
        if self.kind == "rnn":
            hidden = self.first(x.view(len(x), -1, 2))[0][:, -1]
        else:
            hidden = self.first(x)
        if self.table is not None:
            category = (CATEGORIES * x[:, 0].sigmoid()).long().clamp(max=CATEGORIES - 1)
            hidden = hidden + 0.3 * self.table(category)
        features = self.second(self.norm(hidden).relu()).tanh()
        return [part for head in self.heads for part in head(features).split(CLASSES, 1)]


class Problem:
    """The data come from a random teacher network, and are drawn afresh for each batch."""

    def __init__(self, plan: Plan) -> None:
        torch.manual_seed(plan.seed)
        self.plan = plan
        self.model = Network(plan.network, len(plan.goals))
        self._start = copy.deepcopy(self.model).requires_grad_(False)
        self._hidden = torch.randn(INPUTS, 12) / INPUTS**0.5
        self._readout = torch.randn(12, len(plan.goals) * CLASSES) / 5**0.5
        self._test = torch.randn(2000, INPUTS)

    def losses(self, step: int) -> dict[str, Tensor | None]:
        """Those of one micro-batch, without their units."""
        plan = self.plan
        x = torch.randn(64 // plan.micro_batches, INPUTS)
        losses: dict[str, Tensor | None] = {}
        parts = zip(plan.goals, self.model(x), self._truths(x), strict=True)
        for position, (goal, output, truth) in enumerate(parts):
            loss = None
            if goal.is_present(step, plan.steps):
                loss = _loss(goal.kind, output, _labels(goal.kind, truth))
                loss = goal.weight(step, plan.steps) * (loss - 0.5 * (goal.kind == "signed"))
            losses[f"goal {position}"] = loss
        if plan.has_penalty:
            losses["penalty"] = 1e-3 * self.model.second.weight.square().sum()
        return losses

    @torch.no_grad()
    def judge(self) -> tuple[list[float], list[float]]:
        """Each goal's expected test loss; and predicted over true means, for the skewed goals."""
        self.model.eval()
        errors = []
        calibration = []
        parts = zip(self.plan.goals, self.model(self._test), self._truths(self._test), strict=True)
        for goal, output, truth in parts:
            error = _loss(goal.kind, output, truth).item()
            errors.append(error if goal.kind in ("classes", "rare") else error + LABEL_NOISE**2)
            if goal.kind in ("rare", "heavy"):
                predicted = output[:, 0].sigmoid() if goal.kind == "rare" else output[:, 0]
                calibration.append((predicted.mean() / truth.mean()).item())
        self.model.train()
        return errors, calibration

    def _truths(self, x: Tensor) -> list[Tensor]:
        """The mean of each goal's labels."""
        goals = self.plan.goals
        scores = ((x @ self._hidden).tanh() @ self._readout).split(CLASSES, 1)
        has_solved = any(goal.kind == "solved" for goal in goals)
        starts = self._start.train(self.model.training)(x) if has_solved else scores
        truths = []
        for goal, score, start in zip(goals, scores, starts, strict=True):
            if goal.kind == "classes":
                truths.append((3 * score).softmax(1))
            elif goal.kind == "rare":
                truths.append((score[:, 0] - 4.5).sigmoid())
            elif goal.kind == "heavy":
                truths.append(2 * score[:, 0].sigmoid())
            elif goal.kind == "noise":
                truths.append(torch.zeros(len(x)))
            else:
                truths.append(start[:, 0] if goal.kind == "solved" else score[:, 0])
        return truths


def _labels(kind: str, truth: Tensor) -> Tensor:
    if kind == "classes":
        return torch.multinomial(truth, 1)[:, 0]
    if kind == "rare":
        return truth.bernoulli()
    if kind == "heavy":  # The noise is log-normal, with a mean of 1.
        return truth * (1.2 * torch.randn_like(truth) - 1.2**2 / 2).exp()
    deviation = {"noise": 1.0, "solved": 0.0}.get(kind, LABEL_NOISE)
    return truth + deviation * torch.randn_like(truth)


def _loss(kind: str, output: Tensor, labels: Tensor) -> Tensor:
    if kind == "classes":
        return cross_entropy(output, labels)
    if kind == "rare":
        return binary_cross_entropy_with_logits(output[:, 0], labels)
    return mse_loss(output[:, 0], labels)
