"""Hunter and Li (2005), Tables 1, 2, 3 and 5: SCAD by the perturbed and the plain LQA."""

import numpy as np

from tests.papers.comparison import Table, estimate, mean, median
from tests.papers.designs import Design, banded, exchangeable, floored, simulate

LINEAR = (3, 0, 0, 0, 1.5, 0, 0, 0, 2, 0, 0, 0)
LOGISTIC = (3, 0, 0, 1.5, 0, 0, 2, 0, 0)
COX = (0.8, 0, 0, 1, 0, 0, 0.6, 0)
DESIGNS = {
    **{
        f"linear, ρ {rho}": Design("gaussian", 100, LINEAR, exchangeable(12, rho))
        for rho in (0.9, 0.5, 0.1)
    },
    **{
        f"logistic, ρ {rho}": Design("logistic", 200, LOGISTIC, exchangeable(9, rho))
        for rho in (0.25, 0.75)
    },
    **{f"Cox, n {n}": Design("cox", n, COX, banded(8, 0.5)) for n in (40, 50, 60)},
}
# Both majorizers start each lam afresh from the unpenalised fit, as in the paper.
SCAD = {"penalty": "scad", "criterion": "gcv", "n_lams": 15, "lam_min_ratio": 0.005, "tol": 1e-4}
METHODS = {
    "perturbed LQA": {**SCAD, "majorizer": "perturbed_lqa"},
    "LQA": {**SCAD, "majorizer": "lqa"},
    "SCAD by BIC": {"penalty": "scad", "criterion": "bic", "n_lams": 40},
}
# Where the grid must stop to give their tables. They state no grid. It must also be followed down
# from the top: from the unpenalised fit, SCAD leaves the logistic model's noise unpenalised.
FLOORS = {"gaussian": 0.15, "logistic": 0.04}
FLOORED = {"by": floored, "penalty": "scad", "criterion": "gcv", "n_lams": 15}


def compare(settings):
    """Return the tables of selection and of standard errors, given the runs of each setting."""
    selection, errors = Table("hunter_li_selection"), Table("hunter_li_errors")
    for name, runs in settings.items():
        methods = dict(METHODS)
        if floor := FLOORS.get(DESIGNS[name].loss):
            methods["SCAD, floor†"] = FLOORED | {"floor": floor}
        found = simulate(name, DESIGNS[name], methods, runs, sandwich="hunter_li")
        for method, each in found.items():
            label = f"{name}: {method}"
            if method != "full":
                cells = [median(each.relative_errors), mean(each.true_zeros), mean(each.missed)]
                theirs = "perturbed LQA" if "†" in method else method
                selection.add(label, cells, beside=f"{name}: {theirs}")
            if name.startswith("linear") and method != "SCAD by BIC" and "†" not in method:
                errors.add(label, [estimate(np.std, each.coefs[:, 0]), mean(each.std_errors[:, 0])])
    return selection, errors


def tables(quick):
    return compare(dict.fromkeys(DESIGNS, 2 if quick else 50))
