"""What chapter 7 of Schifano (2010) proposes: selection in a mixture of censored survival times."""

import numpy as np

import mmcore
from tests.papers.comparison import Table, mean, streams
from tests.papers.mixtures import mistakes
from tests.support.mixtures import SUBGROUP_SLOPES, subgroups


def compare(settings):
    """Return the table, given the runs of each (rows, features, criterion)."""
    table = Table("subgroups")
    for (n, p, criterion), runs in settings.items():
        truth, rows = np.pad(SUBGROUP_SLOPES, [(0, 0), (0, p - 4)]), []
        options = {"loss": "lognormal", "penalty": "mcp", "criterion": criterion}
        for rng in streams("subgroups", runs):
            X, y, labels = subgroups(rng, n, p)
            best = mmcore.tune_mixture(X, y, n_components=range(1, 4), **options).best
            is_two = len(best.coefs) == 2
            missed, spurious = mistakes(best, truth) if is_two else (4, 0)
            placed = np.mean(best.responsibilities(X, y).argmax(axis=1) == labels)
            censored = 1 - y[:, 1].mean()
            rows.append(
                (censored, is_two, missed == 0, missed + spurious == 0, max(placed, 1 - placed))
            )
        table.add(f"{n} × {p}, {criterion}", [*map(mean, zip(*rows, strict=True))])
    return table


def tables(quick):
    return [compare(dict.fromkeys([(400, 10, "bic"), (400, 50, "ebic")], 1 if quick else 20))]
