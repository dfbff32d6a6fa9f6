"""Dense columns to sweep, as `rough_products` takes them."""

from functools import cache
from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Ints
from mmcore.kernels.active_set import DAMPING
from mmcore.kernels.rough_columns import stacked
from mmcore.kernels.rough_products import LARGEST, padded_zeros, with_rounded
from mmcore.kernels.rough_remedies import Remedied

_pairs = cache(np.triu_indices)
# So many vectors share a product with the columns.
_WIDTH = 256


class RoughDenseColumns(Remedied):
    """Columns come as those of an array."""

    _largest = LARGEST

    def __init__(self, n: int, outputs: int) -> None:
        super().__init__(n, outputs)
        self._Z = padded_zeros(0, n).astype(np.int16), np.empty(0)

    def weigh(self, curvature: Floats, less: Floats | None = None) -> None:
        """Set W from what is to be `stacked`."""
        weights = stacked(curvature, less).reshape(self._n, -1)
        self._W = padded_zeros(weights.shape[1], self._n)
        self._W[:, : self._n], self._bounds[:, 2:] = weights.T, np.nan
        self._outdate(is_drift=True)
        self._strong.outdate()

    @property
    def is_shared(self) -> bool:
        return len(self._W) == 1

    def lines(self, first: int) -> Any:
        return self._columns(slice(first, self._count))

    def blend(self, lines: Any, V: Any) -> Any:
        return V.T @ lines

    def between(self, lines: Any, blends: Any) -> Floats:
        if self.is_shared:
            return np.asarray(lines @ (self._W * blends).T, float)
        K, count = self._outputs, len(blends)
        block, pairs = np.empty((len(lines), K, count, K)), _pairs(K)
        for first in range(0, len(pairs[0]), width := max(_WIDTH // count, 1)):
            left, right = (each[first : first + width] for each in pairs)
            weighted = (self._weights(left, right)[:, None] * blends).reshape(-1, self._W.shape[1])
            found = (weighted @ lines.T).reshape(len(left), count, -1).mT
            block[:, left, :, right] = block[:, right, :, left] = found
        return block.reshape(-1, count * K)

    def typical(self, lines: Any) -> float:
        some = lines[:: 1 + len(lines) // 100]
        W = self._W if self.is_shared else self._weights(*np.diag_indices(self._outputs))
        return float(np.vecdot(some, some).mean() * W.sum() / (len(W) * self._n))

    def _store(self, columns: Any, scale: Floats) -> None:
        (entries, scales), scale = self._Z, scale.copy()
        entries = with_rounded(entries, self._count, columns, scale, self._largest)
        self._Z = entries, np.append(scales, scale.repeat(self._outputs))

    def _new_rows(self) -> Any:
        return padded_zeros(self._outputs, self._n)

    def _length(self) -> float:
        return self._n if self.is_shared else 2 * self._n

    def _face_costs(self, used: int) -> tuple[float, float]:
        return used / self._outputs if self.is_shared else used, self._n

    def _face(self, used: Ints, rows: Any) -> tuple[Floats, Floats]:
        columns = self._columns(used[:: self._outputs] // self._outputs)
        if self.is_shared:
            weighted = columns * np.sqrt(self._W, dtype=float)
            H = weighted @ weighted.T
        else:
            np.einsum("ii->i", H := self.between(columns, columns))[:] *= 1 + DAMPING
        return H, (columns @ rows.T).ravel()

    def _columns(self, which: slice | Ints) -> Any:
        entries, scales = self._Z
        return entries[which] * scales[:: self._outputs][which, None].astype(np.float32)

    def _weights(self, left: Ints, right: Ints) -> Any:
        """Return a row of every block's entry, for each of some pairs of outputs."""
        K, W = self._outputs, self._W
        if len(W) == K * K:
            return W[left * K + right]
        return (left == right)[:, None] * W[left] - W[K + left] * W[K + right]
