"""Dense columns to sweep. Any strong factors act with a lag, as in the method of multipliers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, empty
from mmcore.kernels.rough_columns import MOST_SWEEPS, Factors, RoughColumns
from mmcore.kernels.rough_products import PADDING, round_columns

# After so many sweeps, strong factors are looked for.
_SLOW = 12
# So many strong factors are looked for, and so many over all the outputs.
_MOST_FACTORS, _MOST_LAGS = 16, 64


class RoughDenseColumns(RoughColumns):
    """Columns come as those of an array."""

    _variant = 0

    def __init__(self, n: int, outputs: int) -> None:
        super().__init__(n, outputs)
        self._padded = -(-n // PADDING) * PADDING
        self._Z, self._along = (np.empty((0, self._padded), np.int16), np.empty(0)), self._zeros(0)
        self._is_slow, self._sought, self._searched = False, _MOST_FACTORS, 0
        self._factors: Factors | None = None

    def weigh(self, curvature: Floats, less: Floats | None = None) -> None:
        super().weigh(curvature, less)
        if self._has_factors:  # New weights seldom bring any.
            self._factors = None

    @property
    def _has_factors(self) -> bool:
        return self._factors is not None and len(self._factors.decay) > 0

    def _store(self, columns: Any, scale: Floats) -> None:
        (entries, scales), old, new = self._Z, self._count, self._count + len(scale)
        if new > len(entries):
            entries, shorter = empty(new + new // 2 + 64, self._padded, kind=np.int16), entries
            entries[:old] = shorter[:old]
        round_columns(np.ascontiguousarray(columns.T), entries[old:new], scale := scale.copy())
        self._Z = entries, np.append(scales, scale.repeat(self._outputs))
        # Looking is dear, and a few more columns seldom bring strong factors where there were none.
        if self._has_factors or new > 2 * self._searched:
            self._factors = None

    def _laid(self, weights: Floats) -> Any:
        W = self._zeros(weights.size // self._n)
        W[:, : self._n] = weights.reshape(self._n, -1).T
        return W

    def _new_rows(self) -> Any:
        return self._zeros(self._outputs)

    def _descend(self, y: Floats, rows: Any, terms: Any, tol: float) -> bool:
        none, mixed = Factors.none(len(y)), rows.reshape(-1)
        if not self._is_slow and self._relax(y, rows, terms, tol, none, _SLOW, mixed):
            return True
        if self._factors is None:
            self._factors, self._searched = self._strong_factors(y), self._count
            self._is_slow, self._bounds[:, 1] = True, np.nan
        factors = self._factors if self._has_factors else none
        return self._relax(y, rows, terms, tol, factors, MOST_SWEEPS, mixed)

    def _strong_factors(self, y: Floats) -> Factors:
        K, (entries, scales) = self._outputs, self._Z
        Z = entries[: self._count] * scales[::K, None].astype(np.float32)
        is_used = np.count_nonzero(y.reshape(-1, K), axis=1) > 0
        count = max(1, min(self._sought, _MOST_FACTORS, _MOST_LAGS // K, len(Z)))
        V, along = self._leading(Z, is_used[:, None], count)
        diagonals = []
        if len(self._W) == 1:
            HV, diagonals = np.kron(Z @ (self._W * along).T, np.eye(K)), [self._W[0]]
        else:
            HV = np.empty((len(y), count * K))
            for k, W in enumerate(self._rows_of_blocks()):
                HV[k::K] = Z @ (along[:, None] * W).reshape(-1, self._padded).T
                diagonals.append(W[k].copy())
        if not np.isfinite(HV.sum() + V.sum()):  # The columns are too large for single precision.
            return Factors.none(len(y))
        sizes, axes = np.linalg.eigh((V.T @ HV.reshape(len(Z), -1)).reshape(HV.shape[1], -1))
        # About the largest eigenvalue that independent columns would have, by Marchenko and Pastur.
        some = Z[:: 1 + len(Z) // 100]
        typical = np.vecdot(some, some).mean() * np.sum(diagonals) / (len(diagonals) * self._n)
        level = typical * (1 + math.sqrt(np.count_nonzero(is_used) / self._n)) ** 2
        strong = sizes > 2 * level
        self._sought = 2 * math.ceil(np.count_nonzero(strong) / K) + 1
        self._along = along if strong.any() else along[:0]
        decay = 1 - level / sizes[strong]
        A = (axes[:, strong] * np.sqrt(decay / sizes[strong])).T @ HV.T
        return Factors(A.astype(float), np.abs(A * self._unit).max(axis=1), decay)

    def _leading(self, Z: Any, is_used: Any, count: int) -> tuple[Any, Any]:
        """Return about the leading left singular vectors V of the used rows of Z, and VᵀZ.

        Strong factors last, so where there were some, one power step from those will do.
        """
        along, steps = self._along[:count], 1
        if len(along) < count:
            start = np.random.default_rng(0).standard_normal((len(Z), count), np.float32)
            along, steps = (start * is_used).T @ Z, 2
        for _ in range(steps):
            V = np.linalg.qr(Z @ along.T * is_used)[0]
            along = V.T @ Z
        return V, along

    def _rows_of_blocks(self) -> Iterator[Any]:
        """Yield row k of every block, for each output k."""
        K, W = self._outputs, self._W
        for k, own in enumerate(np.eye(K, dtype=np.float32)):
            yield (
                own[:, None] * W[k] - W[K + k] * W[K:] if len(W) < K * K else W[k * K : (k + 1) * K]
            )

    def _zeros(self, count: int) -> Any:
        (out := empty(count, self._padded)).fill(0.0)
        return out
