"""How coordinates leave and enter the Cholesky factor of `faces`.

An entrant's column costs a pass over the factor. Where that is large, the next few entrants share
one, and their columns wait in a *panel*.
"""

import math

from mmcore.kernels._jit import Floats, Ints, subroutine, uint64
from mmcore.kernels._lanes import loader, plus, store, zeros
from mmcore.kernels.triangles import PANEL, forward_panel, side_of

_load = loader(PANEL)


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
    H: Floats, R: Floats, order: Ints, k: int, pull: Floats, held: Floats, least: float,
    panel: Floats,
) -> int:  # fmt: skip
    """Solve for the factor's part of the next few entrants' columns at once; return how many.

    Entrant e has entry i at panel[i·PANEL + e]. Row k + e of the panel holds its products with
    them all.
    """
    count = 0
    while count < PANEL:
        j = strongest(pull, held)
        if j < 0 or (count > 0 and abs(pull[j]) <= least):
            break
        order[k + count], held[j], count = j, 0.0, count + 1
    for e in range(PANEL):
        j = order[k + min(e, count - 1)]
        held[j], side = math.nan, uint64(side_of(panel, e))
        for i in range(uint64(k)):
            panel[side + i] = H[j, uint64(order[i])]
    forward_panel(R, k, panel)
    for e in range(count):
        products = zeros(_load(panel, 0))
        for i in range(k):
            products = plus(products, panel[uint64(i * PANEL + e)], _load(panel, i * PANEL))
        store(panel, (k + e) * PANEL, products)
    return count


@subroutine
def from_panel(
    H: Floats, R: Floats, order: Ints, k: int, base: int, panel: Floats, v: Floats
) -> float:
    """Do as `forward` for the next entrant, given the `panel` that was filled when k was `base`."""
    for i in range(base):
        v[i] = panel[uint64(i * PANEL + k - base)]
    total = panel[k * PANEL + k - base]
    for place in range(base, k):
        known = panel[k * PANEL + place - base]
        for earlier in range(base, place):
            known += R[earlier, place] * v[earlier]
        v[place] = (H[order[k], order[place]] - known) / R[place, place]
        total += v[place] ** 2
    return total
