"""Schifano (2010), Table 5.2: choosing the components and features of a mixture of regressions."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import norm

import mmcore
from tests.papers.comparison import Table, mean, median, streams
from tests.papers.designs import banded, normal_rows

P, SIGMA = 45, 0.5
# The range of the thesis. The default grid stops too soon for a dense component.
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
    """Return the true coefficients, X, and 101 responses: one to fit, and the rest to test."""
    truth = np.array([rng.normal(2, 0.5, P) if each is None else each for each in components])
    X = normal_rows(rng, n, banded(P, 0.5))
    labels = rng.choice(len(truth), (101, n), p=proportions)
    return truth, X, (X * truth[labels]).sum(axis=2) + SIGMA * rng.standard_normal((101, n))


def choose(X, y, most, **model):
    """Return the mixtures that BIC and EBIC choose from one search."""
    search = mmcore.tune_mixture(X, y, n_components=range(1, most + 1), lams=LAMS, **model)
    allowed = [row.mixture for row in search.table if row.score < np.inf]
    rough = min(allowed, key=lambda mixture: mixture.ebic)
    size = len(rough.proportions)
    polished = mmcore.fit_mixture(X, y, n_components=size, lam=rough.lam, init=rough, **model)
    return {"bic": search.best, "ebic": polished}


def mistakes(mixture, truth):
    """Return the numbers of missed and of spurious slopes, with the components paired off."""
    order = linear_sum_assignment(np.linalg.norm(truth[:, None] - mixture.coefs, axis=2))[1]
    kept, is_real = mixture.coefs[order] != 0, truth != 0
    return np.sum(is_real & ~kept), np.sum(~is_real & kept)


def held_out_losses(mixture, X, responses):
    logs = norm.logpdf(responses[..., None], X @ mixture.coefs.T, mixture.sigma)
    return -np.logaddexp.reduce(logs + np.log(mixture.proportions), axis=2).sum(axis=1)


def compare(settings):
    """Return the table, given the runs of each (model, penalty, size_power)."""
    table = Table("mixtures")
    for (name, penalty, power), runs in settings.items():
        model = {"penalty": PENALTIES[penalty], "size_power": power, "fit_intercept": False}
        found = {"bic": [], "ebic": []}
        for rng in streams(name, runs):
            truth, X, (y, *fresh) = sample(rng, *MODELS[name])
            for criterion, best in choose(X, y, len(truth) + 1, **model).items():
                counts = mistakes(best, truth) if len(best.coefs) == len(truth) else None
                found[criterion].append((counts, held_out_losses(best, X, np.array(fresh))))
        for criterion, rows in found.items():
            counts, losses = zip(*rows, strict=True)
            missed, spurious = np.array([each for each in counts if each], int).reshape(-1, 2).T
            right = [each is not None for each in counts]
            cells = [*map(mean, [right, missed + spurious == 0, missed, spurious]), median(losses)]
            label = f"{name} {penalty}-{power}"
            table.add(f"{label}, {criterion}", cells, beside=label)
    return table


def tables(quick):
    def runs(name, penalty):
        return 1 if quick else 20 if penalty == "MCP" and name in ("M1", "M3") else 3

    cases = [(name, penalty, power) for name in MODELS for penalty in PENALTIES for power in (0, 1)]
    return [compare({case: runs(*case[:2]) for case in cases})]
