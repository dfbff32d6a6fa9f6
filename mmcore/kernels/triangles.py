"""Solves with an upper triangular factor R, stored by rows."""

from mmcore.kernels._jit import Floats, subroutine, uint64

# So many columns of four rows stay in the first cache.
_TILE = 512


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
def forward_many(R: Floats, k: int, V: Floats, count: int) -> None:
    """`forward` for `count` vectors of length k, end to end in V. Four rows of R serve them all."""
    first = 0
    while count == 1 and first < k and V[first] == 0:
        first += 1
    whole = first + (k - first) // 4 * 4
    for i in range(first, whole, 4):
        for base in range(0, count * k, k):
            for row in range(i, i + 4):
                V[base + row] /= R[row, row]
                for later in range(row + 1, i + 4):
                    V[base + later] -= V[base + row] * R[row, later]
        for left in range(i + 4, k, _TILE):
            for base in range(0, count * k, k):
                p, q, r, s = V[base + i], V[base + i + 1], V[base + i + 2], V[base + i + 3]
                for c in range(uint64(left), uint64(min(left + _TILE, k))):
                    V[uint64(base) + c] -= (
                        p * R[i, c] + q * R[i + 1, c] + r * R[i + 2, c] + s * R[i + 3, c]
                    )
    for base in range(0, count * k, max(k, 1)):
        for row in range(whole, k):
            V[base + row] /= R[row, row]
            for later in range(row + 1, k):
                V[base + later] -= V[base + row] * R[row, later]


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
