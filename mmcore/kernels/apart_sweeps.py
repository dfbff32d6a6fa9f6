"""The kernels of `rough_apart`: coordinate descent on one output after another.

E holds Z·(x − x₀), with a row for each output. In an output's *turn*, only its own row r of W·E is
kept up to date, so a step costs the same however many outputs there are.

Each row's block of W is diag(D) − UUᵀ, where U may be empty; or else D has all K·K of its entries.
Its diagonal is also given, as `own`. Z is `dense`, as in `rough_products` but with a scale for each
column, or `sparse`, as in `rough_entries` but with no flags; the other is None.
"""

import math
from typing import Annotated, Any

import numpy as np
from numba import types

from mmcore.kernels import rough_entries, rough_products
from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    SingleMat,
    SingleVec,
    Vec,
    VecOut,
    gap,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.mixer import mix
from mmcore.kernels.rough_forms import SPARSE, Dense
from mmcore.kernels.rough_groups import TAKEN
from mmcore.kernels.rough_steps import shrunk
from mmcore.kernels.rough_sweeps import FIRST_WHOLE, WHOLE_EVERY

_SPARSE = types.Tuple((types.float32[::1], types.uint32[::1], types.int64[::1]))
Sparse = Annotated[Any, types.none, _SPARSE]

# What is `known` of a coordinate: its curvature, which is NaN until it is needed; its column's
# weighted sum; and the violation that it last met.
CURVATURE, _SUM, _MET, FIELDS = range(4)
# The rows of `work`: r, that at the start of the turn, and Σ U·E over the outputs.
_NOW, _BEFORE, _SHARED, ROWS = range(4)


@subroutine
def _add(dense: Any, sparse: Any, column: int, step: float, w: Any, r: Any) -> None:
    if dense is not None:
        rough_products.add_and_dot(dense, column, step, w, r, column)
    if sparse is not None:
        rough_entries.add_one(sparse, column, np.float32(step), w, r)


@subroutine
def _add_and_dot(
    dense: Any, sparse: Any, last: int, step: float, w: Any, r: Any, column: int
) -> float:
    """Add w times a step along the `last` column to r, and return r's product with another."""
    total = 0.0
    if dense is not None:
        total += rough_products.add_and_dot(dense, last, step, w, r, column)
    if sparse is not None:
        rough_entries.add_one(sparse, last, np.float32(step), w, r)
        total += rough_entries.dot_one(sparse, column, r)
    return total


@subroutine
def _moments(dense: Any, sparse: Any, column: int, w: Any) -> tuple[float, float]:
    """Return the weighted sums of a column's entries, and of their squares."""
    total = square = 0.0
    if dense is not None:
        total, square = rough_products.moments(dense, column, w)
    if sparse is not None:
        total += rough_entries.dot_one(sparse, column, w)
        square += rough_entries.square_one(sparse, column, w)
    return total, square


@subroutine
def _begin_turn(k: int, D: Any, U: Any, E: Any, work: Any) -> float:
    """Work out r, and return its sum."""
    K, n, total = len(E), uint64(E.shape[1]), np.float32(0)
    if len(U):
        for i in range(n):
            work[_NOW, i] = D[k, i] * E[k, i] - U[k, i] * work[_SHARED, i]
    else:
        work[_NOW] = 0.0
        for m in range(K) if len(D) > K else range(k, k + 1):
            row = k * K + m if len(D) > K else k
            for i in range(n):
                work[_NOW, i] += D[row, i] * E[m, i]
    for i in range(n):
        work[_BEFORE, i], total = work[_NOW, i], total + work[_NOW, i]
    return np.float64(total)


@subroutine
def _end_turn(k: int, shift: float, own: Any, U: Any, E: Any, work: Any) -> None:
    """Recover the change in E from that in r. Where a weight is 0, E acts on nothing."""
    n, more, least = uint64(E.shape[1]), np.float32(shift), np.float32(1e-30)
    for i in range(n):
        work[_NOW, i] = gap(work[_NOW, i], work[_BEFORE, i]) / (own[k, i] + least) + more
        E[k, i] += work[_NOW, i]
    for i in range(n if len(U) else uint64(0)):
        work[_SHARED, i] += U[k, i] * work[_NOW, i]


@subroutine
def _turn(
    dense: Any, sparse: Any, w: Any, r: Any, coordinates: Ints, sources: Ints, penalty: Any,
    origin: Floats, known: Floats, x: Floats, fall: float, give: float, is_whole: bool,
) -> tuple[float, float]:  # fmt: skip
    """Step on some coordinates, as if their intercept were always at its best.

    That is at a `fall` from where it stands, and its curvature is 1/`give`. Return the worst
    violation met, and the new fall. Unless the turn `is_whole`, it passes over the still ones.
    """
    (ends, levels, bends, ridge, box), worst, last, step = penalty, 0.0, 0 * len(x), 0.0
    for place in range(uint64(len(coordinates))):
        j = uint64(coordinates[place])
        if not is_whole and known[j, _MET] == 0:
            continue
        column, old = sources[j], x[j]
        if math.isnan(known[j, CURVATURE]):
            total, square = _moments(dense, sparse, column, w)
            known[j, _SUM], known[j, CURVATURE] = total, square - TAKEN * give * total**2 + 1e-300
        pull = known[j, CURVATURE] * old + known[j, _SUM] * fall - origin[j]
        pull -= _add_and_dot(dense, sparse, last, step, w, r, column)
        bound = known[j, CURVATURE] + ridge[j]
        new = math.copysign(shrunk(j, ends, levels, bends, abs(pull), bound), pull)
        x[j] = new = min(max(new, box[0, j]), box[1, j]) if len(box) else new
        last, step = column, new - old
        known[j, _MET] = met = abs(step) * bound if abs(pull) + bound < math.inf else math.inf
        worst, fall = max(worst, met), fall + give * known[j, _SUM] * step
    _add(dense, sparse, last, step, w, r)
    return worst, fall


def _push(
    dense: Dense, sparse: Sparse, order: Idx, turns: Idx, sources: Idx, d: Vec, ones: SingleVec,
    E: SingleMat,
) -> None:  # fmt: skip
    for k in range(len(E)):
        for j in order[turns[k] : turns[k + 1]]:
            if d[j] != 0:
                _add(dense, sparse, sources[j], d[j], ones, E[k])


def _relax(
    dense: Dense, sparse: Sparse, order: Idx, turns: Idx, sources: Idx,
    D: SingleMat, U: SingleMat, own: SingleMat, gives: Vec,
    ends: Mat, levels: Mat, bends: Mat, ridge: Vec, box: Mat, origin: Vec, known: MatOut,
    x: VecOut, E: SingleMat, work: SingleMat, tol: float, most: int, flat: SingleVec, lag: VecOut,
    x_images: MatOut, row_images: SingleMat, lag_images: MatOut, before: VecOut, steps: MatOut,
    small: MatOut,
) -> int:  # fmt: skip
    """Sweep and mix until the violations seem below `tol`. Return how often, or 0 past `most`.

    Output k's coordinates are order[turns[k]:turns[k + 1]], and x[k] is its intercept if that has
    any give. `flat` is a view of E, and `lag` is empty.
    """
    worst, least, count = math.inf, math.inf, 0 * most
    for done in range(most):
        is_whole, worst = done < FIRST_WHOLE or done % WHOLE_EVERY == 0 or not worst > tol, 0.0
        work[_SHARED] = 0.0
        for k in range(len(U)):
            for i in range(uint64(E.shape[1])):
                work[_SHARED, i] += U[k, i] * E[k, i]
        for k in range(len(E)):
            total = _begin_turn(k, D, U, E, work)
            slope = origin[k] + total if gives[k] else 0.0
            met, fall = _turn(
                dense, sparse, own[k], work[_NOW], order[turns[k] : turns[k + 1]], sources,
                (ends, levels, bends, ridge, box), origin, known, x, gives[k] * slope, gives[k],
                is_whole,
            )  # fmt: skip
            _end_turn(k, -fall, own, U, E, work)
            if gives[k]:
                x[k] -= fall
            worst = max(worst, met, abs(slope)) if math.isfinite(fall) else math.inf
        if is_whole and not worst > tol:
            return done + 1
        if worst == math.inf:
            break
        if worst > 2 * least:  # Mixing has no safeguard, so it starts afresh after any harm.
            count, least = 0 * most, worst
        mix(count, x, flat, lag, x_images, row_images, lag_images, before, steps, small)
        count, least = count + 1, min(least, worst)
    return 0


PUSH = {variant: kernel(_push, variant) for variant in (0, SPARSE)}
RELAX = {variant: kernel(_relax, variant) for variant in (0, SPARSE)}
