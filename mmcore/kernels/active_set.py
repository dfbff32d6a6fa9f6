"""A quadratic with a piecewise-quadratic penalty, solved again and again from one factor."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from mmcore.kernels._jit import Floats, Ints, aligned
from mmcore.kernels.faces import SMALLEST_PIVOT, descend, descend_in_panels
from mmcore.kernels.norms import no_box
from mmcore.kernels.secant import bfgs
from mmcore.kernels.triangles import PANEL

# Past this many coordinates, LAPACK builds a factor from nothing faster than the kernel does.
_LAPACK_SIZE = 100
# Up to this many, the plain kernel is as fast, and much quicker to compile.
_PANEL_SIZE = 128


class Pieces(NamedTuple):
    """Slopes of φ: up to |x_j| = ends[j, k], it is levels[j, k] + bends[j, k]·|x_j|."""

    ends: Floats
    levels: Floats
    bends: Floats

    def take(self, coordinates: Ints) -> "Pieces":
        """Return the pieces of some coordinates; a row of them adds a leading axis."""
        ends, levels, bends = self
        return Pieces(
            ends.take(coordinates, -2), levels.take(coordinates, -2), bends.take(coordinates, -2)
        )


class ActiveSet:
    """Minimises g·(x − x₀) + (x − x₀)ᵀH(x − x₀)/2 + Σ φ_j(|x_j|), for a symmetric H that can grow.

    The Cholesky factor of the active coordinates is carried from each solve to the next.
    """

    _kind: ClassVar[Any] = np.float64
    _bfgs = staticmethod(bfgs)

    def __init__(self, hessian: Floats) -> None:
        self.size = self._count = 0
        self._hessian = self._factor = np.empty((0, 0), self._kind)
        self._order, self._held = np.empty(0, np.int64), np.empty(0)
        self.extend(hessian)

    @property
    def hessian(self) -> Floats:
        return self._hessian[: self.size, : self.size]

    def extend(self, rows: Floats) -> None:
        """Add coordinates, given their rows of the enlarged H."""
        old, new, k = self.size, rows.shape[1], self._count
        if new > len(self._hessian):
            # Spare rows are capped, as memory grows with their square. An odd number of cache
            # lines spreads a column over the cache.
            line = 64 // self._hessian.itemsize
            room = (self._room(new) + line - 1) // (2 * line) * (2 * line) + line
            self._hessian = _enlarged(self.hessian, room)
            self._factor = _enlarged(self._factor[:k, :k], room)
            order, held = np.zeros(room, np.int64), np.full(room, np.nan)
            order[:k], held[:old] = self._order[:k], self._held[:old]
            self._order, self._held = order, held
        self._hessian[old:new, :new] = rows
        self._hessian[:old, old:new] = rows[:, :old].T
        self.size, self._no_box = new, no_box(new)
        self._scratch: Any = np.empty(new), np.empty(new, np.int64), *np.empty((3, new))
        self._vector, self._panel = (aligned(k, self._kind) for k in (new, (new + PANEL) * PANEL))

    def damp(self, amount: float) -> None:
        """Add `amount` to the diagonal of H."""
        np.einsum("ii->i", self.hessian)[:] += amount
        self._forget()

    def match_secant(self, step: Floats, image: Floats, change: Floats) -> None:
        """Make H·step, now `image`, equal `change`, unless that would spoil H's conditioning."""
        state = self._hessian, self._factor, self._order, self._count
        if not self._bfgs(*state, step, image, change, self._vector, self._panel):
            self._forget()

    def solve(
        self, x: Floats, gradient: Floats, pieces: Pieces, *, tol: float, box: Floats | None = None
    ) -> Floats:
        """Descend from x until no first-order violation is above `tol`.

        `pieces` holds a sequence of penalties along its first axis, and each is solved from the
        answer to the one before. Returns a row for each, up to any that has no lower bound. x and
        the quadratic's `gradient` there follow along, in place. The two rows of `box` are any lower
        and upper bounds, which x must satisfy.
        """
        box = self._no_box if box is None else box
        if self._count == 0 and self.size >= _LAPACK_SIZE:
            self._factorise(x, pieces, box)
        out = np.empty(pieces.ends.shape[:2])
        is_large = self.size > _PANEL_SIZE
        kernel: Any
        kernel, panel = (descend_in_panels, self._panel) if is_large else (descend, None)
        solved, self._count = kernel(
            self._hessian, self._factor, self._order, self._held, self._count, x, gradient,
            *pieces, box, tol, SMALLEST_PIVOT, 12 * self.size * pieces.ends.shape[2] + 100, out,
            *self._scratch, self._vector, panel,
        )  # fmt: skip
        if solved < len(out):
            self._forget()
        return out[:solved]

    def _room(self, size: int) -> int:
        return size + min(size // 2, 200) * (self.size > 0)

    def _forget(self) -> None:
        self._count, self._held[:] = 0, np.nan

    def _factorise(self, x: Floats, pieces: Pieces, box: Floats) -> None:
        support = np.flatnonzero((x != 0) & (box[0] < x) & (x < box[1]))
        if (k := len(support)) < _LAPACK_SIZE:
            return
        piece = (np.abs(x[support, None]) >= pieces.ends[0, support]).sum(axis=1)
        bends = pieces.bends[0, support, piece]
        system = self._hessian.take(support, axis=0).take(support, axis=1)
        np.einsum("ii->i", system)[:] += bends
        try:
            lower = np.linalg.cholesky(system)
        except np.linalg.LinAlgError:
            return
        if (lower.diagonal() ** 2 > SMALLEST_PIVOT * system.diagonal()).all():
            self._factor[:k, :k], self._order[:k], self._held[support] = lower.T, support, bends
            self._count = k


def _enlarged(square: Floats, size: int) -> Floats:
    larger = aligned(size * size, square.dtype).reshape(size, size)
    larger[: len(square), : len(square)] = square
    return larger
