"""Columns that are swept by way of their Gram matrix, as `gram_products` takes it.

That pays while they are about as few as the rows, if their weights are fixed and serve all outputs.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Ints
from mmcore.kernels.active_set import DAMPING
from mmcore.kernels.rough_products import padded_zeros
from mmcore.kernels.rough_remedies import Remedied


class RoughGram(Remedied):
    """Columns come as their rows of the enlarged matrix. It may grow to about `most` of them."""

    is_shared = True

    def __init__(self, n: int, outputs: int, most: int) -> None:
        super().__init__(n, outputs)
        self._Z, self._W = (np.empty((0, 0), np.int16), np.empty(0)), padded_zeros(0, 0)
        self._most, self._scales = most, np.empty(0, np.float32)

    def lines(self, first: int) -> Any:
        return self._W[first : self._count, : self._count]

    def blend(self, lines: Any, V: Any) -> Any:
        return V.T

    def between(self, lines: Any, blends: Any) -> Floats:
        return np.asarray(lines[:, : blends.shape[1]] @ blends.T, float)

    def typical(self, lines: Any) -> float:
        return float(lines.diagonal().mean())

    def _store(self, columns: Any, scale: Floats) -> None:
        old, new = self._count, self._count + len(scale)
        if new > len(self._W):
            # While it grows, the old and the new are both held, so the last step is a long one.
            room = self._most if new <= self._most < 2.5 * new else new + new // 2 + 64
            self._W, smaller = padded_zeros(room, room), self._W
            self._W[:old, :old] = smaller[:old, :old]
        self._scales = np.append(self._scales, scale.astype(np.float32))
        rows = np.multiply(columns, self._scales, self._W[old:new, :new])
        rows *= self._scales[old:, None]
        np.einsum("ii->i", rows[:, old:])[:] *= 1 + DAMPING
        self._W[:old, old:new] = rows[:, :old].T

    def _new_rows(self) -> Any:
        return padded_zeros(self._outputs, self._count)

    def _length(self) -> float:
        return self._count / 3

    def _face_costs(self, used: int) -> tuple[float, float]:
        return used / self._outputs, 0.0

    def _face(self, used: Ints, rows: Any) -> tuple[Floats, Floats]:
        lines = self.lines(0)[which := used[:: self._outputs] // self._outputs]
        return lines.take(which, 1).astype(float), (lines @ rows[:, : self._count].T).ravel()
