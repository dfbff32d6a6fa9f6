"""Zou and Li (2008), Tables 1 to 3: one-step estimates, tuned by five-fold cross-validation."""

import numpy as np

import mmcore
from tests.papers.comparison import Table, mean, median
from tests.papers.designs import Design, banded, simulate

BETA = (3, 1.5, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0)
SMALL = tuple(0.4 * b for b in BETA)


def every_other_binary(z):
    return np.where(np.arange(12) % 2, z < 0, z)


DESIGNS = {
    **{f"linear, n {n}": Design("gaussian", n, BETA, banded(12, 0.5)) for n in (50, 100)},
    "logistic": Design("logistic", 200, BETA, banded(12, 0.5), recode=every_other_binary),
    **{
        f"Poisson, n {n}": Design("poisson", n, SMALL, banded(12, 0.5), test_rows=None)
        for n in (60, 120)
    },
}
# The paper penalises the coefficients as they are, those of the binary features included.
RAW = {"standardize": False, "n_lams": 25}
# Weights of about 1/|b| stretch the useful range of lam.
LONG = {**RAW, "lam_min_ratio": 1e-4}
# Large coefficients of the pilot go free, so useful lams reach above the lasso's largest.
SCAD_LAMS = np.geomspace(5, 0.005, 25)


class DoubledScad(mmcore.Penalty):
    """Twice SCAD, with its knots where they were: as if the likelihood had been halved."""

    knots = ((0.0, 2.0), (1.0, 2.0), (3.7, 0.0))
    scad = mmcore.get_penalty("scad")

    def value(self, t, lam):
        return 2 * self.scad.value(t, lam)

    def derivative(self, t, lam):
        return 2 * self.scad.derivative(t, lam)


ONE_STEP = {"penalty": "scad", "lla_steps": "quadratic", "lams": SCAD_LAMS, **RAW}
METHODS = {
    "one-step SCAD": ONE_STEP,
    "one-step SCAD, exact loss": {**ONE_STEP, "lla_steps": 1},
    "one-step SCAD, doubled†": {**ONE_STEP, "penalty": DoubledScad()},
    # One step of lam·log|b| has the weights of the adaptive lasso.
    "one-step log": {"penalty_factor": mmcore.adaptive(1.0), "lla_steps": "quadratic", **LONG},
    "one-step log, exact loss": {"penalty_factor": mmcore.adaptive(1.0), **LONG},
    "one-step L0.01": {
        "penalty": mmcore.get_penalty("bridge", q=0.01),
        "lla_steps": "quadratic",
        **LONG,
    },
    "SCAD": {"penalty": "scad", **RAW},
}


def compare(settings):
    """Return the table, given the runs of each setting."""
    table = Table("zou_li")
    for name, runs in settings.items():
        found = simulate(name, DESIGNS[name], METHODS, runs)
        for method in METHODS:
            each = found[method]
            under, exact = each.missed > 0, each.missed + each.spurious == 0
            means = map(mean, [3 - each.missed, each.spurious, under, exact])
            cells, printed = [median(each.relative_errors), *means], method.partition(",")[0]
            table.add(f"{name}: {method}", cells, beside=f"{name}: {printed}")
    return table


def tables(quick):
    return [compare(dict.fromkeys(DESIGNS, 2 if quick else 60))]
