"""A quadratic with a piecewise-quadratic penalty, solved again and again from one factor."""

from typing import Any, NamedTuple

import numpy as np

from mmcore.kernels._jit import Floats, Ints
from mmcore.kernels.carried import CarriedFactor
from mmcore.kernels.faces import SMALLEST_PIVOT, descend, descend_in_panels
from mmcore.kernels.norms import no_box

# With this share of its diagonal, rounding cannot bend a flat direction of a Hessian downward.
DAMPING = 1e-6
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


def no_pieces(*shape: int) -> Pieces:
    """Return those of no penalty, for so many coordinates after any leading axis."""
    return Pieces(np.full((*shape, 1), np.inf), *np.zeros((2, *shape, 1)))


class ActiveSet(CarriedFactor):
    """Minimises g·(x − x₀) + (x − x₀)ᵀH(x − x₀)/2 + Σ φ_j(|x_j|), for a symmetric H that can grow.

    The Cholesky factor of the active coordinates is carried from each solve to the next.
    """

    def solve(
        self, x: Floats, gradient: Floats, pieces: Pieces, *, tol: float, box: Floats | None = None
    ) -> Floats:
        """Descend from x until no first-order violation is above `tol`.

        `pieces` holds a sequence of penalties along its first axis, and each is solved from the
        answer to the one before. Returns a row for each, up to any that has no lower bound. x and
        the quadratic's `gradient` there follow along, in place. The two rows of `box` are any lower
        and upper bounds, which x must satisfy.
        """
        box = no_box(self.size) if box is None else box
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
