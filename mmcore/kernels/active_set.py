"""An active-set method for a quadratic plus a separable, piecewise-quadratic penalty.

    minimise  g·(x − x₀) + (x − x₀)ᵀH(x − x₀)/2 + Σ φ_j(|x_j|)

With every sign and every piece of φ fixed (a *face*), this is a linear system. One Cholesky factor
RᵀR of that system is kept as coordinates enter, leave and change piece, at O(k²) a change, and is
carried from one solve to the next. A coordinate whose pivot is not positive, because its column
depends on the others or φ is too concave there, stays outside the factor. The objective has no
positive curvature along the direction that such a coordinate opens, so the method slides down it
to the next face. Every move descends.
"""

from typing import NamedTuple

import numpy as np

from mmcore.kernels._jit import (
    Cube,
    Floats,
    Idx,
    IdxOut,
    Ints,
    Mat,
    MatOut,
    Vec,
    VecOut,
    kernel,
    subroutine,
)

# A pivot below this share of its diagonal entry is taken for rounding error.
_SMALLEST_PIVOT = 1e-12
# Past this many coordinates, LAPACK builds a factor from nothing faster than the kernel does.
_LAPACK_SIZE = 48


class Pieces(NamedTuple):
    """Slopes of φ: up to |x_j| = ends[j, k], it is levels[j, k] + bends[j, k]·|x_j|."""

    ends: Floats
    levels: Floats
    bends: Floats

    def take(self, coordinates: Ints) -> "Pieces":
        """Return the pieces of some of the coordinates."""
        return Pieces(*(table.take(coordinates, axis=-2) for table in self))


class ActiveSet:
    """A symmetric matrix H that can grow, with the factor that its solves share."""

    def __init__(self, hessian: Floats) -> None:
        self.size = 0
        self._hessian = self._factor = np.empty((0, 0))
        self._order = np.empty(0, np.int64)  # the coordinate at each place in the factor
        self._bends = np.empty(0)  # what φ added to the diagonal there
        self._count = 0
        self.extend(hessian)

    @property
    def hessian(self) -> Floats:
        return self._hessian[: self.size, : self.size]

    def extend(self, rows: Floats) -> None:
        """Add coordinates, given their rows of the enlarged H."""
        old, new, k = self.size, rows.shape[1], self._count
        if new > len(self._hessian):
            room = (new + new // 4) // 16 * 16 + 24  # An odd multiple of 8 spreads over the cache.
            hessian, factor = np.empty((room, room)), np.empty((room, room))
            hessian[:old, :old], factor[:k, :k] = self.hessian, self._factor[:k, :k]
            self._hessian, self._factor = hessian, factor
            self._order, self._bends = np.resize(self._order, room), np.resize(self._bends, room)
        self._hessian[old:new, :new] = rows
        self._hessian[:old, old:new] = rows[:, :old].T
        self.size = new

    def quadratic_form(self, v: Floats) -> float:
        """Return vᵀHv."""
        return _quadratic_form(self._hessian, v)

    def damp(self, amount: float) -> None:
        """Add `amount` to the diagonal of H."""
        np.einsum("ii->i", self.hessian)[:] += amount
        self._count = 0

    def match_secant(self, step: Floats, change: Floats) -> None:
        """Make H·step = change by the BFGS update, unless that would spoil H's conditioning."""
        self._count = _bfgs(self._hessian, self._factor, self._order, self._count, step, change)

    def solve(self, start: Floats, gradient: Floats, pieces: Pieces, *, tol: float) -> Floats:
        """Descend from `start` until no first-order violation is above `tol`.

        `pieces` holds a sequence of penalties along its first axis, and each is solved from the
        answer to the one before. Returns a row for each, up to any that has no lower bound.
        """
        if self._count == 0:
            self._factorise(start, pieces)
        out = np.empty(pieces.ends.shape[:2])
        solved, self._count = _solve_each(
            self._hessian, self._factor, self._order, self._bends, self._count,
            start, gradient, *pieces, tol, out,
        )  # fmt: skip
        return out[:solved]

    def _factorise(self, start: Floats, pieces: Pieces) -> None:
        support = np.flatnonzero(start)
        k = len(support)
        if k < _LAPACK_SIZE:
            return
        piece = (np.abs(start[support, None]) >= pieces.ends[0, support]).sum(axis=1)
        bends = pieces.bends[0, support, piece]
        system = self._hessian.take(support, axis=0).take(support, axis=1)
        np.einsum("ii->i", system)[:] += bends
        try:
            lower = np.linalg.cholesky(system)
        except np.linalg.LinAlgError:
            return
        if (lower.diagonal() ** 2 > _SMALLEST_PIVOT * system.diagonal()).all():
            self._factor[:k, :k], self._order[:k], self._bends[:k] = lower.T, support, bends
            self._count = k


# The factor. Loops run over slices from 0, which is the form that LLVM vectorises.


@subroutine
def _add(out: Floats, scale: float, x: Floats) -> None:
    for i in range(len(out)):
        out[i] += scale * x[i]


@subroutine
def _dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@subroutine
def _forward(R: Floats, k: int, v: Floats) -> None:
    """Overwrite v with R⁻ᵀv."""
    for i in range(k):
        if v[i] != 0:
            v[i] /= R[i, i]
            _add(v[i + 1 : k], -v[i], R[i, i + 1 : k])


@subroutine
def _backward(R: Floats, k: int, v: Floats) -> None:
    """Overwrite v with R⁻¹v."""
    for i in range(k - 1, -1, -1):
        v[i] = (v[i] - _dot(R[i, i + 1 : k], v[i + 1 : k])) / R[i, i]


@subroutine
def _pivot(H: Floats, R: Floats, order: Ints, k: int, j: int, bend: float, v: Floats) -> float:
    """Return the pivot that coordinate j would have, and leave its column of R in v."""
    for i in range(k):
        v[i] = H[j, order[i]]
    _forward(R, k, v)
    return H[j, j] + bend - _dot(v[:k], v[:k])


@subroutine
def _append(
    H: Floats, R: Floats, order: Ints, bends: Floats, k: int, j: int, bend: float, v: Floats
) -> int:
    """Put coordinate j last in the factor if its pivot allows, and return the new count."""
    pivot = _pivot(H, R, order, k, j, bend, v)
    if not pivot > _SMALLEST_PIVOT * (H[j, j] + abs(bend)):
        return k
    for i in range(k):
        R[i, k] = v[i]
    R[k, k], order[k], bends[k] = np.sqrt(pivot), j, bend
    return k + 1


@subroutine
def _remove(R: Floats, order: Ints, bends: Floats, k: int, place: int, v: Floats) -> int:
    """Take a column out of the factor, restore its triangle, and return the new count."""
    for i in range(place):
        row = R[i, place:k]
        for c in range(len(row) - 1):
            row[c] = row[c + 1]
    for c in range(place + 1, k):
        v[c] = R[place, c]
    # Rotate the orphaned row v into each later row, as that moves up and left.
    for i in range(place + 1, k):
        radius = np.sqrt(R[i, i] ** 2 + v[i] ** 2)
        cos, sin = R[i, i] / radius, v[i] / radius
        old, new, rest = R[i, i:k], R[i - 1, i - 1 : k - 1], v[i:k]
        for c in range(len(old)):
            new[c], rest[c] = cos * old[c] + sin * rest[c], cos * rest[c] - sin * old[c]
        order[i - 1], bends[i - 1] = order[i], bends[i]
    return k - 1


@subroutine
def _rank_one(R: Floats, k: int, v: Floats, sign: float) -> bool:
    """Make R the factor of RᵀR + sign·vvᵀ, and say whether that is safely positive definite."""
    for i in range(k):
        square = R[i, i] ** 2 + sign * v[i] ** 2
        if not square > 1e-6 * R[i, i] ** 2:
            return False
        cos, sin = np.sqrt(square) / R[i, i], v[i] / R[i, i]
        row, rest, inverse = R[i, i:k], v[i:k], 1 / cos
        for c in range(len(row)):
            entry = (row[c] + sign * sin * rest[c]) * inverse
            row[c], rest[c] = entry, cos * rest[c] - sin * entry
    return True


@kernel
def _quadratic_form(H: Mat, v: Vec) -> float:
    total = 0.0
    for j in range(len(v)):
        if v[j] != 0:
            row, half = H[j], 0.0
            for c in range(j):
                half += row[c] * v[c]
            total += v[j] * (2 * half + row[j] * v[j])
    return total


@kernel
def _bfgs(H: MatOut, R: MatOut, order: Idx, k: int, step: Vec, change: Vec) -> int:
    m = len(step)
    old, new, v = np.zeros(m), np.empty(m), np.empty(m)
    for j in range(m):
        if step[j] != 0:
            _add(old, step[j], H[j, :m])
    modelled = observed = 0.0
    for j in range(m):
        modelled += step[j] * old[j]
        observed += step[j] * change[j]
    if not 0.2 * modelled < observed < 5 * modelled:
        return k
    for j in range(m):
        old[j], new[j] = old[j] / np.sqrt(modelled), change[j] / np.sqrt(observed)
    for j in range(m):
        row = H[j, :m]
        for c in range(m):
            row[c] += new[j] * new[c] - old[j] * old[c]
    for vector, sign in ((new, 1.0), (old, -1.0)):
        for i in range(k):
            v[i] = vector[order[i]]
        if not _rank_one(R, k, v, sign):
            return 0
    return k


# The faces. sign[j] and piece[j] say where coordinate j is; at rest on 0 its sign is 0.


@subroutine
def _room(x: float, rate: float, sign: float, piece: int, ends: Floats, levels: Floats) -> float:
    """Return how long a coordinate can move at `rate` before it leaves its piece."""
    lower = ends[piece - 1] if piece > 0 else 0.0
    if sign * rate > 0:
        return max(ends[piece] - sign * x, 0.0) / (sign * rate)
    smooth_at_zero = lower == 0 and levels[piece] == 0 and ends[piece] == np.inf
    if sign * rate < 0 and not smooth_at_zero:
        return max(sign * x - lower, 0.0) / -(sign * rate)
    return np.inf


@subroutine
def _cross(j: int, rate: float, x: Floats, sign: Floats, piece: Ints, ends: Floats) -> None:
    """Put coordinate j exactly on the edge that it has reached, and in the piece beyond."""
    if sign[j] * rate > 0:
        x[j] = sign[j] * ends[j, piece[j]]
        piece[j] += 1
    elif piece[j] > 0 and ends[j, piece[j] - 1] > 0:
        piece[j] -= 1
        x[j] = sign[j] * ends[j, piece[j]]
    else:
        x[j] = sign[j] = 0.0


@subroutine
def _move(
    order: Ints, k: int, rates: Floats, length: float,
    x: Floats, sign: Floats, piece: Ints, ends: Floats, levels: Floats,
) -> tuple[float, int]:  # fmt: skip
    """Move x[order[:k]] for `length`, or to the first edge; return the length and who met it."""
    blocker = -1
    for i in range(k):
        j = order[i]
        room = _room(x[j], rates[i], sign[j], piece[j], ends[j], levels[j])
        if room < length:
            length, blocker = room, i
    if length < np.inf:
        for i in range(k):
            x[order[i]] += length * rates[i]
        if blocker >= 0:
            _cross(order[blocker], rates[blocker], x, sign, piece, ends)
    return length, blocker


@subroutine
def _settle(
    H: Floats, R: Floats, order: Ints, held: Floats, k: int, gradient: Floats,
    x: Floats, sign: Floats, piece: Ints, ends: Floats, levels: Floats, bends: Floats,
) -> int:  # fmt: skip
    """Minimise over the coordinates in the factor, changing face at each edge on the way."""
    residual, v = np.empty(len(x)), np.empty(len(x))
    for i in range(k):
        j = order[i]
        residual[j] = gradient[j] + sign[j] * levels[j, piece[j]] + bends[j, piece[j]] * x[j]
    for _ in range(4 * ends.size + 8):
        for i in range(k):
            v[i] = -residual[order[i]]
        _forward(R, k, v)
        _backward(R, k, v)
        length, blocker = _move(order, k, v, 1.0, x, sign, piece, ends, levels)
        if blocker < 0:
            break
        for i in range(k):
            residual[order[i]] *= 1 - length
        j = order[blocker]
        left = piece[j] - 1 if sign[j] * v[blocker] > 0 else piece[j] + 1
        k = _remove(R, order, held, k, blocker, v)
        if sign[j] != 0:
            # The slope of φ may jump at a knot.
            residual[j] += sign[j] * (levels[j, piece[j]] - levels[j, left])
            residual[j] += x[j] * (bends[j, piece[j]] - bends[j, left])
            k = _append(H, R, order, held, k, j, bends[j, piece[j]], v)
    return k


@subroutine
def _resume(
    H: Floats, R: Floats, order: Ints, held: Floats, k: int,
    x: Floats, sign: Floats, piece: Ints, ends: Floats, bends: Floats,
) -> int:  # fmt: skip
    """Find the face that x lies on, and bring the factor into line with it."""
    v, inside = np.empty(len(x)), np.zeros(len(x))
    for j in range(len(x)):
        sign[j], piece[j] = np.sign(x[j]), 0
        while abs(x[j]) >= ends[j, piece[j]] and piece[j] < ends.shape[1] - 1:
            piece[j] += 1
    for i in range(k - 1, -1, -1):
        j = order[i]
        if x[j] != 0 and abs(held[i] - bends[j, piece[j]]) <= 1e-7 * abs(held[i]):
            inside[j] = 1.0
        else:
            k = _remove(R, order, held, k, i, v)
    for j in range(len(x)):
        if x[j] != 0 and not inside[j]:
            k = _append(H, R, order, held, k, j, bends[j, piece[j]], v)
    return k


@subroutine
def _descend(
    H: Floats, R: Floats, order: Ints, held: Floats, k: int, gradient: Floats, x: Floats,
    ends: Floats, levels: Floats, bends: Floats, tol: float,
) -> tuple[bool, int]:  # fmt: skip
    """Solve one problem in place, `gradient` included; say whether it had a lower bound."""
    m = len(x)
    sign, piece, last = np.empty(m), np.empty(m, np.int64), np.empty(m)
    pull, v = np.empty(m), np.empty(m)
    k = _resume(H, R, order, held, k, x, sign, piece, ends, bends)
    for j in range(m):
        last[j] = x[j]
    settled = False
    for _ in range(4 * m + 50):
        # `pull` is minus the least subgradient of each coordinate outside the factor.
        for j in range(m):
            if x[j] != last[j]:
                _add(gradient, x[j] - last[j], H[j, :m])
                last[j] = x[j]
        if not settled:
            k = _settle(H, R, order, held, k, gradient, x, sign, piece, ends, levels, bends)
            settled = True
            continue
        for j in range(m):
            level = levels[j, piece[j]]
            if x[j] != 0:
                pull[j] = -(gradient[j] + sign[j] * level + bends[j, piece[j]] * x[j])
            else:
                pull[j] = -np.sign(gradient[j]) * max(abs(gradient[j]) - level, 0.0)
        for i in range(k):
            pull[order[i]] = 0.0
        worst = _strongest(pull)
        force = pull[worst]
        if not abs(force) > tol:
            break
        settled, before, j = False, k, worst
        # Admit a block, strongest first. The rest may be satisfied once these have moved.
        while abs(pull[j]) > max(tol, 0.1 * abs(force)) and k < before + 8 + before // 8:
            if x[j] == 0:
                sign[j] = np.sign(pull[j])
            k = _append(H, R, order, held, k, j, bends[j, piece[j]], v)
            if k == before:
                break
            pull[j] = 0.0
            j = _strongest(pull)
        if k > before:
            continue
        # Slide: move the worst coordinate, with the others following to stay at their minimum.
        pivot = _pivot(H, R, order, k, worst, bends[worst, piece[worst]], v)
        _backward(R, k, v)
        for i in range(k):
            v[i] *= -np.sign(force)
        order[k], v[k] = worst, np.sign(force)
        length = abs(force) / pivot if pivot > 0 else np.inf
        length, blocker = _move(order, k + 1, v, length, x, sign, piece, ends, levels)
        if length == np.inf:
            return False, k
        if 0 <= blocker < k:
            k = _remove(R, order, held, k, blocker, v)
    return True, k


@subroutine
def _strongest(pull: Floats) -> int:
    best = 0
    for j in range(len(pull)):
        if abs(pull[j]) > abs(pull[best]):
            best = j
    return best


@kernel
def _solve_each(
    H: Mat, R: MatOut, order: IdxOut, held: VecOut, k: int, start: Vec, slope: Vec,
    ends: Cube, levels: Cube, bends: Cube, tol: float, out: MatOut,
) -> tuple[int, int]:  # fmt: skip
    x, gradient = np.empty(len(start)), np.empty(len(start))
    for j in range(len(x)):
        x[j], gradient[j] = start[j], slope[j]
    for i in range(len(out)):
        bounded, k = _descend(H, R, order, held, k, gradient, x, ends[i], levels[i], bends[i], tol)
        if not bounded:
            return i, 0
        for j in range(len(x)):
            out[i, j] = x[j]
    return len(out), k
