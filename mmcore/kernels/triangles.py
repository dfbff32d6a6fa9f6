"""Solves with an upper triangular factor R, stored by rows."""

from mmcore.kernels._jit import Floats, subroutine, uint64
from mmcore.kernels._lanes import BYTES, loader, part_loader, plus, store, times, zeros

# So many vectors share one pass over R.
PANEL = 8
# So many of their unknowns are found, and then taken out of the rest together.
_BLOCK, _LANES = 16, BYTES // 4
_load, _part = loader(PANEL), part_loader(_LANES)


@subroutine
def forward(R: Floats, k: int, v: Floats) -> float:
    """Overwrite v with R⁻ᵀv, and return its squared norm."""
    total = 0.0
    for i in range(k):
        if v[i] != 0:
            v[i] = entry = v[i] / R[i, i]
            total += entry * entry
            for c in range(uint64(i + 1), uint64(k)):
                v[c] -= entry * R[i, c]
    return total


@subroutine
def backward(R: Floats, k: int, v: Floats) -> None:
    """Overwrite v with R⁻¹v."""
    for i in range(k - 1, -1, -1):
        known = 0.0
        for c in range(uint64(i + 1), uint64(k)):
            known += R[i, c] * v[c]
        v[i] = (v[i] - known) / R[i, i]


@subroutine
def forward_by_fours(R: Floats, k: int, v: Floats) -> None:
    """`forward`, with more of R in flight at a time."""
    first = 0
    while first < k and v[first] == 0:
        first += 1
    for i in range(first, k, 4):
        for row in range(i, min(i + 4, k)):
            v[row] /= R[row, row]
            for later in range(row + 1, min(i + 4, k)):
                v[later] -= v[row] * R[row, later]
        if i + 4 < k:
            p, q, r, s = v[i], v[i + 1], v[i + 2], v[i + 3]
            for c in range(uint64(i + 4), uint64(k)):
                v[c] -= p * R[i, c] + q * R[i + 1, c] + r * R[i + 2, c] + s * R[i + 3, c]


def panel_size(count: int) -> int:
    """Return the entries of a panel for up to so many unknowns."""
    return 2 * PANEL * (-(-(count + PANEL) // _BLOCK) * _BLOCK)


@subroutine
def side_of(panel: Floats, e: int) -> int:
    """Return where a right-hand side starts, in the second half of a panel."""
    return (PANEL + e) * (len(panel) // (2 * PANEL))


@subroutine
def _eliminate(R: Floats, top: int, c: int, left: int, panel: Floats) -> None:
    """Take a block of unknowns out of the right-hand sides' lanes at c, of which `left` count."""
    a = b = d = e = f = g = h = m = zeros(_part(R, 0, 0))
    for row in range(top, top + _BLOCK):
        r, x = _part(R, row * R.shape[1] + c, left), panel[uint64(row * PANEL) :]
        a, b, d, e = plus(a, x[0], r), plus(b, x[1], r), plus(d, x[2], r), plus(e, x[3], r)
        f, g, h, m = plus(f, x[4], r), plus(g, x[5], r), plus(h, x[6], r), plus(m, x[7], r)
    for side, total in enumerate((a, b, d, e, f, g, h, m)):
        at = side_of(panel, side) + c
        store(panel, at, plus(_part(panel, at, _LANES), -1, total))


@subroutine
def forward_panel(R: Floats, k: int, panel: Floats) -> None:
    """`forward` for each `side_of` a panel. The answers' entries alternate in its first half."""
    for top in range(0, k, _BLOCK):
        for e in range(PANEL):
            for row in range(top, top + _BLOCK):
                panel[uint64(row * PANEL + e)] = panel[uint64(side_of(panel, e) + row)]
        for row in range(top, min(top + _BLOCK, k)):
            own = _load(panel, row * PANEL)
            for earlier in range(top, row):
                own = plus(own, -R[uint64(earlier), uint64(row)], _load(panel, earlier * PANEL))
            store(panel, row * PANEL, times(1 / R[row, row], own))
        c = top + _BLOCK
        while c + _LANES <= k:
            _eliminate(R, top, c, 0 * c + _LANES, panel)
            c += _LANES
        if c < k:
            _eliminate(R, top, c, k - c, panel)


@subroutine
def backward_by_fours(R: Floats, k: int, v: Floats) -> None:
    """`backward`, with more of R in flight at a time."""
    for end in range(k, 0, -4):
        start = max(end - 4, 0)
        g, h, i, j = start, max(end - 3, 0), max(end - 2, 0), end - 1
        p = q = r = s = R.dtype.type(0)
        for c in range(uint64(end), uint64(k)):
            p, q, r, s = (
                p + R[g, c] * v[c],
                q + R[h, c] * v[c],
                r + R[i, c] * v[c],
                s + R[j, c] * v[c],
            )
        known = p, q, r, s
        for row in range(j, start - 1, -1):
            v[row] -= known[row - end + 4]
            for later in range(row + 1, end):
                v[row] -= R[row, later] * v[later]
            v[row] /= R[row, row]
