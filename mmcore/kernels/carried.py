"""A Hessian that can grow, with the Cholesky factor of its active coordinates."""

import sys
from typing import Any, ClassVar

import numpy as np

from mmcore.kernels._jit import Floats, aligned, empty
from mmcore.kernels.secant import bfgs
from mmcore.kernels.triangles import panel_size


class CarriedFactor:
    """What the kernels of `faces` keep from one call to the next, and their scratch space."""

    _kind: ClassVar[Any] = np.float64
    _bfgs = staticmethod(bfgs)
    _rank = sys.maxsize  # a bound on that of H, and so on the size of the factor

    is_altered = False
    """Whether H has had a secant. New rows may then leave it indefinite."""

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
            # Spare rows are capped, as memory grows with their square.
            self._hessian = enlarged_square(self.hessian, self._room(new))
            room = len(self._hessian)
            if len(self._factor) < (most := min(room, self._rank)):
                if k == 0:  # With nothing to carry over, the old room is freed first.
                    self._factor = self._factor[:0, :0].copy()
                self._factor = enlarged_square(self._factor[:k, :k], most)
            order, held = np.zeros(room, np.int64), np.full(room, np.nan)
            order[:k], held[:old] = self._order[:k], self._held[:old]
            self._order, self._held = order, held
        self._hessian[old:new, :new] = rows
        self._hessian[:old, old:new] = rows[:, :old].T
        self.size = new
        self._scratch: Any = np.empty(new), np.empty(new, np.int64), *np.empty((3, new))
        self._vector, self._panel = (aligned(k, self._kind) for k in (new, panel_size(new)))

    def clear(self) -> None:
        """Drop every coordinate, but keep the room."""
        self.size, self.is_altered = 0, False
        self._forget()

    def damp(self, amount: float) -> None:
        """Add `amount` to the diagonal of H."""
        np.einsum("ii->i", self.hessian)[:] += amount
        self._forget()

    def match_secant(self, step: Floats, image: Floats, change: Floats) -> None:
        """Make H·step, now `image`, equal `change`, unless that would spoil H's conditioning."""
        self.is_altered, state = True, (self._hessian, self._factor, self._order, self._count)
        if not self._bfgs(*state, step, image, change, 0.0, self._vector, self._panel):
            self._forget()

    def _room(self, size: int) -> int:
        return size + min(size // 2, 64 + size // 16, 200) * (self.size > 0)

    def _forget(self) -> None:
        self._count, self._held[:] = 0, np.nan


def enlarged(array: Any, shape: tuple[int, ...], filler: float) -> Any:
    """Return an array in the first corner of a larger one."""
    (out := empty(*shape, kind=array.dtype)).fill(filler)
    out[tuple(map(slice, array.shape))] = array
    return out


def enlarged_square(square: Floats, size: int) -> Floats:
    """Return a matrix in the corner of one of about some size, whose other entries are unset."""
    # An odd number of cache lines spreads a column over the cache.
    line = 64 // square.itemsize
    size = (size + line - 1) // (2 * line) * (2 * line) + line
    larger = aligned(size * size, square.dtype).reshape(size, size)
    larger[: len(square), : len(square)] = square
    return larger
