"""Picks out the entries whose bounds do not clear their limits."""

import numpy as np

from mmcore.kernels._jit import Floats, Idx, IdxOut, Ints, Vec, kernel, uint64


def uncleared(
    which: Ints, ends: tuple[Floats, Floats], share: float, lengths: Floats, reach: float,
    limits: Floats,
) -> Ints:  # fmt: skip
    """Return those of `which` where share·max(ends) + reach·lengths is above `limits`, or NaN."""
    out = np.empty(len(which), np.int64)
    return out[: _sift(which, *ends, share, lengths, reach, limits, out)]


@kernel
def _sift(
    which: Idx, left: Vec, right: Vec, share: float, lengths: Vec, reach: float, limits: Vec,
    out: IdxOut,
) -> int:  # fmt: skip
    count = 0
    for place in range(len(which)):
        j = uint64(which[place])
        room = limits[j] - reach * lengths[j]
        out[uint64(count)] = which[place]
        count += 1 - ((share * left[j] <= room) & (share * right[j] <= room))
    return count
