"""How often debiased intervals cover, and how long they take beside hidimstat's."""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mmcore
from tests.benchmarks.peers import HERE, python_for
from tests.benchmarks.timing import header, row, show

SLOPES = np.array([1.0, -1.0, 0.8, -0.6, 0.5])


class Design(NamedTuple):
    """Columns whose correlation halves with each step apart, of which five have a slope."""

    loss: str
    n: int
    p: int
    criterion: str
    repeats: int

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        X, truth = rng.standard_normal((self.n, self.p)), np.zeros(self.p)
        for j in range(1, self.p):
            X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
        truth[:15:3] = SLOPES / (2 if self.loss == "poisson" else 1)
        return X, mmcore.get_loss(self.loss).sample(rng, X @ truth), truth

    def fit(self, X, y):
        grid = {"n_lams": 15, "lam_min_ratio": 0.01 if self.n > self.p else 0.04}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the choice is at the edge")
            return mmcore.tune(X, y, loss=self.loss, criterion=self.criterion, **grid).best


LOSSES = "gaussian", "logistic", "poisson", "cox"
DESIGNS = {f"tall_{loss}": Design(loss, 500, 20, "cv_1se", 400) for loss in LOSSES} | {
    f"wide_{loss}": Design(loss, 150, 250, "cv", 100) for loss in LOSSES
}


def covers(limits, truth):
    return (limits[:, 0] <= truth) & (truth <= limits[:, 1])


def coverage(names):
    """Print the share of 95% intervals that hold the true slope."""
    header("loss", "n × p", "lam by", "samples", "real slopes", "zeros", "sandwich, real slopes")
    for design in map(DESIGNS.get, names or DESIGNS):
        debiased, sandwich = [], []
        for seed in range(design.repeats):
            X, y, truth = design.draw(seed)
            fit = design.fit(X, y)
            debiased.append(covers(mmcore.infer(fit, X, y, method="debiased").intervals(), truth))
            sandwich.append(covers(mmcore.infer(fit, X, y).intervals(), truth))
        debiased, sandwich, real = np.array(debiased), np.array(sandwich), truth != 0
        shares = debiased[:, real].mean(), debiased[:, ~real].mean(), sandwich[:, real].mean()
        size, cells = f"{design.n} × {design.p}", (f"{share:.1%}" for share in shares)
        row(design.loss, size, f"`{design.criterion}`", design.repeats, *cells)


def debiasing(seeds):
    """Print CPU time and coverage at 200 × 2,000, tuning included, for each seed."""
    design, python = Design("gaussian", 200, 2000, "cv", 1), python_for("hidimstat")
    _ours(*design._replace(p=250).draw(0)[:2], design)  # This loads the kernels.
    header("seed", "solver", "CPU time", "real slopes covered", "zeros covered", "mean width")
    for seed in map(int, seeds or range(3)):
        X, y, truth = design.draw(seed)
        results = {"mmcore": _ours(X, y, design), "hidimstat": _theirs(X, y, python)}
        for name, (seconds, limits) in results.items():
            hits, real = covers(limits, truth), truth != 0
            counts = f"{hits[real].sum()} of {real.sum()}", f"{hits[~real].mean():.1%}"
            row(seed, name, show(seconds), *counts, f"{np.diff(limits).mean():.3f}")


def _ours(X, y, design):
    began = time.process_time()
    limits = mmcore.infer(design.fit(X, y), X, y, method="debiased").intervals()
    return time.process_time() - began, limits


def _theirs(X, y, python):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "problem.npz", X=X, y=y)
        subprocess.run([python, HERE / "desparsified.py", file], check=True)
        with np.load(file) as answer:
            return float(answer["seconds"]), answer["limits"]
