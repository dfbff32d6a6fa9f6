"""Schifano (2010), section 6.3.2: five ways to tune a thresholding rule on twenty means."""

import numpy as np

from mmcore import get_penalty, shrinkage
from tests.papers.comparison import Table, mean, streams

N = 20
RULES = {"soft": "lasso", "SCAD": "scad", "MCP": get_penalty("mcp", a=3.7)}
STRATEGIES = ("sure_both", "bayes_sure", "bayes_gcv", "sure", "bayes")


def risks(rng, sparsity):
    """Return ‖estimate − θ‖² by rule and strategy, for one draw of μ, θ and z."""
    theta = rng.normal(rng.uniform(-5, 5), 1, N) * (rng.random(N) >= sparsity)
    z = rng.normal(theta)

    def risk(rule, strategy):
        return np.sum(
            (shrinkage.denoise(z, rule, strategy=strategy, sigma=1.0).estimate - theta) ** 2
        )

    return [[risk(rule, strategy) for strategy in STRATEGIES] for rule in RULES.values()]


def compare(settings):
    """Return the table, given the runs at each sparsity."""
    table = Table("sure")
    for sparsity, runs in settings.items():
        found = np.array([risks(rng, sparsity) for rng in streams(f"sure {sparsity}", runs)])
        for rule, (i, ii, iii, iv, v) in zip(RULES, found.transpose(1, 2, 0), strict=True):
            cells = [i, ii, iii, iv, v, ii - iii, ii - i, v - iv, i - iv]
            table.add(f"{sparsity:.0%} zeros: {rule}", [*map(mean, cells)])
    return table


def tables(quick):
    return [compare(dict.fromkeys((0.0, 0.5, 0.9), 2 if quick else 1000))]
