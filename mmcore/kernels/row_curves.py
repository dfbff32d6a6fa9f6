"""A loss as data: each row's gradient is a polynomial in its η, so that a kernel can evaluate it.

Row i has u = (η − centre)/width, and its polynomial holds for |u| ≤ 1. `table` has a column for
each row: u at x₀, 1/width, and the coefficients of u to u⁷. All is in single precision, which is
enough because only changes from x₀ are worked out.

A loss that pools its rows in risk sets is given by its `LogSums` about x₀ instead.
"""

from typing import Any, Self

import numpy as np

from mmcore.kernels._jit import Floats, Ints, aligned, subroutine, uint64
from mmcore.kernels._lanes import loader, plus, store
from mmcore.kernels.log_sums import NO_ARRAYS, LogSums, as_arrays, change_of_slopes
from mmcore.kernels.rough_products import PADDING, row_dots

_DEGREE, _TOGETHER = 7, 8
_NODES = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))[1:]
# A polynomial is not believed past this u.
_FURTHEST = 1.6
_load = loader(PADDING)


class RowCurves:
    """The polynomials of n rows, and columns that grow in number up to `most`."""

    def __init__(self, n: int, most: int) -> None:
        self._n, self._padded, self._count, self._most = n, -(-n // PADDING) * PADDING, 0, most
        self._Z, self._table, self._rows = map(self._zeros, (0, _DEGREE + 2, 1))
        self._sums: tuple[Any, ...] = NO_ARRAYS

    @property
    def arrays(self) -> tuple[Any, ...]:
        """What `change_of_gradient` takes."""
        return self._Z[: self._count], self._table, self._rows, *self._sums

    def extend(self, columns: Floats) -> None:
        old, new = self._count, self._count + columns.shape[1]
        if new > len(self._Z):
            # The old and the new are both held, so the last step is a long one.
            room = 2 * new + 32
            Z, self._Z = self._Z, self._zeros(room if 2 * room <= self._most else self._most)
            self._Z[:old] = Z[:old]
        self._Z[old:new, : self._n], self._count = columns.T, new

    def fit(self, gradients_at: Any, eta: Floats, ahead: Floats, width: Floats) -> float:
        """Interpolate about `ahead` of η at x₀, given a function from rows of η to their gradients.

        Return about the error in a product with a column of unit variance.
        """
        nodes = _NODES[:, None] * width
        nodes += eta + ahead
        powers, table = _TO_POWERS.dot(gradients_at(nodes)), self._table[:, : self._n]
        table[0], table[1], table[2:] = ahead / -width, 1 / width, powers
        first, last = powers[0], powers[-1]
        # The last Chebyshev coefficient is 2⁻⁶ of that of u⁷, and the next is smaller again.
        return float(last.dot(last) ** 0.5 / 256 + 1e-7 * first.dot(first) ** 0.5)

    def pooled(self, sums: LogSums) -> Self:
        """Use these in place of polynomials."""
        self._sums = as_arrays(sums)
        return self

    def _zeros(self, count: int) -> Any:
        out = aligned(count * self._padded, np.float32)
        out[:] = 0.0
        return out.reshape(count, self._padded)


@subroutine
def change_of_gradient(
    Z: Any, table: Any, rows: Any, steps: Ints, shares: Floats, sets: Ints, terms: Floats,
    work: Floats, x: Floats, x0: Floats, used: Ints, out: Floats,
) -> bool:  # fmt: skip
    """Find how the gradient at x differs from that at x₀, unless some η has gone too far."""
    n, count, far = Z.shape[1], 0, 0
    for j in range(len(x)):
        used[count], out[count] = j, x[j] - x0[j]
        count += x[j] != x0[j]
    for i in range(uint64(n)):
        rows[0, i] = 0.0
    for first in range(0, count, _TOGETHER):
        for i in range(0, n, PADDING):
            total = _load(rows, i)
            for c in range(uint64(first), uint64(min(first + _TOGETHER, count))):
                total = plus(total, out[c], _load(Z, used[c] * n + i))
            store(rows, i, total)
    if len(work):
        far += not change_of_slopes(steps, shares, sets, terms, work, rows[0])
    for i in range(uint64(0 if len(work) else n)):
        start, move = table[0, i], rows[0, i] * table[1, i]
        u, level, slope = start + move, table[_DEGREE + 1, i], np.float32(0)
        # Horner's rule for the polynomial at the start, and for its divided difference from there.
        for power in range(_DEGREE, 1, -1):
            slope, level = slope * u + level, level * start + table[power, i]
        rows[0, i] = move * (slope * u + level)
        far += not abs(u) < np.float32(_FURTHEST)
    row_dots(Z, 0 * n, len(Z), rows, 0 * n, out, 0 * n)
    return far == 0
