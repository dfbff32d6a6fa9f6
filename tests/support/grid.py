"""Which built-in losses and penalties go together, as they themselves declare.

`python -m tests.support.grid` prints the table of the manual.
"""

import numpy as np

import mmcore
from mmcore.registry import entries
from mmcore.testing.targets import makers_for

LOSSES, PENALTIES = (
    [entry.name for entry in entries(kind) if entry.package == "mist-mm"]
    for kind in ("loss", "penalty")
)


def data(loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 4))
    return X, makers_for(mmcore.get_loss(loss))[0](rng, X[:, 0] - X[:, 1])


def verdict(loss, penalty):
    """Return "all" for with or without groups and bounds, "plain" for only without, or "no"."""
    y, loss, penalty = data(loss)[1], mmcore.get_loss(loss), mmcore.get_penalty(penalty)
    if not isinstance(penalty, mmcore.CoupledPenalty):
        return "all"
    try:
        penalty.check_shape((3, 4) if isinstance(loss, mmcore.MultiLoss) else (4,))
    except ValueError:
        return "no"
    return "no" if loss.bind(y, np.ones(len(y))).kinked else "plain"


def table():
    """Return Markdown, in which losses that are alike share a row, and penalties a column."""
    columns, rows = {}, {}
    for penalty in PENALTIES:
        columns.setdefault(tuple(verdict(loss, penalty) for loss in LOSSES), []).append(penalty)
    for loss, cells in zip(LOSSES, zip(*columns, strict=True), strict=True):
        rows.setdefault(cells, []).append(loss)

    def names(some):
        return ", ".join(f"`{name}`" for name in some)

    lines = [["", *map(names, columns.values())], ["---"] * (1 + len(columns))]
    lines += [[names(losses), *cells] for cells, losses in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    print(table())
