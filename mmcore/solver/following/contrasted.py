"""The Hessian of a sum over nested risk sets, as the Gram matrix of the columns' contrasts."""

from typing import Any

import numpy as np

from mmcore.contracts import Vector
from mmcore.design import CHUNK, Design, over_rows
from mmcore.fidelity import RowFidelity
from mmcore.kernels import Contrasts, contrasts_of


def contrasts_at(loss: RowFidelity, eta: Vector) -> Contrasts | None:
    """Return contrasts, if the loss is a sum over nested sets and its columns are dense."""
    n = loss.design.n
    return contrasts_of(loss.bound.log_sums(eta), n) if loss.column_cost == n else None


class Contrasted:
    """It keeps the contrasts of members that only grow, in single precision."""

    def __init__(self, contrasts: Contrasts) -> None:
        self._contrasts = contrasts
        self._blocks: list[Any] = []

    def rows(self, design: Design, first: int) -> Any:
        """Take in a design's columns from `first` on, and return their rows of the Hessian."""
        count, n = design.size - first, len(self._contrasts.rows)
        new, width = np.empty((count, n), np.float32), max(4, CHUNK // 16 // design.n)
        for start in range(0, count, width):
            some = first + np.arange(start, min(start + width, count))
            new[start : start + width] = self._contrasts.of(design.dense(some))
        self._blocks.append(new)

        def products(start: int, stop: int) -> Any:
            own = slice(start, stop)
            return np.hstack([new[:, own] @ block[:, own].T for block in self._blocks])

        return over_rows(products, n, count, design.size)
