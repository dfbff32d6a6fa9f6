"""A loss on risk sets as data, so that a kernel can find its gradient near a known point."""

from typing import Any, NamedTuple

import numpy as np

from mmcore.kernels._jit import Floats, Ints, subroutine, uint64
from mmcore.kernels.risk_sets import Softmax, add_spread

# No score is followed further than this.
_FURTHEST = 8.0


class LogSums(NamedTuple):
    """The function d ↦ Σ_t loads[t]·log Σ_k weights[k, t]·(P·exp(d))[sets[k, t]], for P a softmax.

    Each term is the mean of exp(d) over a blend of sets, whose weights sum to 1.
    """

    softmax: Softmax
    loads: Floats
    sets: Ints
    weights: Floats


def slopes_of(sums: LogSums) -> Floats:
    """Return the gradient at 0."""
    softmax, loads, sets, weights = sums
    count = len(softmax.log_totals)
    if sets.shape != weights.shape or sets.max(initial=-1) >= count:
        raise ValueError(f"LogSums needs a weight for each of its sets, which are below {count}")
    totals = np.bincount(sets.ravel(), (weights * loads).ravel(), count)
    return softmax.spread(totals.astype(float, copy=False))


def within_rows(chances: Floats, weights: Floats) -> LogSums:
    """Return the sums whose sets are the K outputs of each row, given their softmax."""
    n, K = chances.shape
    steps, shares = np.empty((n, K + 1), np.int64), np.ones((2, n, K + 1))
    steps[:, :K], steps[:, K] = np.arange(n * K).reshape(n, K), ~np.arange(n)
    totals = chances @ np.tri(K).T + 1e-300
    shares[1, :, :K] = chances / totals
    shares[0, :, 0], shares[0, :, 1:K] = 0.0, totals[:, :-1] / totals[:, 1:]
    softmax = Softmax(steps.ravel(), shares.reshape(2, -1), np.zeros(n), n * K)
    return LogSums(softmax, weights, np.arange(n)[None], np.ones((1, n)))


def as_arrays(sums: LogSums) -> tuple[Any, ...]:
    """Return what `change_of_slopes` takes."""
    softmax, loads, sets, weights = sums
    count, n = len(softmax.log_totals), softmax._n_rows
    work = np.zeros((5, max(n, count)))
    work[0, :n] = slopes_of(sums)
    terms = np.concatenate([weights, loads[None]], dtype=float)
    return (
        softmax._steps,
        softmax._shares,
        np.ascontiguousarray(sets, np.int64).ravel(),
        terms,
        work,
    )


NO_ARRAYS = (np.empty(0, np.int64), np.empty((0, 0))) * 2 + (np.empty((0, 0)),)


@subroutine
def change_of_slopes(
    steps: Ints, shares: Floats, sets: Ints, terms: Floats, work: Floats, d: Any
) -> bool:
    """Replace d by how the gradient there differs from that at 0, unless d is too large."""
    before, odds, means, loads, after = work[0], work[1], work[2], work[3], work[4]
    n, far, mean = uint64(min(len(d), len(odds))), 0, 0.0
    for i in range(n):
        u = float(d[i]) / 16
        e = 1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u / 720)))))
        e *= e
        e *= e
        e *= e
        odds[i], far = e * e, far + (not abs(d[i]) < _FURTHEST)
    for i in range(uint64(len(means))):
        means[i] = loads[i] = after[i] = 0.0
    for k in range(uint64(len(steps))):
        if steps[k] >= 0:
            mean = shares[0, k] * mean + shares[1, k] * odds[uint64(steps[k])]
        else:
            means[uint64(~steps[k])] += shares[1, k] * mean
    blended, count = len(terms) - 1, terms.shape[1]
    for t in range(count):
        mean = 0.0
        for k in range(blended):
            mean += terms[k, t] * means[uint64(sets[uint64(k * count + t)])]
        load = terms[blended, t] / mean
        for k in range(blended):
            loads[uint64(sets[uint64(k * count + t)])] += terms[k, t] * load
    add_spread(steps, shares, loads, after)
    for i in range(n):
        d[i] = odds[i] * after[i] - before[i]
    return far == 0
