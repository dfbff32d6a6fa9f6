"""A loss as data: each row's gradient is a polynomial in its η, so that a kernel can evaluate it.

Only changes from a point x₀ are worked out, so single precision is enough. A loss that pools its
rows in risk sets is given by its `LogSums` about x₀ instead.
"""

import math
from typing import Any, Self

import numpy as np

from mmcore.kernels._board import address_of
from mmcore.kernels._jit import Floats, aligned
from mmcore.kernels._threads import split, team
from mmcore.kernels.log_sums import NO_ARRAYS, LogSums, as_arrays
from mmcore.kernels.tiles import (
    DEGREE,
    LANES,
    TILE,
    change_of_gradient,
    lay,
    lay_coarsely,
    sweep,
    sweep_coarsely,
)

_NODES = np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))[1:]


def _empty(*shape: int, kind: Any = np.float32) -> Any:
    return aligned(math.prod(shape), kind).reshape(shape)


NO_CURVES = (
    *(0, _empty(0, kind=np.int64), 0, _empty(0, 0, 0, kind=np.int16), np.empty(0)),
    *(_empty(0, 0), _empty(0), _empty(0, 0, 0), *NO_ARRAYS),
)
"""What stands for `RowCurves.arguments` where there are none."""


class RowCurves:
    """The polynomials of n rows, and columns that grow in number up to `most`.

    Coarse ones are rounded to 16 bits of their largest entry.
    """

    def __init__(self, n: int, most: int, *, is_coarse: bool = False) -> None:
        self._n, self._most, self.is_coarse, self.count = n, most, is_coarse, 0
        self._Z = _empty(-(-n // TILE), 0, TILE, kind=np.int16 if is_coarse else np.float32)
        self._scales, self._rows = np.empty(most), _empty(len(self._Z) * TILE)
        self._table = _empty(DEGREE + 2, len(self._rows))
        self._table[:, n:] = 0.0
        self._pools: tuple[Any, ...] = NO_ARRAYS

    def reserve(self, count: int) -> None:
        """Make room for so many columns in all."""
        if count > (Z := self._Z).shape[1]:
            # The old and the new are both held, so the last step is a long one.
            room = 2 * count + 32
            room = room if 2 * room <= self._most else self._most
            self._Z = _empty(len(Z), room, TILE, kind=Z.dtype)
            self._Z[:, : self.count] = Z[:, : self.count]

    def extend(self, columns: Floats) -> None:
        new, first = np.ascontiguousarray(columns.T), self.count
        self.reserve(first + len(new))
        task, levels = (lay_coarsely, 2**15 - 1) if self.is_coarse else (lay, 2**24)
        largest = np.maximum(new.max(axis=1), -new.min(axis=1))
        self.count += len(new)
        self._scales[first : self.count] = np.maximum(largest, 1e-100) / levels
        split(task, len(new), new.size, new, first, self._scales, self._Z)

    def fit(self, gradients_at: Any, eta: Floats, ahead: Floats, width: Floats) -> float:
        """Interpolate about `ahead` of η at x₀, given a function from rows of η to their gradients.

        Return about the error in a product with a column of unit variance.
        """
        nodes = _NODES[:, None] * width
        nodes += eta + ahead
        nodes = gradients_at(nodes)  # They are large, so only two such arrays are held at once.
        powers, table = _TO_POWERS.dot(nodes), self._table[:, : self._n]
        table[0], table[1], table[2:] = ahead / -width, 1 / width, powers
        first, last = powers[0], powers[-1]
        # The last Chebyshev coefficient is 2⁻⁶ of that of u⁷, and the next is smaller again.
        return float(last.dot(last) ** 0.5 / 256 + 1e-7 * first.dot(first) ** 0.5)

    def pooled(self, sums: LogSums) -> Self:
        """Use these in place of polynomials."""
        self._pools = as_arrays(sums)
        return self

    def arguments(self) -> tuple[Any, ...]:
        """Return, for a kernel, the address of `tiles.change_of_gradient` and what that takes."""
        task = sweep_coarsely if self.is_coarse else sweep
        slots, sweeper, parts = team(task, len(self._Z), self._n * self.count // 2)
        own = self._scales, self._table, self._rows, _empty(parts, self.count, LANES)
        Z = self._Z.view(np.int16)
        return address_of(change_of_gradient), slots, sweeper, Z, *own, *self._pools
