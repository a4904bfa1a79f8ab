"""One network predicts the twelve assays of Tox21, in which a sixth of the labels is missing."""

import argparse
import copy
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from rdkit import Chem, RDLogger
from rdkit.Chem.rdFingerprintGenerator import GetMorganGenerator
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset, random_split

import torchmoo

BITS, BATCH = 1024, 128
PATIENCE = 3  # epochs without a better validation score, after which training stops


def read(path, bits=BITS):
    """Each molecule's fingerprint, a matrix of labels with NaN for a missing one, and the tasks."""
    RDLogger.DisableLog("rdApp.*")
    table = pd.read_csv(path).drop(columns="mol_id")
    molecules = table.pop("smiles").map(Chem.MolFromSmiles).dropna()
    prints = np.stack(molecules.map(GetMorganGenerator(2, fpSize=bits).GetFingerprintAsNumPy))
    labels = table.loc[molecules.index].to_numpy()
    return torch.tensor(prints).float(), torch.tensor(labels).float(), list(table)


def task_losses(logits, labels):
    """Each task's mean over the labels that it has. With none it is 0, which counts as absent."""
    known = ~labels.isnan()
    each = binary_cross_entropy_with_logits(logits, labels.nan_to_num(), reduction="none")
    return (each * known).sum(0) / known.sum(0).clamp(min=1)


@torch.no_grad()
def aucs(model, x, labels):
    columns = zip(labels.T, model.eval()(x).T, strict=True)
    return [roc_auc_score(y[~y.isnan()], logits[~y.isnan()]) for y, logits in columns]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="tox21.csv.gz, from DeepChem's datasets folder")
    parser.add_argument("--epochs", type=int, default=30, help="at most (default: 30)")
    args = parser.parse_args(argv)
    if not args.file.is_file():
        parser.error(f"{args.file} is missing. docs/benchmarks/real-data.md has its source.")
    torch.manual_seed(0)
    x, labels, tasks = read(args.file)
    train, validation, test = random_split(TensorDataset(x, labels), [0.7, 0.15, 0.15])

    layers = nn.Linear(BITS, 256), nn.ReLU(), nn.Dropout(0.5), nn.Linear(256, len(tasks))
    model = nn.Sequential(*layers)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
    balancer = torchmoo.Balancer(optimizer, goals="all")
    scores = []
    for epoch in range(args.epochs):
        model.train()
        for inputs, targets in DataLoader(train, BATCH, shuffle=True):
            losses = dict(zip(tasks, task_losses(model(inputs), targets), strict=True))
            optimizer.zero_grad()
            balancer.combine(losses).backward()
            optimizer.step()
        # The report sees only training losses, so overfitting must be caught here.
        scores.append(np.mean(aucs(model, *validation[:])))
        print(f"Epoch {epoch + 1}: mean validation AUC {scores[-1]:.3f}")
        if np.argmax(scores) == epoch:
            best = copy.deepcopy(model)
        elif epoch - np.argmax(scores) >= PATIENCE:
            break

    print(f"\n{balancer.report()}\n\nTest AUC after epoch {np.argmax(scores) + 1}:")
    print((results := pd.Series(aucs(best, *test[:]), tasks)).to_string(float_format="%.3f"))
    return results


if __name__ == "__main__":
    main()
