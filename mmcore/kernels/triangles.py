"""Solves with an upper triangular factor R, stored by rows."""

from mmcore.kernels._jit import Floats, subroutine, uint64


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
