"""Schifano (2010), Table 4.5: the map evaluations that SQUAREM saves MIST."""

import numpy as np

import mmcore
from tests.papers.comparison import Estimate, Table, median, streams
from tests.papers.mist import CONVEX, DESIGNS, LAMS, options

SETTINGS = ("p 35, σ 1", "p 81, σ 3", "logistic, q 25", "logistic, q 75")


def map_evaluations(X, y, loss, penalty):
    """Return the counts without and with SQUAREM, at the second λ of the thesis's grid."""
    how = options(penalty, LAMS[loss][1], X, loss)
    return [
        mmcore.fit(X, y, majorizer="mist", accelerator=accelerator, **how).certificate.n_map_evals
        for accelerator in (None, "squarem")
    ]


def compare(settings, penalties=(*CONVEX, "SCAD")):
    """Return the table, given the runs of each setting."""
    table = Table("squarem")
    for name, runs in settings.items():
        samples = [DESIGNS[name](rng, 0.5) for rng in streams(f"{name}, ρ 0.5", runs)]
        for penalty in penalties:
            plain, fast = np.transpose([map_evaluations(*each, penalty) for each in samples])
            counts = [Estimate(np.median(each)) for each in (plain, fast)]
            table.add(f"{name}: {penalty}", [*counts, median(plain / fast)])
    return table


def tables(quick):
    return [compare(dict.fromkeys(SETTINGS, 1 if quick else 5))]
