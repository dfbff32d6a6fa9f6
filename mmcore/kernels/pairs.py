"""Sums over all pairs of rows, in one sweep after a sort."""

from typing import NamedTuple

import numpy as np

from mmcore.kernels._jit import Floats, Idx, IdxOut, Ints, MatOut, Vec, VecOut, kernel


class HingeSums(NamedTuple):
    """For each i: Σ_k w_k·ρ(e_k − e_i), the same of ρ′, and the k from `left` to before `right`
    that lie where ρ is curved."""

    value: Floats
    slope: Floats
    left: Ints
    right: Ints


def hinge_sums(e: Floats, weights: Floats, groups: Ints, *, low: float, high: float) -> HingeSums:
    """Sum a rounded hinge ρ, whose slope climbs evenly from 0 at `low` to 1 at `high` > `low`.

    Rows must be sorted by `groups` and then by `e`. Whatever its e, a row of an earlier group
    counts as lying on the flat arm, and one of a later group on the rising arm.
    """
    out = HingeSums(*np.empty((2, len(e))), *np.empty((2, len(e)), np.int64))
    _windows(e, groups, low, high, out.left, out.right)
    _hinge_sums(e, weights, low, high, out.left, out.right, out.value, out.slope)
    return out


@kernel
def _windows(e: Vec, groups: Idx, low: float, high: float, left: IdxOut, right: IdxOut) -> None:
    a = b = 0
    for i in range(len(e)):
        own = groups[i]
        while a < len(e) and (groups[a] < own or (groups[a] == own and e[a] - e[i] <= low)):
            a += 1
        while b < len(e) and (groups[b] < own or (groups[b] == own and e[b] - e[i] < high)):
            b += 1
        left[i], right[i] = a, b


@kernel
def _hinge_sums(
    e: Vec, w: Vec, low: float, high: float, left: Idx, right: Idx, value: VecOut, slope: VecOut
) -> None:
    # The rising arm, by sums from the far end.
    k, mass, moment = len(e), 0.0, 0.0
    for i in range(len(e) - 1, -1, -1):
        while k > right[i]:
            k -= 1
            mass, moment = mass + w[k], moment + w[k] * e[k]
        value[i], slope[i] = moment - mass * (e[i] + (low + high) / 2), mass
    # The curve, by a sliding window. Its sums are about a nearby origin, and begin afresh whenever
    # it has turned over, so that they stay accurate however narrow it is.
    a = b = turnover = 0
    origin = s0 = s1 = s2 = 0.0
    for i in range(len(e)):
        if left[i] >= turnover:
            a = b = left[i]
            turnover, origin, s0, s1, s2 = right[i], e[i], 0.0, 0.0, 0.0
        while a < left[i] or b < right[i]:
            if b < right[i]:
                k, weight, b = b, w[b], b + 1
            else:
                k, weight, a = a, -w[a], a + 1
            gap = e[k] - origin
            s0, s1, s2 = s0 + weight, s1 + weight * gap, s2 + weight * gap * gap
        shift = e[i] - origin
        edge = low if shift == 0 else shift + low
        value[i] += (s2 - 2 * edge * s1 + edge * edge * s0) / (2 * (high - low))
        slope[i] += (s1 - edge * s0) / (high - low)


def concordant_pairs(
    start: Floats, stop: Floats, event: Floats, risk: Floats, weights: Floats
) -> tuple[float, float, float]:
    """Return the weight of pairs in which the row that fails has the higher, equal or lower risk.

    Its partner must be at risk on (start, stop] at that time, and must not fail at that time too.
    """
    levels, ranks = np.unique(risk, return_inverse=True)
    by_stop, by_start = np.lexsort((event, -stop)), np.argsort(-start)
    counts = np.zeros((2, len(levels) + 1))
    return _concordant_pairs(start, stop, event, weights, ranks + 1, by_stop, by_start, counts)


@kernel
def _concordant_pairs(
    start: Vec,
    stop: Vec,
    event: Vec,
    w: Vec,
    ranks: Idx,
    by_stop: Idx,
    by_start: Idx,
    counts: MatOut,
) -> tuple[float, float, float]:
    tree, at_rank = counts[0], counts[1]  # of the risk set, in Fenwick's tree and plainly
    higher = equal = pairs = at_risk = 0.0
    entered = gone = 0
    for i in by_stop:
        while event[i]:
            k = by_stop[entered]
            if stop[k] > stop[i] or not event[k]:
                weight, entered = w[k], entered + 1
            elif start[by_start[gone]] >= stop[i]:
                k = by_start[gone]
                weight, gone = -w[k], gone + 1
            else:
                break
            node = ranks[k]
            at_risk, at_rank[node] = at_risk + weight, at_rank[node] + weight
            while node < len(tree):
                tree[node] += weight
                node += node & -node
        if event[i]:
            node = ranks[i] - 1
            while node > 0:
                higher += w[i] * tree[node]
                node -= node & -node
            equal, pairs = equal + w[i] * at_rank[ranks[i]], pairs + w[i] * at_risk
    return higher, equal, pairs - higher - equal
