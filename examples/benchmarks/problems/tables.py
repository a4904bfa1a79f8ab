"""Real tables with several targets, each learnt by one network with an output for each."""

import io
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

from examples.applications import tox21
from examples.benchmarks.problems.labelled import Labelled, found

WIDTH, DROPOUT = 128, 0.1
MOST_HELD_OUT = 1500  # rows, each for validation and for testing; otherwise a fifth
OUTLIER = 8  # standard deviations, at which an input is cut


def ending_in_targets(rows, targets):
    rows = np.asarray(rows, float)
    return rows[:, :-targets], rows[:, -targets:]


def read_arff(path, targets):
    text = path.read_text(errors="ignore")
    body = io.StringIO(text[text.lower().rindex("@data") + len("@data") :])
    return ending_in_targets(pd.read_csv(body, header=None, na_values="?", comment="%"), targets)


def read_sarcos(path):
    return ending_in_targets(scipy.io.loadmat(path)["sarcos_inv_test"], 7)


def read_births(path):
    return ending_in_targets(pd.read_csv(path), 4)


def read_bike(path):
    table, targets = pd.read_csv(path), ["casual", "registered"]
    inputs = table.drop(columns=["instant", "dteday", "atemp", "cnt", *targets])
    return pd.get_dummies(inputs, columns=["hr"]).to_numpy(float), table[targets].to_numpy(float)


def read_tox21(path):
    return tox21.read(path, bits=512)[:2]


TABLES = {
    "Energy": ("enb.arff", partial(read_arff, targets=2)),
    "Jura": ("jura.arff", partial(read_arff, targets=3)),
    "Water": ("wq.arff", partial(read_arff, targets=14)),
    "SARCOS": ("sarcos_inv_test.mat", read_sarcos),
    "Births": ("births2.csv", read_births),
    "Bike": ("bike_hour.csv", read_bike),
    "Tox21": ("tox21.csv.gz", read_tox21),
}


@cache
def load(folder: Path, name: str):
    """The inputs and the targets. A missing label is NaN."""
    file, read = TABLES[name]
    return [torch.as_tensor(part, dtype=torch.float32) for part in read(found(folder / file))]


class Table(Labelled):
    """Inputs and targets are standardised. With ``raw``, each loss is in its target's own units."""

    def __init__(self, x, y, raw=False):
        held, order = min(len(x) // 5, MOST_HELD_OUT), torch.randperm(len(x))
        self.validation, self.test, self.train = order.split([held, held, len(x) - 2 * held])
        self.known, self.is_label = ~y.isnan(), ((y == 0) | (y == 1) | y.isnan()).all(0)
        are_bits = ((x == 0) | (x == 1)).all()
        self.x = x if are_bits else self._standardised(x)[0].nan_to_num().clamp(-OUTLIER, OUTLIER)
        targets, spread = self._standardised(y)
        self.y = y.where(self.is_label, targets).nan_to_num()
        self.units = spread.square().where(raw & ~self.is_label, 1.0)
        self.higher_is_better = self.is_label.tolist()
        self.steps = 300 if len(x) < 2000 else 600
        self.model = nn.Sequential(
            *(nn.Linear(x.shape[1], WIDTH), nn.ReLU(), nn.Dropout(DROPOUT)),
            *(nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, y.shape[1])),
        )

    def of_each(self, rows):
        outputs, y = self.model(self.x[rows]), self.y[rows]
        labels = binary_cross_entropy_with_logits(outputs, y, reduction="none")
        return self.units * labels.where(self.is_label, (outputs - y).square())

    def metrics(self, rows):
        """The root mean squared error of each number, and the ROC AUC of each label."""
        outputs, y, known = self.model(self.x[rows]), self.y[rows], self.known[rows]
        error = (((outputs - y).square() * known).sum(0) / known.sum(0)).sqrt()
        positive, negative = ((side * known).gather(0, outputs.argsort(0)) for side in (y, 1 - y))
        auc = (positive * negative.cumsum(0)).sum(0) / (positive.sum(0) * negative.sum(0))
        return auc.nan_to_num(0.5).where(self.is_label, error).tolist()

    def _standardised(self, columns):
        centred = columns - columns[self.train].nanmean(0)
        spread = centred[self.train].square().nanmean(0).sqrt().clamp(min=1e-6)
        return centred / spread, spread
