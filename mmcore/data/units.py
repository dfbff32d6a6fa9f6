"""Units: sets of rows that are drawn together, and independently of the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.data.rows import Data

RowScores = Callable[[Any], Matrix]
"""Gives some numbers for each row of a block, in the form in which the loss sees that."""

OverUnits = Callable[[Vector, Matrix], Vector]
"""Gives a sum over some units, given the weight of each and the sum of its rows' scores."""


class Units(ABC):
    count: int

    @abstractmethod
    def total(self, scores: RowScores, statistic: OverUnits) -> Vector:
        """Return a statistic of all the units."""


class Clusters(Units):
    """Rows in memory, each with a code from 0."""

    def __init__(self, data: Data, codes: Indices) -> None:
        self._data, self._codes, self.count = data, codes, int(codes.max()) + 1

    def total(self, scores: RowScores, statistic: OverUnits) -> Vector:
        parts = self._data.weights, scores(self._data)
        return statistic(*(summed_by(self._codes, each) for each in parts))


def summed_by(codes: Indices, values: Matrix) -> Matrix:
    """Return the sum of the rows of `values` that have each code."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values
