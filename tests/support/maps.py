"""Classic MM and EM maps, each with its objective, its domain and a way to draw starts.

Each function makes its data from a generator, and keeps its parameters as an author would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr


class Map(NamedTuple):
    step: Callable
    objective: Callable
    start: Callable
    feasible: Callable | None = None


def poisson_mixture(rng=None):
    """Hasselblad's two components, for the days with 0 to 9 deaths in The Times."""
    days, deaths = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1.0]), np.arange(10)

    def joint(x):
        return np.array([[x[0]], [1 - x[0]]]) * np.exp(-x[1:, None]) * x[1:, None] ** deaths

    def step(x):
        shares = (both := joint(x)) * (days / both.sum(axis=0))
        totals = shares.sum(axis=1)
        return np.array([totals[0] / days.sum(), *(shares @ deaths / totals)])

    return Map(
        step,
        lambda x: -days @ np.log(joint(x).sum(axis=0)),
        lambda rng: rng.uniform([0.05, 0.1, 0.1], [0.95, 6, 6]),
        lambda x: x.min() > 0 and x[0] < 1,
    )


def gaussian_mixture(rng):
    """Three overlapping components in the plane, with full covariances."""
    X = np.array([[0, 0], [3, 0], [1, 3]])[rng.choice(3, 400, p=[0.5, 0.3, 0.2])]
    X = X + rng.standard_normal(X.shape)

    def joint(x):
        gaps = X - x["means"][:, None]
        distances = (gaps @ np.linalg.inv(x["covariances"]) * gaps).sum(axis=2)
        heights = x["weights"] / np.sqrt(np.linalg.det(x["covariances"]))
        return heights[:, None] * np.exp(-distances / 2)

    def step(x):
        shares = (both := joint(x)) / both.sum(axis=0)
        weights = shares.mean(axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
        gaps = X - (means := shares @ X)[:, None]
        covariances = (gaps * shares[:, :, None]).transpose(0, 2, 1) @ gaps
        return {"weights": weights, "means": means, "covariances": covariances}

    return Map(
        step,
        lambda x: -np.log(joint(x).sum(axis=0) / x["weights"].sum()).sum(),
        lambda rng: {
            "weights": np.full(3, 1 / 3),
            "means": rng.choice(X, 3, replace=False),
            "covariances": np.tile(np.cov(X.T), (3, 1, 1)),
        },
        lambda x: x["weights"].min() > 0 and np.linalg.eigvalsh(x["covariances"]).min() > 0,
    )


def _weights(likelihoods):
    """EM for the weights of known components. Many tend to 0."""
    n, size = likelihoods.shape
    return Map(
        lambda w: w * (1 / (likelihoods @ w) @ likelihoods) / n,
        lambda w: -np.log(likelihoods @ w / w.sum()).sum(),
        lambda rng: rng.dirichlet(np.full(size, 2.0)),
        lambda w: w.min() >= 0,
    )


def mixing_weights(rng):
    """Eight normal components on a grid, for data from two."""
    z = np.r_[rng.normal(0, 1, 150), rng.normal(3, 1, 50)]
    return _weights(np.exp(-((z[:, None] - np.linspace(-2, 5, 8)) ** 2) / 2))


def interval_censoring(rng):
    """Turnbull's NPMLE on 30 cells, from 200 events that are known only to lie between visits."""
    events, visits = rng.weibull(1.5, (200, 1)), rng.uniform(0, 2.5, (200, 3))
    left = np.where(visits < events, visits, 0).max(axis=1, keepdims=True)
    right = np.where(visits >= events, visits, np.inf).min(axis=1, keepdims=True)
    edges = np.linspace(0, 2.7, 31)
    return _weights(((left < edges[1:]) & (edges[:-1] < right)).astype(float))


def bradley_terry(rng):
    """Hunter's MM for the strengths of 30 teams, which mostly meet their neighbours in rank."""
    skill = np.sort(rng.standard_normal(30))
    gaps = np.subtract.outer(np.arange(30), np.arange(30))
    games = np.where((gaps > 0) & (gaps <= 4), 6, 0)
    won = rng.binomial(games, 1 / (1 + np.exp(skill - skill[:, None])))
    # One drawn game more between neighbours keeps every strength finite.
    wins = won + (games - won).T + 0.5 * (abs(gaps) == 1)

    def step(x):
        new = wins.sum(axis=1) / ((wins + wins.T) / (x + x[:, None])).sum(axis=1)
        return new / new.sum()

    return Map(
        step,
        lambda x: (wins * np.log1p(x / x[:, None])).sum(),
        lambda rng: rng.dirichlet(np.full(30, 2.0)),
        lambda x: x.min() > 0,
    )


def multivariate_t(rng):
    """The centre and scatter of 100 points in five dimensions, with one degree of freedom."""
    n, p = 100, 5
    X = rng.standard_normal((n, p)) @ (np.eye(p) + 0.3) / abs(rng.standard_normal((n, 1)))

    def distances(centre, scatter):
        return ((X - centre) @ np.linalg.inv(scatter) * (X - centre)).sum(axis=1)

    def step(x):
        weights = (1 + p) / (1 + distances(*x))
        centre = weights @ X / weights.sum()
        return centre, (X - centre).T * weights @ (X - centre) / n

    return Map(
        step,
        lambda x: (n * np.linalg.slogdet(x[1])[1] + (1 + p) * np.log1p(distances(*x)).sum()) / 2,
        lambda rng: (rng.standard_normal(p), np.diag(rng.uniform(0.5, 5, p))),
        lambda x: np.linalg.eigvalsh(x[1]).min() > 0,
    )


def soft_impute(rng):
    """A 20 × 15 matrix of rank three, half of it seen, under the nuclear norm."""
    Y = rng.standard_normal((20, 3)) @ rng.standard_normal((3, 15))
    Y, seen, lam = Y + 0.3 * rng.standard_normal(Y.shape), rng.random(Y.shape) < 0.5, 0.5

    def step(Z):
        U, sizes, Vt = np.linalg.svd(np.where(seen, Y, Z), full_matrices=False)
        return U * np.maximum(sizes - lam, 0) @ Vt

    return Map(
        step,
        lambda Z: ((Y - Z)[seen] ** 2).sum() / 2 + lam * np.linalg.norm(Z, "nuc"),
        lambda rng: rng.standard_normal(Y.shape),
    )


def smacof(rng):
    """De Leeuw's scaling of 25 points from three dimensions into two."""

    def distances(Z):
        return np.sqrt(((Z - Z[:, None]) ** 2).sum(axis=2))

    wanted = distances(rng.standard_normal((25, 3)) * [2, 1.5, 0.7])

    def step(Z):
        ratios = wanted / (distances(Z) + np.eye(25))
        return (ratios.sum(axis=1, keepdims=True) * Z - ratios @ Z) / 25

    return Map(
        step,
        lambda Z: ((distances(Z) - wanted) ** 2).sum() / 2,
        lambda rng: rng.standard_normal((25, 2)),
    )


def nmf(rng):
    """Lee and Seung's updates for a 15 × 10 matrix, at rank three."""
    V = rng.random((15, 3)) @ rng.random((3, 10)) + 0.1 * rng.random((15, 10))

    def step(x):
        W, H = x
        W = W * (V @ H.T) / (W @ (H @ H.T))
        return W, H * (W.T @ V) / (W.T @ W @ H)

    return Map(
        step,
        lambda x: ((V - x[0] @ x[1]) ** 2).sum(),
        lambda rng: (rng.random((15, 3)), rng.random((3, 10))),
        lambda x: x[0].min() >= 0 and x[1].min() >= 0,
    )


def probit(rng):
    """EM for a probit regression on 300 rows and 10 columns."""
    X = rng.standard_normal((300, 10))
    signed = X * np.sign(X @ rng.normal(0, 0.8, 10) + rng.standard_normal(300))[:, None]
    solver = np.linalg.pinv(signed)

    def step(b):
        eta = signed @ b
        return b + solver @ np.exp(-(eta**2) / 2 - log_ndtr(eta)) / np.sqrt(2 * np.pi)

    return Map(step, lambda b: -log_ndtr(signed @ b).sum(), lambda rng: rng.standard_normal(10))


MAPS = {
    "Poisson mixture": poisson_mixture,
    "Gaussian mixture": gaussian_mixture,
    "mixing weights": mixing_weights,
    "interval censoring": interval_censoring,
    "Bradley–Terry": bradley_terry,
    "multivariate t": multivariate_t,
    "soft-impute": soft_impute,
    "SMACOF": smacof,
    "NMF": nmf,
    "probit": probit,
}
