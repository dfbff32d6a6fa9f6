"""The separable majorizer of a sum of exponentials (Becker, Yang and Lange, 1997).

With s_i = Σ_j |x_ij| and θ_ij = |x_ij|/s_i, Jensen's inequality gives

    Σ_i m_i·(exp(x_i·d) − 1) ≤ Σ_j k_j(d_j),    k_j(d) = Σ_i θ_ij·m_i·(exp(sign(x_ij)·s_i·d) − 1).

Within a stretch of |d| ≤ 1/(4·max s), k_j equals its Taylor polynomial to rounding. So one pass
over a column gives that polynomial, and the solve is on twelve numbers, with nothing to overflow.
If the minimum lies beyond the stretch, the expansion moves on to its end.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Idx, Ints, MatOut, Vec, VecOut, kernel, subroutine, uint64
from mmcore.kernels._threads import split

_ORDER = 12
_STRETCH = 0.25
# One step changes no term by more than exp(30), so a term that has underflowed stays negligible.
_MOST_STRETCHES = 120


class SeparableExponential:
    """The functions k_j of a matrix, which is a NumPy array or a SciPy CSC array."""

    def __init__(self, matrix: Any) -> None:
        n, p = matrix.shape
        if isinstance(matrix, np.ndarray):
            entries, rows, starts = matrix.ravel("F"), np.empty(0), n * np.arange(p + 1)
        else:
            entries, rows, starts = matrix.data, matrix.indices, matrix.indptr
        self._columns = entries, rows.astype(np.int64), starts.astype(np.int64)
        self._sums = np.asarray(abs(matrix).sum(axis=1)).ravel()
        self._top = float(self._sums.max()) or 1.0

    def rise(self, mass: Floats, step: Floats) -> float:
        """Return Σ k_j(step_j), for m = `mass`."""
        out = np.zeros(len(step))
        self._each(_rise, mass, step, out)
        return float(out.sum())

    def minimize(
        self, mass: Floats, at: Floats, *, linear: Floats, slopes: Floats, ridge: Floats
    ) -> Floats:
        """Return each b_j that minimises k_j(b − at) + linear·b + slopes·|b| + ridge·b²/2."""
        out = np.empty(len(at))
        self._each(_minimize, mass, at, linear, slopes, ridge, out)
        return out

    def _each(self, task: Any, mass: Floats, *rest: Floats) -> None:
        # A row of zeros has no share in any k_j.
        density = np.divide(mass, self._sums, out=np.zeros(len(mass)), where=self._sums > 0)
        shared = *self._columns, density, self._sums / self._top, self._top

        def run(start: int, stop: int) -> None:
            task(start, stop, *shared, *rest, np.empty((4, max(len(mass), _ORDER))))

        split(run, len(rest[0]), 8 * len(self._columns[0]))


@subroutine
def _unpack(
    j: int, entries: Floats, rows: Ints, starts: Ints, density: Floats, sums: Floats,
    terms: Floats, rates: Floats,
) -> int:  # fmt: skip
    """Write column j's θ·m and sign(x)·s/max s, and return how many there are."""
    x = entries[starts[j] : starts[j + 1]]
    if len(rows):
        index = rows[starts[j] : starts[j + 1]]
        for e in range(len(x)):
            row = uint64(index[e])
            terms[e], rates[e] = abs(x[e]) * density[row], sums[row] if x[e] > 0 else -sums[row]
    else:
        for i in range(len(x)):
            terms[i], rates[i] = abs(x[i]) * density[i], sums[i] if x[i] > 0 else -sums[i]
    return len(x)


@subroutine
def _expm1(x: float) -> float:
    """Return exp(x) − 1 for |x| ≤ _STRETCH, in a form that vectorises."""
    total = 1.0
    for order in range(_ORDER, 1, -1):
        total = 1.0 + total * x * (1.0 / order)
    return x * total


@subroutine
def _moments(terms: Floats, rates: Floats, powers: Floats, out: Floats) -> None:
    """Write Σ terms·rates^r for r from 1 to _ORDER, four at a time."""
    for e in range(len(terms)):
        powers[e] = terms[e] * rates[e]
    for r in range(0, _ORDER, 4):
        a = b = c = d = 0.0
        for e in range(len(terms)):
            power, rate = powers[e], rates[e]
            square = rate * rate
            a, b = a + power, b + power * rate
            c, d = c + power * square, d + power * rate * square
            powers[e] = power * square * square
        out[r], out[r + 1], out[r + 2], out[r + 3] = a, b, c, d


@subroutine
def _derivatives(moments: Floats, u: float) -> tuple[float, float]:
    """Return the first two derivatives of Σ terms·exp(rates·u)."""
    first, second = moments[_ORDER - 1], 0.0
    for r in range(_ORDER - 1, 0, -1):
        first, second = moments[r - 1] + first * u / r, moments[r] + second * u / r
    return first, second


@subroutine
def _root(moments: Floats, level: float, bend: float, end: float) -> float:
    """Return the u from 0 to `end` that minimises the polynomial + level·u + bend·u²/2."""
    if (_derivatives(moments, end)[0] + level + bend * end) * end <= 0:
        return end
    low, high, u = min(0.0, end), max(0.0, end), 0.0
    for _ in range(60):
        first, second = _derivatives(moments, u)
        slope = first + level + bend * u
        low, high = (u, high) if slope < 0 else (low, u)
        step = -slope / (second + bend)
        if abs(step) <= 1e-8 * abs(u) or slope == 0:
            return u + step if slope else u
        u = u + step if low < u + step < high else (low + high) / 2
    return u


@kernel
def _minimize(
    start: int, stop: int, entries: Vec, rows: Idx, starts: Idx, density: Vec, sums: Vec,
    top: float, at: Vec, linear: Vec, slopes: Vec, ridge: Vec, out: VecOut, scratch: MatOut,
) -> None:  # fmt: skip
    terms, rates, powers, moments = scratch[0], scratch[1], scratch[2], scratch[3]
    for j in range(start, stop):
        size, b = _unpack(j, entries, rows, starts, density, sums, terms, rates), at[j]
        for _ in range(_MOST_STRETCHES):
            _moments(terms[:size], rates, powers, moments)
            smooth = linear[j] + ridge[j] * b
            gradient = top * moments[0] + smooth
            if b == 0 and abs(gradient) <= slopes[j]:
                break
            kink = slopes[j] * (np.sign(b) if b else -np.sign(gradient))
            end = -_STRETCH if gradient + kink > 0 else _STRETCH
            meets_zero = b * end < 0 and abs(b) * top <= _STRETCH
            if meets_zero:
                end = -b * top
            u = _root(moments, (smooth + kink) / top, ridge[j] / top**2, end)
            b = 0.0 if meets_zero and u == end else b + u / top
            if u != end:
                break
            for e in range(size):
                terms[e] += terms[e] * _expm1(rates[e] * u)
        out[j] = b


@kernel
def _rise(
    start: int, stop: int, entries: Vec, rows: Idx, starts: Idx, density: Vec, sums: Vec,
    top: float, step: Vec, out: VecOut, scratch: MatOut,
) -> None:  # fmt: skip
    terms, rates = scratch[0], scratch[1]
    for j in range(start, stop):
        if step[j] == 0:
            continue
        size, u = _unpack(j, entries, rows, starts, density, sums, terms, rates), step[j] * top
        total = 0.0
        if abs(u) <= _STRETCH:
            for e in range(size):
                total += terms[e] * _expm1(rates[e] * u)
        else:
            for e in range(size):
                if terms[e] > 0:
                    total += terms[e] * np.expm1(rates[e] * u)
        out[j] = total
