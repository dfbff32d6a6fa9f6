"""How coordinates leave and enter the Cholesky factor of `faces`.

An entrant's column costs a pass over the factor. Where that is large, the next few entrants share
one, and their columns wait in a *panel*.
"""

import math

from mmcore.kernels._jit import Floats, Ints, subroutine, uint64
from mmcore.kernels.triangles import forward_many


@subroutine
def remove(R: Floats, order: Ints, k: int, place: int, v: Floats) -> None:
    """Take a column out of the factor, and restore its triangle."""
    one, end = uint64(1), uint64(k - 1)
    for i in range(place):
        for c in range(uint64(place), end):
            R[i, c] = R[i, c + one]
    for c in range(uint64(place), end):
        v[c] = R[place, c + one]
    # Rotate the orphaned row v into each later row, as that moves up and left.
    for i in range(place, k - 1):
        radius = math.sqrt(R[i + 1, i + 1] * R[i + 1, i + 1] + v[i] * v[i])
        cos, sin = R[i + 1, i + 1] / radius, v[i] / radius
        for c in range(uint64(i), end):
            old = R[i + 1, c + one]
            R[i, c] = cos * old + sin * v[c]
            v[c] = cos * v[c] - sin * old
        order[i] = order[i + 1]


@subroutine
def strongest(pull: Floats, held: Floats) -> int:
    """Return the coordinate outside the factor that is pulled hardest, or −1 if none is."""
    best, force = -1, 0.0
    for j in range(len(pull)):
        if held[j] != held[j] and abs(pull[j]) > force:
            best, force = j, abs(pull[j])
    return best


@subroutine
def fill_panel(
    H: Floats, R: Floats, order: Ints, k: int, pull: Floats, held: Floats, least: float, most: int,
    panel: Floats,
) -> int:  # fmt: skip
    """Solve for the factor's part of the next few entrants' columns at once; return how many."""
    count = 0
    while count < most:
        j = strongest(pull, held)
        if j < 0 or (count > 0 and abs(pull[j]) <= least):
            break
        for i in range(uint64(k)):
            panel[uint64(count * k) + i] = H[j, uint64(order[i])]
        order[k + count], held[j], count = j, 0.0, count + 1
    for place in range(k, k + count):
        held[order[place]] = math.nan
    forward_many(R, k, panel, count)
    return count


@subroutine
def from_panel(
    H: Floats, R: Floats, order: Ints, k: int, base: int, panel: Floats, v: Floats
) -> float:
    """Do as `forward` for the next entrant, given the `panel` that was filled when k was `base`."""
    own, total = uint64((k - base) * base), v.dtype.type(0)
    for i in range(uint64(base)):
        v[i] = entry = panel[own + i]
        total += entry * entry
    for place in range(base, k):
        other, known = uint64((place - base) * base), v.dtype.type(0)
        for i in range(uint64(base)):
            known += panel[other + i] * v[i]
        for earlier in range(base, place):
            known += R[earlier, place] * v[earlier]
        v[place] = (H[order[k], order[place]] - known) / R[place, place]
        total += v[place] ** 2
    return total
