"""Lams that nobody asked for, but by way of which a follower reaches the others sooner."""

import math

import numpy as np

from mmcore.contracts import Indices, Vector

# A lam below the first share of the last is reached in steps of at least the second.
_NARROWEST, _STEP = 0.8, 0.85


def with_waypoints(last: float, lams: Vector, widest: float) -> tuple[Vector, Indices]:
    """Return some falling lams with any others on the way from the `last`, and their own places.

    A lam that is below the share `widest` of the one before it gets none.
    """
    shares = lams / np.append(last, lams[:-1])
    is_far = (shares >= widest) & (shares < _NARROWEST)
    if not is_far.any():
        return lams, np.arange(len(lams))
    counts = np.ceil(np.log(shares, where=is_far, out=0 * lams) / math.log(_STEP)).clip(1)
    counts = counts.astype(np.int64)
    places = counts.cumsum() - 1
    still_to_go = places.repeat(counts) - np.arange(counts.sum())
    return lams.repeat(counts) / (shares ** (1 / counts)).repeat(counts) ** still_to_go, places
