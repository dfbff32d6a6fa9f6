"""The Hessian of `LogSums` for the sweeps of `lane_sweeps`, with a softmax of its own in each lane.

It is a diagonal W, less a square for each term: that of the mean of Z·d over the term's sets. So
the quadratic is the least, over a level for each term, of a weighted sum of squares. Sweeps hold
those levels still, and so need only W. Between sweeps, two passes along the sets renew them all.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numba import types

from mmcore.kernels._jit import SingleMat, empty, kernel, subroutine
from mmcore.kernels._lanes import column_loader, loader, plus, store, times, zeros
from mmcore.kernels.lane_mixer import LANES
from mmcore.kernels.log_sums import LogSums, slopes_of

_ARRAYS = [types.int64[::1], types.int64[:, ::1], *[types.float32[:, ::1]] * 6]
Pools = Annotated[Any, types.none, types.Tuple(_ARRAYS)]
"""What `pools_of` makes, in a kernel's variant 1. In variant 0 the Hessian is diagonal."""

# A row with less curvature than this counts for nothing in any mean.
_SLIGHT = 1e-30
_load, _across = loader(LANES), column_loader(LANES)


def are_alike(lanes: Sequence[LogSums | None], n: int) -> bool:
    """Say whether each lane has sums, and all are over the same sets of n rows."""
    first = lanes[0]
    return first is not None and all(
        each is not None
        and each.softmax._n_rows == n
        and np.array_equal(each.softmax._steps, first.softmax._steps)
        and np.array_equal(each.sets, first.sets)
        for each in lanes
    )


def pools_of(lanes: Sequence[LogSums]) -> tuple[Any, Pools]:
    """Return a row of W for each of some sums that `are_alike`, and the rest of the Hessians."""
    softmax, _, sets, _ = lanes[0]
    W = np.array([*map(slopes_of, lanes)], np.float32).clip(0.0)
    inverses = np.divide(1, W, out=np.zeros_like(W), where=W > _SLIGHT)
    shares = np.array([each.softmax._shares for each in lanes], np.float32)
    terms = np.array([[*each.weights, each.loads] for each in lanes], np.float32)
    room = (empty(size, LANES) for size in (*[len(softmax.log_totals)] * 2, softmax._n_rows))
    given = map(_in_lanes, (shares, terms, inverses))
    return W, (softmax._steps, np.array(sets, np.int64, order="C"), *given, *room)


def _in_lanes(arrays: Any) -> Any:
    _interleave(arrays.reshape(len(arrays), -1), out := empty(arrays[0].size, LANES))
    return out


@kernel
def _interleave(rows: SingleMat, out: SingleMat) -> None:
    for i in range(len(out)):
        store(out, i * LANES, _across(rows, i))


@subroutine
def _get(array: Any, row: int) -> Any:
    return _load(array, row * LANES)


@subroutine
def _add(array: Any, row: int, factor: Any, lanes: Any) -> None:
    store(array, row * LANES, plus(_get(array, row), factor, lanes))


@subroutine
def hold_levels(pools: Any, rows: Any) -> None:
    """Turn the W·Z·d in `rows` into H·Z·d. The difference is `held` until it is released."""
    steps, sets, shares, terms, inverses, means, loads, held = pools
    length, (blended, count), nothing = len(steps), sets.shape, zeros(_get(rows, 0))
    for s in range(len(means)):
        store(means, s * LANES, nothing)
        store(loads, s * LANES, nothing)
    for i in range(len(held)):
        store(held, i * LANES, times(_get(inverses, i), _get(rows, 2 * i)))
    mean = nothing
    for k in range(length):
        if steps[k] >= 0:
            own = times(_get(shares, length + k), _get(held, steps[k]))
            mean = plus(own, _get(shares, k), mean)
        else:
            _add(means, ~steps[k], _get(shares, length + k), mean)
    for t in range(count):
        mean = nothing
        for k in range(blended):
            mean = plus(mean, _get(terms, k * count + t), _get(means, sets[k, t]))
        mean = times(_get(terms, blended * count + t), mean)
        for k in range(blended):
            _add(loads, sets[k, t], _get(terms, k * count + t), mean)
    for i in range(len(held)):
        store(held, i * LANES, nothing)
    load = nothing
    for k in range(length - 1, -1, -1):
        if steps[k] >= 0:
            _add(held, steps[k], _get(shares, length + k), load)
            load = times(_get(shares, k), load)
        else:
            load = plus(load, _get(shares, length + k), _get(loads, ~steps[k]))
    for i in range(len(held)):
        _add(rows, 2 * i, -1.0, _get(held, i))


@subroutine
def release_levels(pools: Any, rows: Any) -> None:
    held = pools[7]
    for i in range(len(held)):
        _add(rows, 2 * i, 1.0, _get(held, i))
