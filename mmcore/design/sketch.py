"""Gram matrices of a growing list of columns, in single precision, for rough models."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Curvature, Indices, Matrix

Singles = NDArray[np.float32]

# Entries in a temporary, which should stay in the cache.
_PART = 2**17


class Sketch:
    """Rounds what `gram` gives for some columns."""

    def __init__(self, gram: Callable[[Curvature, Indices, Indices | None], Matrix]) -> None:
        self._gram, self._columns = gram, np.empty(0, np.int64)

    def add(self, columns: Indices) -> None:
        self._columns = np.concatenate([self._columns, columns])

    def gram(self, curvature: Curvature, first: int) -> Singles:
        """Return the rows of ZᵀHZ from `first` on."""
        columns = self._columns
        return self._gram(curvature, columns[first:], columns if first else None).astype(np.float32)


class DenseSketch(Sketch):
    """Keeps a rounded copy of the columns, on which BLAS is twice as fast."""

    def __init__(self, read: Callable[[Indices], Matrix], shape: tuple[int, int]) -> None:
        self._read, (self._n, self._most) = read, shape
        self._size, self._buffer = 0, np.empty((0, self._n), np.float32)

    def add(self, columns: Indices) -> None:
        old, new = self._size, self._size + len(columns)
        if new > len(self._buffer):
            room = self._most if 3 * new > self._most else 2 * new + 64
            buffer, self._buffer = self._buffer, np.empty((room, self._n), np.float32)
            self._buffer[:old] = buffer[:old]
        width = max(8, _PART // self._n)
        for first in range(0, len(columns), width):
            part = columns[first : first + width]
            self._buffer[old + first : old + first + len(part)] = self._read(part).T
        self._size = new

    def gram(self, curvature: Curvature, first: int) -> Singles:
        Z, width = self._buffer[: self._size], max(64, _PART // self._n)
        if first == 0 and not callable(curvature):
            return _square(Z, np.sqrt(curvature).astype(np.float32))
        rows = np.empty((len(Z) - first, len(Z)), np.float32)
        for start in range(first, len(Z), width):
            part, (low, high) = Z[start : start + width], (start - first, start - first + width)
            if callable(curvature):
                part = curvature(np.ascontiguousarray(part.T, np.float64)).astype(np.float32).T
            else:
                part = part * curvature.astype(np.float32)
            end = start + len(part)
            rows[low:high, :end] = (Z[:end] @ part.T).T
            rows[:low, start:end] = rows[low:high, first:start].T
        return rows


def _square(Z: Singles, roots: Singles) -> Singles:
    out, height = np.zeros((len(Z), len(Z)), np.float32), max(1024, _PART // max(len(Z), 1))
    for first in range(0, len(roots), height):
        part = Z[:, first : first + height] * roots[first : first + height]
        out += part @ part.T  # Given one array twice, BLAS computes only one triangle.
    return out
