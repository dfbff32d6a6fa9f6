"""Schifano (2010), Tables 4.1 to 4.4: the fits of MIST beside those of other algorithms."""

from functools import partial
from itertools import product

import numpy as np
from scipy.special import expit

import mmcore
from tests.papers.comparison import Estimate, Table, mean, streams
from tests.papers.designs import banded, exchangeable, normal_rows

LAMS = {"gaussian": (0.1, 1, 5, 10, 20, 100), "logistic": (0.001, 0.01, 0.05, 0.1, 0.2, 1)}
# Tight enough that a distance between two fits is that between their limits, to four places.
TOL = 1e-8
CONVEX = ("lasso", "adaptive lasso", "elastic net", "adaptive elastic net")


def linear(rng, rho, p, sigma):
    """Return Example 1, with standardised features."""
    X = normal_rows(rng, 100, banded(p, rho))
    y = 3 * X[:, : 3 * (p // 9)].sum(axis=1) + sigma * rng.standard_normal(100)
    return (X - X.mean(axis=0)) / X.std(axis=0), y, "gaussian"


def logistic(rng, rho, q):
    """Return Example 2, with standardised features."""
    X, j = normal_rows(rng, 1000, exchangeable(100, rho) / 9), np.arange(1, q + 1)
    y = rng.binomial(1, expit(X[:, :q] @ (3 * (-1) ** j * np.exp(-(j - 1) / 100))))
    return (X - X.mean(axis=0)) / X.std(axis=0), y, "logistic"


DESIGNS = {
    **{f"p {p}, σ {s}": partial(linear, p=p, sigma=s) for p in (35, 81) for s in (1, 3)},
    **{f"logistic, q {q}": partial(logistic, q=q) for q in (25, 75)},
}


def options(penalty, lam, X, loss):
    """Return the options of `fit` for the thesis's λ, with its ridge part λ·‖b‖² if any."""
    if penalty == "SCAD":
        return {"loss": loss, "lam": lam, "penalty": "scad"}
    # Its convex penalties stand beside a sum of squares, but beside a mean logistic loss.
    how = {"loss": loss, "lam": lam / len(X) if loss == "gaussian" else lam}
    if penalty.endswith("net"):
        how |= {"lam": 3 * how["lam"], "l1_ratio": 1 / 3}
    if penalty.startswith("adaptive"):
        how["penalty_factor"] = mmcore.adaptive(gamma=3 if X.shape[1] == 35 else 5)
    return how


def distance(one, other):
    return np.linalg.norm([one.intercept - other.intercept, *(one.coef - other.coef)])


def convex(settings, rhos=(0, 0.5, 0.75)):
    """Return Table 4.1: how far from the minimiser MIST stops, at the worst lam."""
    table = Table("mist_convex")
    for (name, runs), rho in product(settings.items(), rhos):
        gaps = np.empty((runs, len(CONVEX), 6))
        for run, rng in enumerate(streams(f"{name}, ρ {rho}", runs)):
            X, y, loss = DESIGNS[name](rng, rho)
            for (i, penalty), (j, lam) in product(enumerate(CONVEX), enumerate(LAMS[loss])):
                fit = partial(mmcore.fit, X, y, tol=TOL, **options(penalty, lam, X, loss))
                gaps[run, i, j] = distance(fit(majorizer="mist"), fit(tol=TOL / 1000))
        worst = 1e5 * gaps.mean(axis=0).max(axis=1)
        table.add(f"{name}, ρ {rho}", [Estimate(gap, runs=runs) for gap in worst])
    return table


def against_rivals(X, y, loss, lam):
    """Return MIST's distance from each rival, and whether it is no worse, from three starts."""
    fit = partial(mmcore.fit, X, y, tol=TOL, **options("SCAD", lam, X, loss))
    one_step, found = fit(lla_steps=1), {"one-step": [], "LLA": []}
    for start in (np.zeros(X.shape[1]), fit(lam=0.0), one_step):
        mist, lla = (fit(majorizer=name, init=start) for name in ("mist", "lla"))
        for cells, rival in zip(found.values(), (one_step, lla), strict=True):
            cells += [distance(mist, rival), mist.objective <= rival.objective * (1 + 1e-8)]
    return found


def scad(settings, rho=0.5):
    """Return Tables 4.2 to 4.4, at the three smallest lams, where the local minima are."""
    table = Table("mist_scad")
    for name, runs in settings.items():
        samples = [DESIGNS[name](rng, rho) for rng in streams(f"{name}, ρ {rho}", runs)]
        for lam in LAMS[samples[0][2]][:3]:
            found = [against_rivals(*sample, lam) for sample in samples]
            for rival in found[0]:
                cells = list(map(mean, zip(*(each[rival] for each in found), strict=True)))
                if rival == "LLA":  # Mostly 0 and rarely large, so a few runs show no error.
                    cells[::2] = [Estimate(cell.value) for cell in cells[::2]]
                table.add(f"{name}, λ {lam}: {rival}", cells)
    return table


def tables(quick):
    yield convex(dict.fromkeys(DESIGNS, 1 if quick else 2))
    yield scad({name: 2 if quick else 8 if "logistic" in name else 25 for name in DESIGNS})
