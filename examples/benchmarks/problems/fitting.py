"""Fronts of models, each with one ordinary start and many exact points."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy
import moocore
import numpy as np
import torch
from scipy.special import expit
from sklearn import datasets


class Model(NamedTuple):
    f: Callable  # of a batch
    start: np.ndarray
    exact: np.ndarray  # points all along the front
    region: dict


def just_beyond(values):
    values = moocore.filter_dominated(values)
    return values.max(0) + 0.1 * np.ptp(values, axis=0)


def best_exact(model, count=50):
    """The hypervolume of so many exact points, by dropping the least useful, and its reference."""
    values = moocore.filter_dominated(model.f(torch.tensor(model.exact)).numpy())
    reference = just_beyond(values)
    while len(values) > count:
        values = np.delete(values, moocore.hv_contributions(values, ref=reference).argmin(), 0)
    return moocore.hypervolume(values, ref=reference), reference


def ridge(X, y):
    """The exact path comes from the singular values."""
    U, singular, Vt = np.linalg.svd(X, full_matrices=False)
    decays = [0, *np.geomspace(singular[-1] ** 2 / 1e3, singular[0] ** 2 * 1e4, 3000)]
    path = [singular * (U.T @ y) / (singular**2 + decay) @ Vt for decay in decays]
    rows, targets, zero = torch.tensor(X), torch.tensor(y), np.zeros(X.shape[1])

    def f(w):
        return torch.stack([(w @ rows.T - targets).square().mean(1), w.square().sum(1)], 1)

    return Model(f, zero, np.array([*path, zero]), {})


def made_up_ridge(seed, features=10, common=0.0, chain=0.0, decades=0.0, small_matter=False):
    """Features share a ``common`` factor, follow their neighbours, or differ in size."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(200, features))
    for column in range(1, features):
        X[:, column] = chain * X[:, column - 1] + (1 - chain**2) ** 0.5 * X[:, column]
    X += common * random.normal(size=(200, 1))
    sizes = np.logspace(-decades / 2, decades / 2, features)
    truth = random.normal(size=features) / (sizes if small_matter else 1)
    return ridge(X * sizes, X * sizes @ truth + random.normal(size=200))


def real_ridge(load, seed):
    """scikit-learn's data as they are, in their own units."""
    X, y = load(return_X_y=True)
    return ridge(X, y.astype(float))


def fair_logistic(seed):
    """The log loss against the squared gap between two groups' mean scores."""
    random = np.random.default_rng(seed)
    group = np.arange(1000) % 2
    X = random.normal(size=(1000, 8)) + np.outer(group, np.linspace(1, 0, 8))
    X = np.column_stack([X * np.logspace(-1, 1, 8), np.ones(1000)])
    signs = 2 * (random.random(1000) < expit(X[:, :4] @ np.logspace(1, -1, 8)[:4] - 1)) - 1
    signed, gap = X * signs[:, None], X[group == 1].mean(0) - X[group == 0].mean(0)

    path, w = [], np.zeros(9)
    for weight in (*np.geomspace(1e5, 1e-5, 1000), 0):
        for _ in range(8):  # Newton's method
            wrong = expit(-signed @ w)
            slope = 2 * weight * (gap @ w) * gap - wrong @ signed / 1000
            bend = 2 * weight * np.outer(gap, gap) + signed.T * wrong * (1 - wrong) @ signed / 1000
            w = w - np.linalg.solve(bend, slope)
        path.append(w)

    def f(w):
        loss = torch.nn.functional.softplus(-w @ torch.tensor(signed).T).mean(1)
        return torch.stack([loss, (w @ torch.tensor(gap)).square()], 1)

    return Model(f, np.zeros(9), np.array(path), {})


def portfolio(seed, assets=40):
    """The variance against minus the return, of assets that follow three factors; long only."""
    random = np.random.default_rng(seed)
    loads = 0.1 * random.normal([1, 0, 0], 0.5, (assets, 3))
    covariance = loads @ loads.T + np.diag(random.uniform(0.01, 0.09, assets))
    gains = random.uniform(0.02, 0.15, assets)

    w, least, path = cvxpy.Variable(assets, nonneg=True), cvxpy.Parameter(), []
    limits = [cvxpy.sum(w) == 1, gains @ w >= least]
    program = cvxpy.Problem(cvxpy.Minimize(cvxpy.quad_form(w, covariance)), limits)
    for least.value in np.linspace(gains.min(), gains.max(), 600):
        program.solve("CLARABEL")
        path.append(w.value)

    def f(w):
        variance = (w @ torch.tensor(covariance) * w).sum(1)
        return torch.stack([variance, -w @ torch.tensor(gains)], 1)

    region = {"bounds": (0, None), "equalities": lambda w: w.sum(1) - 1}
    return Model(f, np.full(assets, 1 / assets), np.array(path), region)


MODELS = {
    "Ridge, plain": made_up_ridge,
    "Ridge, 100 features": partial(made_up_ridge, features=100),
    "Ridge, a common factor": partial(made_up_ridge, common=2),
    "Ridge, a strong common factor": partial(made_up_ridge, features=30, common=10),
    "Ridge, a chain": partial(made_up_ridge, features=30, chain=0.99),
    "Ridge, sizes over 2 decades": partial(made_up_ridge, decades=2),
    "Ridge, sizes over 4 decades": partial(made_up_ridge, decades=4),
    "Ridge, the small ones matter": partial(made_up_ridge, decades=4, small_matter=True),
    "Ridge, factor and sizes": partial(
        made_up_ridge, features=20, common=2, decades=3, small_matter=True
    ),
    "Ridge, diabetes": partial(real_ridge, partial(datasets.load_diabetes, scaled=False)),
    "Ridge, wine": partial(real_ridge, datasets.load_wine),
    "Ridge, breast cancer": partial(real_ridge, datasets.load_breast_cancer),
    "Fair logistic regression": fair_logistic,
    "Portfolio": portfolio,
}
