"""Solves with an upper triangular factor R, stored by rows."""

from mmcore.kernels._jit import Floats, subroutine, uint64
from mmcore.kernels._lanes import loader, plus, store, times

# So many vectors share one pass over R.
PANEL = 8
_load = loader(PANEL)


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


@subroutine
def forward_panel(R: Floats, k: int, V: Floats) -> None:
    """`forward` for PANEL vectors, whose entries alternate in V."""
    for i in range(0, k, 4):
        for row in range(i, min(i + 4, k)):
            own = _load(V, row * PANEL)
            for earlier in range(i, row):
                own = plus(own, -R[earlier, row], _load(V, earlier * PANEL))
            store(V, row * PANEL, times(1 / R[row, row], own))
        if i + 4 < k:
            p, q = times(-1, _load(V, i * PANEL)), times(-1, _load(V, (i + 1) * PANEL))
            r, s = times(-1, _load(V, (i + 2) * PANEL)), times(-1, _load(V, (i + 3) * PANEL))
            for c in range(uint64(i + 4), uint64(k)):
                place = c * uint64(PANEL)
                own = plus(plus(_load(V, place), R[i, c], p), R[i + 1, c], q)
                store(V, place, plus(plus(own, R[i + 2, c], r), R[i + 3, c], s))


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
