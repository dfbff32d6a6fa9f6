"""An 8-bit copy of a dense matrix, for bounding Zᵀr at an eighth of the memory traffic.

With z = s·q + e for a centred column and r = t·u + f for the vector, q and u in integers,

    |z·r − s·t·q·u| ≤ ‖e‖·‖t·u‖ + ‖z‖·‖f‖.

The integer product is exact, and both errors are measured, not assumed.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import BYTES, lane_of
from mmcore.kernels._threads import split
from mmcore.kernels.fours import VECTORS, dotter, picked, starts_of
from mmcore.kernels.rounding import Bytes, rounded

Shorts = Annotated[NDArray[np.int16], types.int16[:, ::1]]

Estimate = Callable[[Floats, Ints], tuple[Floats, Floats]]

# So many entries of each of four columns are asked for ahead of their use.
_AHEAD = 2048
_four_dots = dotter(BYTES // 2)


class CoarseColumns:
    """The columns of X, each centred and rounded to 255 levels."""

    def __init__(self, X: Floats) -> None:
        self._n, (self._levels, self._sizes) = len(X), rounded(X)

    def spreads(self) -> tuple[Floats, Floats]:
        """Return the columns' means, and their 2-norms about those, which are 0 only if exactly."""
        return self._sizes[:, 3].copy(), self._sizes[:, 2].copy()

    def standardised(self, columns: Ints, scale: Floats, center: Floats) -> tuple[Estimate, Floats]:
        """Return `estimate` for Z = X[:, columns]·scale − center, and Z's columns' 2-norms.

        That takes a vector r or rows of them, and some of Z's columns. It returns about r·Z on
        those, and a bound on each error.
        """
        sizes, lengths = np.empty((len(columns), 4)), np.empty(len(columns))
        _standardise(self._sizes, self._n, columns, scale, center, sizes, lengths)

        def estimate(r: Floats, which: Ints) -> tuple[Floats, Floats]:
            R = np.ascontiguousarray(r).reshape(-1, self._n)
            U, row_sizes = (
                np.zeros((len(R), self._levels.shape[1]), np.int16),
                np.empty((len(R), 4)),
            )
            _round_rows(R, U, row_sizes)
            out = np.empty((2, len(R), len(which)))
            arguments = self._levels, columns, sizes, which, U, row_sizes, out[0], out[1]
            split(_bound, len(which), len(which) * U.size // 8, *arguments)
            return (out[0], out[1]) if r.ndim == 2 else (out[0, 0], out[1, 0])

        return estimate, lengths


@kernel
def _standardise(
    known: Mat, n: int, columns: Idx, scale: Vec, center: Vec, sizes: MatOut, lengths: VecOut
) -> None:
    for j in range(uint64(len(columns))):
        for k in range(4):
            sizes[j, k] = known[uint64(columns[j]), k] * scale[j]
        sizes[j, 3] -= center[j]
        lengths[j] = np.sqrt(sizes[j, 2] ** 2 + n * sizes[j, 3] ** 2) * (1 + 1e-9)


@kernel
def _round_rows(R: Mat, U: Shorts, sizes: MatOut) -> None:
    """Fill `sizes` with t, ‖t·u‖, ‖f‖ and the sum of r."""
    for row in range(len(R)):
        top: Any = 0
        total = signed = kept = lost = 0.0
        for i in range(uint64(R.shape[1])):
            top = max(top, np.float64(abs(R[row, i])).view(np.int64))
            total, signed = total + abs(R[row, i]), signed + R[row, i]
        # u must fit in 16 bits, and q·u in 32 even after rounding has doubled an entry.
        t = max(np.int64(top).view(np.float64) / 32767, 254 * total / 2**31, 1e-300)
        inverse = 1 / t
        for i in range(uint64(R.shape[1] if total < np.inf else 0)):
            level = np.rint(R[row, i] * inverse)
            U[row, i] = np.int32(level)
            kept += level**2
            lost += (R[row, i] * inverse - level) ** 2
        sizes[row, 0], sizes[row, 1], sizes[row, 3] = t, t * np.sqrt(kept), signed
        sizes[row, 2] = t * np.sqrt(lost) if total < np.inf else np.nan


@subroutine
def _among(columns: Ints, four: Any) -> Any:
    return columns[four[0]], columns[four[1]], columns[four[2]], columns[four[3]]


@kernel
def _bound(
    start: int, stop: int, levels: Bytes, columns: Idx, sizes: Mat, which: Idx, U: Shorts,
    row_sizes: Mat, products: MatOut, errors: MatOut,
) -> None:  # fmt: skip
    last, length = stop - 1, U.shape[1]
    # The columns are scattered, so the processor cannot foresee them.
    fours, entries = (0, _AHEAD) if length > 4 * _AHEAD else (-(-_AHEAD // length), 0)
    for c in range(start, stop, 4):
        own = picked(which, c, last)
        starts = starts_of(_among(columns, own), length, 0 * c)
        later = starts_of(_among(columns, picked(which, c + 4 * fours, last)), length, entries)
        for first in range(0, len(U), VECTORS):
            count = min(len(U) - first, VECTORS)
            totals = _four_dots(levels, starts, later, U, first * length, count, length)
            for row in range(first, first + count):
                t, kept, lost, signed = (
                    row_sizes[row, 0], row_sizes[row, 1], row_sizes[row, 2], row_sizes[row, 3]
                )  # fmt: skip
                for k in range(4):
                    j, place = uint64(own[k]), uint64(min(c + k, last))
                    total = lane_of(totals[row - first], k)
                    products[row, place] = sizes[j, 0] * t * total + sizes[j, 3] * signed
                    errors[row, place] = sizes[j, 1] * kept + sizes[j, 2] * lost
