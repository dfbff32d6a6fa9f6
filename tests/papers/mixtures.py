"""Schifano (2010), Tables 5.2 and 5.3: choosing the components and features of a mixture."""

import warnings

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import norm

import mmcore
from tests.papers.comparison import Estimate, Table, mean, median, streams
from tests.papers.designs import banded, normal_rows

P, SIGMA = 45, 0.5
# The range of the thesis.
LAMS = np.geomspace(0.5, 0.005, 16)


def block(start, values):
    return np.pad(np.array(values, float), (start, P - start - len(values)))


# None stands for a dense component, whose coefficients are drawn from N(2, 0.5²).
SPARSE, DENSE = [block(5, [3] * 5), block(0, [-1] * 5)], [None, block(0, [-1] * 5)]
THREE = [block(0, [3] * 5), block(5, [-2] * 5), block(10, [3, 3, -2, -2, 3])]
MODELS = {
    "M1": (100, SPARSE, [0.5, 0.5]),
    "M2": (100, DENSE, [0.5, 0.5]),
    "M3": (150, SPARSE, [0.3, 0.7]),
    "M4a": (150, DENSE, [0.3, 0.7]),
    "M4b": (150, DENSE, [0.7, 0.3]),
    "M5": (225, THREE, [1 / 3] * 3),
    "M6": (300, THREE, [0.5, 0.3, 0.2]),
}
PENALTIES = {"lasso": "lasso", "MCP": mmcore.get_penalty("mcp", a=3.7)}


def sample(rng, n, components, proportions):
    """Return the true coefficients, X, y, and two sets of 100 more responses.

    In the first set each row keeps its component, and in the second it draws a new one.
    """
    truth = np.array([rng.normal(2, 0.5, P) if each is None else each for each in components])
    X = normal_rows(rng, n, banded(P, 0.5))
    labels = rng.choice(len(truth), (101, n), p=proportions)
    means, noise = (X * truth[labels]).sum(axis=2), SIGMA * rng.standard_normal((101, n))
    return truth, X, means[0] + noise[0], (means[0] + noise[1:], means[1:] + noise[1:])


def choose(X, y, most, guard, **model):
    """Return the mixtures that BIC and ICL choose from one search."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the choice is at the edge")
        counts = range(1, most + 1)
        search = mmcore.tune_mixture(X, y, n_components=counts, lams=LAMS, guard=guard, **model)
    allowed = [row.mixture for row in search.table if not row.passed_over]
    rough = min(allowed, key=lambda mixture: mixture.icl)
    size = len(rough.proportions)
    polished = mmcore.fit_mixture(X, y, n_components=size, lam=rough.lam, init=rough, **model)
    return {"bic": search.best, "icl": polished}


def mistakes(mixture, truth):
    """Return the numbers of missed and of spurious slopes, with the components paired off."""
    order = linear_sum_assignment(np.linalg.norm(truth[:, None] - mixture.coefs, axis=2))[1]
    kept, is_real = mixture.coefs[order] != 0, truth != 0
    return np.sum(is_real & ~kept), np.sum(~is_real & kept)


def losses(X, responses, coefs, sigma, proportions):
    """Return minus the log-likelihood of each response."""
    logs = norm.logpdf(np.array(responses)[..., None], X @ coefs.T, sigma)
    return -np.logaddexp.reduce(logs + np.log(proportions), axis=-1).sum(axis=-1)


def compare(settings):
    """Return both tables, given the runs of each (model, penalty, size_power, guard)."""
    tables = {"bic": Table("mixtures"), "icl": Table("mixtures_icl")}
    for (name, penalty, power, guard), runs in settings.items():
        model = {"penalty": PENALTIES[penalty], "size_power": power, "fit_intercept": False}
        found = {"bic": [], "icl": []}
        for rng in streams(name, runs):
            truth, X, y, fresh = sample(rng, *MODELS[name])
            ideal = losses(X, fresh[0], truth, SIGMA, MODELS[name][2])
            for criterion, best in choose(X, y, len(truth) + 1, guard, **model).items():
                counts = mistakes(best, truth) if len(best.coefs) == len(truth) else None
                ours = losses(X, fresh, best.coefs, best.sigma, best.proportions)
                penalised = losses(X, fresh[0], best.coefs, best.sigma, best.penalized_proportions)
                found[criterion].append((counts, *ours, penalised, ideal))
        for criterion, rows in found.items():
            counts, *scores = zip(*rows, strict=True)
            missed, spurious = np.array([each for each in counts if each], int).reshape(-1, 2).T
            right = [each is not None for each in counts]
            cells = [*map(mean, [right, missed + spurious == 0, missed, spurious])]
            cells += [median(scores[0]), *(Estimate(np.median(each)) for each in scores[1:])]
            label = f"{name} {penalty}-{power}"
            tables[criterion].add(label + ", no guard" * (not guard), cells, beside=label)
    return list(tables.values())


def tables(quick):
    cases = [(name, each, power, True) for name in MODELS for each in PENALTIES for power in (0, 1)]
    cases += [("M1", "MCP", 1, False), ("M2", "lasso", 0, False), ("M4a", "lasso", 0, False)]
    return compare(dict.fromkeys(cases, 1 if quick else 20))
