"""A loss as data: each row's gradient is a polynomial in its η, so that a kernel can evaluate it.

Only changes from a point x₀ are worked out, so single precision is enough. A loss that pools its
rows in risk sets is given by its `LogSums` about x₀ instead.
"""

import math
from typing import Any, Self

import numpy as np

from mmcore.kernels._board import address_of
from mmcore.kernels._jit import Floats, Mat, MatOut, SingleMat, Vec, empty, kernel, uint64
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


NO_CURVES = (
    *(0, empty(0, kind=np.int64), 0, empty(0, 0, 0, kind=np.int16), np.empty(0)),
    *(empty(0, 0), empty(0), empty(0, 0, 0), *NO_ARRAYS),
)
"""What stands for `RowCurves.arguments` where there are none."""


class RowCurves:
    """The polynomials of n rows, and columns that grow in number up to `most`.

    Coarse ones are rounded to 16 bits of their largest entry. If the loss `is_pooled`, it has no
    polynomials.
    """

    n_nodes = len(_NODES)
    """At how many values of each row's η a `fit` asks for its gradient."""

    def __init__(
        self, n: int, most: int, *, is_coarse: bool = False, is_pooled: bool = False
    ) -> None:
        self._n, self._most, self.is_coarse, self.count = n, most, is_coarse, 0
        self._Z = empty(-(-n // TILE), 0, TILE, kind=np.int16 if is_coarse else np.float32)
        self._scales, self._rows = np.empty(most), empty(len(self._Z) * TILE)
        self._table = empty(DEGREE + 2, len(self._rows) * (not is_pooled))
        self._table[:, n:] = 0.0
        self._pools: tuple[Any, ...] = NO_ARRAYS

    def reserve(self, count: int) -> None:
        """Make room for so many columns in all."""
        if count > (Z := self._Z).shape[1]:
            # The old and the new are both held, so the last step is a long one.
            room = 2 * count + 32
            room = room if 2 * room <= self._most else self._most
            self._Z = empty(len(Z), room, TILE, kind=Z.dtype)
            self._Z[:, : self.count] = Z[:, : self.count]

    def extend(self, columns: Floats) -> None:
        new, first = np.ascontiguousarray(columns.T), self.count
        self.reserve(first + len(new))
        task, levels = (lay_coarsely, 2**15 - 1) if self.is_coarse else (lay, 2**24)
        largest = np.maximum(new.max(axis=1), -new.min(axis=1))
        self.count += len(new)
        self._scales[first : self.count] = np.maximum(largest, 1e-100) / levels
        split(task, len(new), new.size, new, first, self._scales, self._Z)

    def fit(
        self, own: slice, gradients_at: Any, eta: Floats, ahead: Floats, margin: float
    ) -> float:
        """Interpolate some rows about `ahead` of η at x₀, given their gradients at several η.

        Each curve reaches a `margin` past both x₀ and twice `ahead`. Return about the square of the
        error in the rows' product with a column of unit variance.
        """
        first = own.start or 0
        nodes = np.empty((len(_NODES), len(eta[own])))
        _place_nodes(first, _NODES, eta, ahead, margin, nodes)
        return _tabulate(first, _TO_POWERS, gradients_at(nodes), ahead, margin, self._table)

    def pooled(self, sums: LogSums) -> Self:
        """Use these in place of polynomials."""
        self._pools = as_arrays(sums)
        return self

    def change_of_gradient(self, move: Floats) -> Floats | None:
        """Return how the gradient differs after a move from x₀, unless some η has gone too far."""
        run: Any = change_of_gradient
        scratch = empty(self.count, kind=np.int64), empty(self.count)
        run(0, self.count, *self.arguments()[1:], *scratch, out := move.copy())
        return None if math.isnan(out[0]) else out

    def arguments(self) -> tuple[Any, ...]:
        """Return, for a kernel, the address of `tiles.change_of_gradient` and what that takes."""
        task = sweep_coarsely if self.is_coarse else sweep
        slots, sweeper, parts = team(task, len(self._Z), self._n * self.count // 2)
        own = self._scales, self._table, self._rows, empty(parts, self.count, LANES)
        Z = self._Z.view(np.int16)
        return address_of(change_of_gradient), slots, sweeper, Z, *own, *self._pools


@kernel
def _place_nodes(first: int, places: Vec, eta: Vec, ahead: Vec, margin: float, out: MatOut) -> None:
    for node in range(len(places)):
        for i in range(uint64(out.shape[1])):
            row = uint64(first) + i
            out[node, i] = eta[row] + ahead[row] + places[node] * (abs(ahead[row]) + margin)


@kernel
def _tabulate(
    first: int, to_powers: Mat, gradients: Mat, ahead: Vec, margin: float, table: SingleMat
) -> float:
    count, error = uint64(gradients.shape[1]), 0.0
    for i in range(count):
        row = uint64(first) + i
        inverse = 1 / (abs(ahead[row]) + margin)
        table[0, row], table[1, row] = -ahead[row] * inverse, inverse
    for power in range(DEGREE):
        squares = 0.0
        for i in range(count):
            total = 0.0
            for node in range(DEGREE + 1):
                total += to_powers[power, node] * gradients[node, i]
            table[power + 2, uint64(first) + i], squares = total, squares + total * total
        # The last Chebyshev coefficient is 2⁻⁶ of that of u⁷, and the next is smaller again.
        error += squares * (1e-14 if power == 0 else 2.0**-16 if power == DEGREE - 1 else 0.0)
    return error
