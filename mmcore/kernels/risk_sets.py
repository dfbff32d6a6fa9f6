"""Sums of exponentials over risk sets, which neither overflow nor cancel.

A row belongs to a run of consecutive sets. Nested runs need only a running sum, but others would
need rows taken out again, and that cancels. So each run is cut at an *anchor* into at most two
pieces, and the pieces on one side of one anchor, which are nested, form a *chain*. One pass along
the chains does everything: each step adds a row to the running sum, or hands the sum to a set.

Runs that all begin at the first set of their stratum, as under right censoring, make one chain, of
length n + m for m sets. Any runs at all make at most 2n + m·log₂ m steps.
"""

import numpy as np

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

# Scores that differ by less have exponentials whose ratio does not underflow.
_WIDEST = 600.0


class RiskSets:
    """`count` sets, none empty: row `rows[e]` is in every set from `first[e]` to `last[e]`."""

    def __init__(self, rows: Ints, first: Ints, last: Ints, *, count: int) -> None:
        self.count = count
        anchor = _anchors(first, last, count)
        left = first < anchor
        # Chain 2a holds the pieces that run up from anchor a, and chain 2a + 1 those that run down.
        chain = np.concatenate([2 * anchor, 2 * anchor[left] + 1])
        length = np.concatenate([last - anchor + 1, (anchor - first)[left]])
        reach = np.zeros(2 * count, np.int64)
        np.maximum.at(reach, chain, length)
        owner = np.repeat(np.arange(2 * count), reach)
        ends = np.cumsum(reach)
        distance = ends[owner] - np.arange(len(owner))  # from the anchor, falling to 1
        sets = owner // 2 + np.where(owner % 2, -distance, distance - 1)
        # A piece is added just before the farthest set that it covers.
        order = np.argsort(
            np.concatenate([ends[chain] - length, np.arange(len(sets))]), kind="stable"
        )
        self._steps = np.concatenate([rows, rows[left], ~sets])[order]
        chains = np.concatenate([chain, owner])[order]
        self._starts = np.flatnonzero(np.diff(chains, prepend=-1, append=-1))

    def weigh(self, scores: Floats) -> "Softmax":
        """Return the distribution within each set that is proportional to exp(scores)."""
        shares, (tops, totals) = np.empty((2, len(self._steps))), np.zeros((2, self.count))
        top, least = np.maximum.reduce(scores), np.minimum.reduce(scores)
        # Where one shift suits all the sets, NumPy's exponential is the quicker.
        odds = np.exp(scores - top) if top - least < _WIDEST else scores[:0]
        _weigh(self._steps, self._starts, scores, odds, top, shares, tops, totals)
        return Softmax(self._steps, shares, tops + np.log(totals), len(scores))


class Softmax:
    """P, the sets × rows matrix of each row's probability within each set, without forming it."""

    def __init__(self, steps: Ints, shares: Floats, log_totals: Floats, n_rows: int) -> None:
        self._steps, self._shares, self._n_rows = steps, shares, n_rows
        self.log_totals = log_totals
        """log Σ exp(scores) over each set."""

    def means(self, V: Floats) -> Floats:
        """Return P·V, for V with a row for each row."""
        out = np.zeros((len(self.log_totals), V.shape[1]))
        _means(self._steps, self._shares, np.ascontiguousarray(V), np.zeros(V.shape[1]), out)
        return out

    def spread(self, U: Floats) -> Floats:
        """Return Pᵀ·U, for U a vector or a matrix with a row for each set."""
        out = np.zeros((self._n_rows, *U.shape[1:]))
        if U.ndim == 1:
            _spread_vector(self._steps, self._shares, np.ascontiguousarray(U), out)
        else:
            _spread(self._steps, self._shares, np.ascontiguousarray(U), np.zeros(U.shape[1]), out)
        return out


def _anchors(first: Ints, last: Ints, count: int) -> Ints:
    """Return where to cut each run: its start if no run crosses that, else its roundest index."""
    crossing = np.cumsum(
        np.bincount(first + 1, minlength=count + 1) - np.bincount(last + 1, minlength=count + 1)
    )
    level = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
    return np.where(crossing[first] == 0, first, last >> level << level)


@kernel
def _weigh(
    steps: Idx, starts: Idx, scores: Vec, odds: Vec, shift: float,
    shares: MatOut, top: VecOut, total: VecOut,
) -> None:  # fmt: skip
    """Find each step's part in a running weighted mean. Sums are held as exp(peak)·mass.

    Adding a row makes the mean shares[0]·mean + shares[1]·row. A set takes shares[1]·mean.
    Any `odds` are exp(scores − shift).
    """
    for chain in range(len(starts) - 1):
        peak, mass = shift if len(odds) else -np.inf, 0.0
        for k in range(uint64(starts[chain]), uint64(starts[chain + 1])):
            if steps[k] >= 0:
                score, new = scores[uint64(steps[k])], 1.0
                if len(odds):
                    new = odds[uint64(steps[k])]
                elif score > peak:
                    peak, mass = score, mass * np.exp(peak - score)
                else:
                    new = np.exp(score - peak)
                shares[0, k], shares[1, k] = mass / (mass + new), new / (mass + new)
                mass += new
            else:
                s = uint64(~steps[k])
                shares[0, k], shares[1, k] = peak, mass
                if total[s] == 0:
                    top[s], total[s] = peak, mass
                elif peak > top[s]:
                    top[s], total[s] = peak, mass + total[s] * np.exp(top[s] - peak)
                else:
                    total[s] += mass * np.exp(peak - top[s])
    for k in range(uint64(len(steps))):
        if steps[k] < 0:
            s = uint64(~steps[k])
            shares[1, k] /= total[s]
            if shares[0, k] != top[s]:
                shares[1, k] *= np.exp(shares[0, k] - top[s])


@kernel
def _means(steps: Idx, shares: Mat, V: Mat, mean: VecOut, out: MatOut) -> None:
    for k in range(len(steps)):
        keep, share = shares[0, k], shares[1, k]
        if steps[k] >= 0:
            row = V[steps[k]]
            for c in range(len(mean)):
                mean[c] = keep * mean[c] + share * row[c]
        else:
            target = out[~steps[k]]
            for c in range(len(mean)):
                target[c] += share * mean[c]


@kernel
def _spread(steps: Idx, shares: Mat, U: Mat, load: VecOut, out: MatOut) -> None:
    for k in range(len(steps) - 1, -1, -1):
        keep, share = shares[0, k], shares[1, k]
        if steps[k] >= 0:
            target = out[steps[k]]
            for c in range(len(load)):
                target[c] += share * load[c]
                load[c] *= keep
        else:
            source = U[~steps[k]]
            for c in range(len(load)):
                load[c] += share * source[c]


@subroutine
def add_spread(steps: Ints, shares: Floats, u: Floats, out: Floats) -> None:
    load = 0.0
    for place in range(len(steps) - 1, -1, -1):
        k = uint64(place)
        if steps[k] >= 0:
            out[uint64(steps[k])] += shares[1, k] * load
            load *= shares[0, k]
        else:
            load += shares[1, k] * u[uint64(~steps[k])]


@kernel
def _spread_vector(steps: Idx, shares: Mat, u: Vec, out: VecOut) -> None:
    add_spread(steps, shares, u, out)
