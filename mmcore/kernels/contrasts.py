"""Makes the Hessian of `LogSums` diagonal where the sets are nested, so that it can be swept.

When a row joins a running distribution with a share s, the variance of any v over that becomes
(1 − s)·(variance + s·(v_row − mean)²). So a sum of the variances over nested sets is a weighted sum
of squared *contrasts*: each row's entry, less the mean of those that joined before it.

Rows that are also a set of their own, as tied deaths are under Efron's rule, first join each other,
and then join the rest as one.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types

from mmcore.kernels._jit import Floats, Idx, Ints, Vec, empty, kernel, subroutine, uint64
from mmcore.kernels.log_sums import LogSums, slopes_of
from mmcore.kernels.rough_dense import RoughDenseColumns

_Rows = Annotated[Any, types.float32[:, ::1], types.int16[:, ::1]]


class Contrasts(NamedTuple):
    """The rows in the order in which they join, with their shares and their contrasts' weights.

    They join in blocks, between `starts`. A block's first place stands for the block as a whole.
    """

    rows: Ints
    starts: Ints
    shares: Floats
    weights: Floats

    def of(self, columns: Floats) -> Any:
        """Return a row for each column: its contrasts, times the roots of their weights."""
        out = np.empty((columns.shape[1], len(self.rows)), np.float32)
        _contrast(np.ascontiguousarray(columns.T, np.float32), *self[:3], out)
        out *= np.sqrt(self.weights, dtype=np.float32)
        return out


def contrasts_of(sums: LogSums | None, n: int) -> Contrasts | None:
    """Return those of sums over n rows, if the terms' first sets are nested by strata.

    A term may have a second set, of the rows that were the last to join its first.
    """
    if sums is None or not sums.loads.any() or len(sums.sets) > 2 or sums.softmax._n_rows != n:
        return None
    softmax = sums.softmax
    loads = np.bincount(sums.sets[0], sums.loads, len(softmax.log_totals)).astype(float)
    steps, hands = softmax._steps, np.flatnonzero(softmax._steps < 0)
    if len(hands := hands[loads[~steps[hands]] != 0]) != np.count_nonzero(loads):
        return None
    joins = np.flatnonzero(steps[: hands.max(initial=0)] >= 0)
    if np.bincount(rows := steps[joins]).max(initial=0) != 1:
        return None
    if len(sums.sets) == 2:
        return _in_blocks(sums, joins, hands)
    kept, shares = softmax._shares.take(joins, 1)
    return Contrasts(rows, np.arange(len(rows) + 1), shares, softmax.spread(loads)[rows] * kept)


def _in_blocks(sums: LogSums, joins: Ints, hands: Ints) -> Contrasts | None:
    """Make a block of each second set, given the steps of the first sets."""
    softmax, loads, sets, blends = sums
    steps, ends = softmax._steps, np.zeros(len(softmax.log_totals), np.int64)
    rows = steps[joins]
    ends[~steps[hands]] = joins.searchsorted(hands)
    ends[sets[1]] = ends[sets[0]]
    # The remaining steps make each second set, and then hand it on.
    others = np.arange(hands[-1] + 1, len(steps))
    inner, handed = others[steps[others] >= 0], others[steps[others] < 0]
    own = handed[handed.searchsorted(inner)]
    places = ends[~steps[own]] - (own - inner)
    if (places < 0).any() or (rows[places] != steps[inner]).any():
        return None
    is_inside, is_first = steps[inner - 1] >= 0, np.ones(len(rows), bool)
    inner, places = inner[is_inside], places[is_inside]
    is_first[places] = False
    starts = np.flatnonzero(is_first)
    kept, shares = softmax._shares.take(joins, 1)
    left = np.multiply.reduceat(kept, starts)  # the share of the rows before each block
    masses = slopes_of(sums)[rows]
    totals = np.add.reduceat(masses, starts)
    # A blend of its two sets leaves those rows blends[0] times their share.
    blocks, extra = starts[1:].searchsorted(ends[sets[0]]), blends[0] - 1
    totals += np.bincount(blocks, loads * extra * (1 - blends[0] * left[blocks]), len(starts))
    kept[places], shares[places] = softmax._shares.take(inner, 1)
    kept[starts], shares[starts], masses[starts] = left, 1 - left, totals
    return Contrasts(rows, np.append(starts, len(rows)), shares, np.fmax(masses * kept, 0.0))


class RoughContrasts(RoughDenseColumns):
    """Sweeps the contrasts of the columns that it is given."""

    _largest = 16000.0  # That leaves room for the difference of two entries.

    def __init__(self, n: int, contrasts: Contrasts) -> None:
        super().__init__(n, 1)
        self._given = self._Z
        self.contrast(contrasts)

    def contrast(self, contrasts: Contrasts) -> None:
        """Set the Hessian, in place of `weigh`."""
        weights = np.zeros(self._n)
        weights[: len(contrasts.rows)] = contrasts.weights
        self.weigh(weights)
        self._contrasts, self._is_stale = contrasts, True

    def solve(
        self, start: Floats, x0: Floats, gradient: Floats, lam: float, *, tol: float
    ) -> Floats | None:
        if self._is_stale:
            given, scales = self._given
            if len(entries := self._Z[0]) < len(given):
                (entries := empty(*given.shape, kind=np.int16)).fill(0)
            _contrast_coarsely(given[: self._count], *self._contrasts[:3], entries)
            self._Z, self._is_stale = (entries, scales), False
        return super().solve(start, x0, gradient, lam, tol=tol)

    def _store(self, columns: Any, scale: Floats) -> None:
        kept, self._Z = self._Z, self._given
        super()._store(columns, scale)
        self._given, self._Z, self._is_stale = self._Z, kept, True


@subroutine
def _entries(Z: Any, columns: Any, row: int) -> Any:
    (j, k, m, n), i, single = columns, uint64(row), np.float32
    return single(Z[j, i]), single(Z[k, i]), single(Z[m, i]), single(Z[n, i])


@subroutine
def _join(means: Any, entries: Any, share: float, out: Any, columns: Any, i: int) -> Any:
    """Write the contrasts of four entries with their running means, and return the new means."""
    (a, b, c, d), (j, k, m, n), weight = means, columns, np.float32(share)
    p, q, r, s = entries[0] - a, entries[1] - b, entries[2] - c, entries[3] - d
    out[j, i], out[k, i], out[m, i], out[n, i] = p, q, r, s
    return a + weight * p, b + weight * q, c + weight * r, d + weight * s


def _contrasts(Z: _Rows, rows: Idx, starts: Idx, shares: Vec, out: _Rows) -> None:
    last, zero = len(Z) - 1, np.float32(0)
    for j in range(0, len(Z), 4):  # Each mean waits for the one before, so four go abreast.
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        columns, means = (uint64(j), uint64(k), uint64(m), uint64(n)), (zero, zero, zero, zero)
        for block in range(uint64(len(starts) - 1)):
            first = uint64(starts[block])
            own = _entries(Z, columns, rows[first])
            for i in range(first + uint64(1), uint64(starts[block + uint64(1)])):
                own = _join(own, _entries(Z, columns, rows[i]), shares[i], out, columns, i)
            means = _join(means, own, shares[first], out, columns, first)


_contrast, _contrast_coarsely = kernel(_contrasts, 0), kernel(_contrasts, 1)
