"""The data that the papers simulate, and the model error by which they judge a fit."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import mmcore
from tests.papers.comparison import streams


def banded(p, rho):
    """Return the correlation matrix ρ^|i − j|."""
    return rho ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def exchangeable(p, rho):
    """Return the correlation matrix with ρ everywhere off the diagonal."""
    return rho + (1 - rho) * np.eye(p)


def normal_rows(rng, n, covariance):
    return rng.standard_normal((n, len(covariance))) @ np.linalg.cholesky(covariance).T


@dataclass(frozen=True)
class Design:
    """n rows of normal features, perhaps recoded, and a response with no intercept."""

    loss: str
    n: int
    beta: tuple[float, ...]
    covariance: np.ndarray
    sigma: float = 1.0
    recode: Callable = lambda z: z
    test_rows: int = 50_000

    def features(self, rng, n):
        return self.recode(normal_rows(rng, n, self.covariance))

    def sample(self, rng):
        X = self.features(rng, self.n)
        eta, noise = X @ self.beta, self.sigma * rng.standard_normal(self.n)
        match self.loss:
            case "gaussian":
                return X, eta + noise
            case "quantile":
                is_outlier = rng.random(self.n) < 0.1
                return X, eta + np.where(is_outlier, rng.standard_cauchy(self.n), noise)
            case "logistic":
                return X, rng.binomial(1, expit(eta))
            case "poisson":
                return X, rng.poisson(np.exp(eta))
        # Censoring whose mean is U times that of the survival time cuts off about 30% of the rows.
        death, exit = rng.exponential(np.exp(-eta) * [[1], [rng.uniform(1, 3)]])
        return X, np.column_stack([np.minimum(death, exit), death <= exit])

    def model_error(self, rng):
        """Return the function b → E(μ_b(x) − μ(x))², for a new x and the mean response μ."""
        beta, covariance = np.array(self.beta), self.covariance
        if self.loss in ("gaussian", "quantile"):
            return lambda b: (b - beta) @ covariance @ (b - beta)
        if self.test_rows is None:  # A log link and normal features: E exp(x·t) = exp(t·Σt/2).
            return lambda b: (
                np.exp([t @ covariance @ t / 2 for t in (2 * b, b + beta, 2 * beta)]) @ [1, -2, 1]
            )
        X = self.features(rng, self.test_rows)
        mu = {"logistic": expit, "poisson": np.exp, "cox": lambda eta: np.exp(-eta)}[self.loss]
        truth = mu(X @ beta)
        return lambda b: np.mean((mu(X @ b) - truth) ** 2)


class Outcomes(NamedTuple):
    """What one method did, with a row for each data set."""

    relative_errors: np.ndarray
    coefs: np.ndarray
    std_errors: np.ndarray
    missed: np.ndarray
    spurious: np.ndarray
    true_zeros: np.ndarray


def tuned(X, y, **options):
    return mmcore.tune(X, y, **options).best


def floored(X, y, *, floor, n_lams, lam_min_ratio=None, **options):
    """Tune on a grid that stops at `floor`, where GCV would often have gone on."""
    top = mmcore.lam_max(X, y, loss=options["loss"], fit_intercept=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the choice is at the edge")
        return tuned(X, y, lams=np.geomspace(max(top, floor), floor, n_lams), **options)


def deleting(X, y, *, criterion, n_lams, lam_min_ratio=None, **model):
    """Tune with each slope under half its standard error deleted, as an LQA may do on its way."""
    errors = mmcore.infer(mmcore.fit(X, y, lam=0.0, **model), X, y).std_errors
    path = mmcore.fit_path(X, y, n_lams=n_lams, lam_min_ratio=lam_min_ratio, **model)
    searches = []
    for fit in path:
        factors = np.where(np.abs(fit.coef) < errors / 2, np.inf, 1.0)
        how = {"criterion": criterion, "lams": [fit.lam], "penalty_factor": factors}
        searches.append(mmcore.tune(X, y, **how, **model))
    return min(searches, key=lambda search: search.scores[0]).best


def simulate(name, design, methods, runs, sandwich=None):
    """Tune each method, and fit the "full" and "oracle" models too.

    A method is options of `tune`; or of the function under its key "by".
    """
    is_real, model = np.array(design.beta) != 0, {"loss": design.loss, "fit_intercept": False}
    rows = {}
    for rng in streams(name, runs):
        (X, y), model_error = design.sample(rng), design.model_error(rng)
        fits = {}
        for key, how in methods.items():
            options = model | how
            fits[key] = options.pop("by", tuned)(X, y, **options)
        fits["oracle"] = mmcore.fit(
            X, y, lam=0.0, penalty_factor=np.where(is_real, 0, np.inf), **model
        )
        fits["full"] = mmcore.fit(X, y, lam=0.0, **model)
        for key, fit in fits.items():
            kept = fit.coef != 0
            counts = is_real & ~kept, ~is_real & kept, ~is_real & ~kept
            errors = np.full(len(kept), np.nan)
            if sandwich and fit.certificate.status != "unbounded":
                errors = mmcore.infer(fit, X, y, method=sandwich).std_errors
            relative = model_error(fit.coef) / model_error(fits["full"].coef)
            rows.setdefault(key, []).append((relative, fit.coef, errors, *np.sum(counts, axis=1)))
    return {key: Outcomes(*map(np.array, zip(*each, strict=True))) for key, each in rows.items()}
