"""Sparse columns to sweep, as if they were centred on their weighted means.

Centring would fill them. But without it each step must keep the mean of η, and two factors' dummy
columns, which have the same sum, trade that only as fast as the penalty makes them. So the
intercepts are always at their best, which takes a part AAᵀ out of the Hessian of the rest.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, empty
from mmcore.kernels.rough_columns import (
    Factors,
    RoughColumns,
    Terms,
    enlarged,
    stacked,
)
from mmcore.kernels.rough_entries import LANES, NO_COLUMNS, add_sums, with_columns
from mmcore.kernels.rough_sweeps import SPARSE

# The intercepts do not move along a direction with under this share of their largest curvature.
_FLAT = 1e-5


class RoughSparseColumns(RoughColumns):
    """Columns come as CSC arrays and shifts. With no intercept, which is first, those must be 0."""

    _variant = SPARSE

    def __init__(self, n: int, outputs: int, has_intercept: bool) -> None:
        super().__init__(n, outputs)
        self._columns, self._shifts = NO_COLUMNS, np.empty(0)
        self._is_apart = np.empty((0, 0), bool)
        self._lead = outputs if has_intercept else 0
        self._width = 1 if outputs == 1 else -(-outputs // LANES) * LANES

    def weigh(self, curvature: Floats, less: Floats | None = None) -> None:
        """Set W from what is to be `stacked`."""
        self._W, self._bounds[:, 1] = self._laid(stacked(curvature, less)), np.nan
        self._A: Floats = np.empty((0, 0))

    def solve(
        self, start: Floats, x0: Floats, gradient: Floats, lam: float, *, tol: float
    ) -> Floats | None:
        K, shifts, unit = self._outputs, self._shifts, self._unit
        if not self._lead:
            self._A = np.empty((0, len(unit)))
            return super().solve(start, x0, gradient, lam, tol=tol)
        if self._A.shape[1] < len(unit):
            self._find_means()

        def lag(x: Floats) -> Floats:
            return gradient[:K] @ self._root + self._A @ (unit * (x - x0))

        centred = gradient + np.outer(shifts, gradient[:K]).ravel() - unit * (lag(start) @ self._A)
        centred[:K] = 0.0
        if (found := super().solve(start, x0, centred, lam, tol=tol)) is not None:
            found[:K] = x0[:K] + shifts @ (found - x0).reshape(-1, K) - self._root @ lag(found)
        return found

    def _find_means(self) -> None:
        """Extend Aᵀ: the Hessian's rows for the intercepts, over a root of their own block."""
        K, known = self._outputs, self._A.shape[1] // self._outputs
        each = 1 if self._W.shape[1] == 1 else K
        sums: Any = np.zeros(((self._count - known) * each, each))
        entries, places, spans = self._columns
        add_sums(entries, places, spans[known:], self._W, self._width, sums)
        sums = sums if each == K else np.kron(sums, np.eye(K))
        if known == 0:
            sizes, axes = np.linalg.eigh(np.nan_to_num(sums[:K]))
            kept = sizes > _FLAT * sizes[-1]
            self._root, sums[:K] = axes[:, kept] / np.sqrt(sizes[kept]), 0.0
        new = self._root.T @ sums.T
        self._A = np.hstack([self._A, new]) if known else new

    def _store(self, columns: Any, scale: Floats) -> None:
        entries, rows, counts, shifts = columns
        self._columns = with_columns(self._columns, entries * scale.repeat(counts), rows, counts)
        self._shifts = np.append(self._shifts, shifts)
        shape = len(self._own), self._own.shape[1] // self._outputs
        self._is_apart = enlarged(self._is_apart, shape, False)
        entries, places, spans = self._columns
        swept = np.maximum(spans, self._n if self._lead else 0)  # There the intercept is empty.
        self._Z = entries, places, swept, self._is_apart

    def _laid(self, weights: Floats) -> Any:
        if weights.size == self._n:
            return weights.astype(np.float32).reshape(-1, 1)
        W = empty(*weights.shape[:2], self._width)
        W[..., : self._outputs], W[..., self._outputs :] = weights, 0.0
        return W.reshape(self._n, -1)

    def _new_rows(self) -> Any:
        (rows := empty(self._n + 1, self._width)).fill(0.0)
        return rows

    def _descend(self, y: Floats, rows: Any, terms: Terms, tol: float) -> bool:
        # Blending many long rows costs more than a pass over few entries.
        mixed = rows.reshape(-1)[: rows.size if rows.size < len(self._Z[0]) else 0]
        means = Factors(self._A, np.zeros(count := len(self._A)), np.ones(count))
        return self._relax(y, rows, terms, tol, means, self.most_sweeps, mixed)
