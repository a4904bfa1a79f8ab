"""Eleven properties of small molecules.

QM9 is by Ramakrishnan, Dral, Rupp and von Lilienfeld, and is read from Raghunathan
Ramakrishnan's package qm9pack.
"""

import csv
import json
from functools import cache
from importlib.metadata import distribution
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import nn

ELEMENTS = "HCNOF"
ENERGIES = (
    "InternalEnergy_0K_au",
    "InternalEnergy_298K_au",
    "Enthalphy_298K_au",
    "GibbsFreeEnergy_298K_au",
)
TARGETS = (
    *ENERGIES,
    *("Dipole_debye", "Polarizability_bohr3", "HOMO_au", "LUMO_au", "R2_bohr2", "ZPVE_au"),
    "Heatcapacity_Cv_cal_mol_K",
)
TRAIN, TEST = 20_000, 4_000
DISTANCES = np.linspace(0.9, 6, 20)  # ångström


def histograms(elements, positions):
    """For each pair of elements, a smooth count of the pairs of atoms at each distance."""
    kinds = np.array([ELEMENTS.index(element) for element in elements])
    first, second = np.triu_indices(len(kinds), 1)
    apart = np.linalg.norm(positions[first] - positions[second], axis=1)
    bumps = np.exp(-(((apart[:, None] - DISTANCES) / (DISTANCES[1] - DISTANCES[0])) ** 2))
    counts = np.zeros((len(ELEMENTS), len(ELEMENTS), len(DISTANCES)))
    np.add.at(counts, tuple(np.sort([kinds[first], kinds[second]], axis=0)), bumps)
    pairs = combinations_with_replacement(range(len(ELEMENTS)), 2)
    return np.concatenate([counts[pair] for pair in pairs])


@cache
def molecules():
    """Features and targets, standardised on the training part."""
    rows = []
    for part in (1, 2, 3):
        # Importing qm9pack needs pkg_resources, which setuptools has dropped.
        path = distribution("qm9pack").locate_file(f"qm9pack/data/qm9_part{part}.csv")
        with open(path, newline="") as file:
            rows += csv.DictReader(file)
    features, atoms, targets = [], [], []
    for row in np.random.default_rng(0).choice(rows, TRAIN + TEST, replace=False):
        elements = json.loads(row["Elements"].replace("'", '"'))
        positions = np.array(row["XYZ_Ang"].replace("[", "").replace("]", "").split(","), float)
        features.append(histograms(elements, positions.reshape(-1, 3)))
        atoms.append([elements.count(element) for element in ELEMENTS])
        targets.append([float(row[name]) for name in TARGETS])
    x, atoms, y = np.hstack([features, atoms]), np.array(atoms), np.array(targets)
    energies = y[:, : len(ENERGIES)]
    energies -= atoms @ np.linalg.lstsq(atoms[:TRAIN], energies[:TRAIN])[0]
    x = (x - x[:TRAIN].mean(0)) / (x[:TRAIN].std(0) + 0.1)  # some pairs hardly ever occur
    y = (y - y[:TRAIN].mean(0)) / y[:TRAIN].std(0)
    return torch.tensor(x, dtype=torch.float32), torch.tensor(y, dtype=torch.float32)


class QM9:
    steps = 2000

    def __init__(self):
        self.x, self.y = molecules()
        widths = (self.x.shape[1], 128, 128)
        hidden = [part for width in widths for part in (nn.Linear(width, 128), nn.SiLU())]
        self.model = nn.Sequential(*hidden, nn.Linear(128, len(TARGETS)))

    def draw(self):
        rows = torch.randint(TRAIN, (128,))
        return self.x[rows], self.y[rows]

    def losses(self, x, y):
        return dict(zip(TARGETS, (self.model(x) - y).square().mean(0), strict=True))

    @torch.no_grad()
    def error(self):
        """The geometric mean of the test MAEs."""
        return (self.model(self.x[TRAIN:]) - self.y[TRAIN:]).abs().mean(0).log().mean().exp().item()
