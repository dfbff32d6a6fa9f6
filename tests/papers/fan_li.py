"""Fan and Li (2001), Tables 1 to 6, and the Poisson example of their technical report."""

import numpy as np
from scipy.linalg import block_diag

import mmcore
from tests.papers.comparison import Table, estimate, mean, median, printed
from tests.papers.designs import Design, banded, deleting, floored, simulate

BETA = (3, 1.5, 0, 0, 2, 0, 0, 0)
# Six correlated normal features, and two fair coins that are standardised to ±1.
MIXED = {
    "covariance": block_diag(banded(6, 0.5), np.eye(2)),
    "recode": lambda z: np.column_stack([z[:, :6], np.sign(z[:, 6:])]),
    "test_rows": 1000,
}
DESIGNS = {
    "n 40, σ 3": Design("gaussian", 40, BETA, banded(8, 0.5), sigma=3),
    "n 40, σ 1": Design("gaussian", 40, BETA, banded(8, 0.5)),
    "n 60, σ 1": Design("gaussian", 60, BETA, banded(8, 0.5)),
    "robust": Design("quantile", 60, BETA, banded(8, 0.5)),
    "logistic": Design("logistic", 200, BETA, **MIXED),
    "Poisson": Design("poisson", 60, (1.2, 0.6, 0, 0, 0.8, 0, 0, 0), **MIXED),
}
# Where the grid for SCAD must stop to give their tables. They state no grid.
FLOORS = dict(zip(DESIGNS, [0.55, 0.2, 0.17, 0.1, 0.04, 0.2], strict=True))


def methods(name):
    loss = DESIGNS[name].loss
    grid = {"n_lams": 12, "lam_min_ratio": 0.03} if loss == "quantile" else {"n_lams": 40}
    chosen = {"SCAD": {"penalty": "scad"}, "lasso": {}, "hard": {"penalty": "hard"}}
    chosen["SCAD, floor†"] = {"penalty": "scad", "by": floored, "floor": FLOORS[name], "n_lams": 12}
    if loss != "quantile":
        chosen["lasso, deleting†"] = {"by": deleting, "n_lams": 20}
        chosen["SCAD by BIC"] = {"penalty": "scad", "criterion": "bic"}
    if loss == "gaussian":
        shapes = [mmcore.get_penalty("scad", a=a) for a in (2.5, 3, 3.7, 5, 8)]
        chosen |= {"SCAD, a tuned": {"penalty": shapes}, "ridge": {"l1_ratio": 0.0}}
    return {key: {"criterion": "gcv", **grid, **how} for key, how in chosen.items()}


def spread(samples):
    return np.median(np.abs(samples - np.median(samples))) / 0.6745


def compare(settings):
    """Return the tables of selection and of standard errors, given the runs of each setting."""
    selection, errors = Table("fan_li_selection"), Table("fan_li_errors")
    for name, runs in settings.items():
        design = DESIGNS[name]
        found = simulate(name, design, methods(name), runs, sandwich="fan_li")
        del found["full"]
        for method, each in found.items():
            cells = [median(100 * each.relative_errors), mean(each.true_zeros), mean(each.missed)]
            selection.add(f"{name}: {method}", cells, beside=f"{name}: {printed(method)}")
            if design.n >= 60 and method not in ("ridge", "SCAD by BIC") and "†" not in method:
                cells = []
                for j in np.flatnonzero(BETA):
                    cells.append(estimate(spread, each.coefs[:, j]))
                    cells.append(estimate(np.nanmedian, each.std_errors[:, j]))
                errors.add(f"{name}: {method}", cells)
    return selection, errors


def tables(quick):
    return compare(dict.fromkeys(DESIGNS, 2 if quick else 100))
