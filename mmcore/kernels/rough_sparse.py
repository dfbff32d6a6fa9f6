"""Sparse columns to sweep, as if they were centred on their weighted means.

Centring would fill them. But without it each step must keep the mean of η, and two factors' dummy
columns, which have the same sum, trade that only as fast as the penalty makes them. So the
intercepts are always at their best, which takes a part AAᵀ out of the Hessian of the rest. Any
factor of `row_sums` adds to A, but acts with a lag.
"""

import math
from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Ints, empty
from mmcore.kernels.carried import enlarged
from mmcore.kernels.rough_columns import Factors, RoughColumns, Terms, stacked
from mmcore.kernels.rough_entries import LANES, NO_COLUMNS, add_sums, with_columns
from mmcore.kernels.rough_forms import SPARSE
from mmcore.kernels.row_sums import STRONG, RowSums

# The intercepts do not move along a direction with under this share of their largest curvature.
_FLAT = 1e-5
# The factor is found afresh once there are so many times the columns.
_GROWTH = 1.5


class RoughSparseColumns(RoughColumns):
    """Columns come as CSC arrays and shifts. With no intercept, which is first, those must be 0."""

    _variant = SPARSE

    entry_cost = 8
    """An entry costs a sweep as much as so many dense ones."""

    def __init__(self, n: int, outputs: int, has_intercept: bool) -> None:
        super().__init__(n, outputs)
        self._columns, self._shifts = NO_COLUMNS, np.empty(0)
        self._is_apart = np.empty((0, 0), bool)
        self._lead = outputs if has_intercept else 0
        self._width = 1 if outputs == 1 else -(-outputs // LANES) * LANES
        self._sums, self._renewed_at = RowSums(n, is_centred=has_intercept), 0
        self._factor, self._decay = np.empty(0, np.float32), 0.0

    def weigh(self, curvature: Floats, less: Floats | None = None) -> None:
        """Set W from what is to be `stacked`."""
        self._W = self._laid(stacked(curvature, less))
        self._A: Floats = np.empty((0, 0))
        self._outdate(is_drift=True)

    def solve(
        self, start: Floats, x0: Floats, gradient: Floats, lam: float, *, tol: float
    ) -> Floats | None:
        K, shifts, unit = self._outputs, self._shifts, self._unit
        if self._A.shape[1] < len(unit):
            self._find_loads()
        if not self._lead:
            return super().solve(start, x0, gradient, lam, tol=tol)
        means = self._A[: self._root.shape[1]]

        def lag(x: Floats) -> Floats:
            return gradient[:K] @ self._root + means @ (unit * (x - x0))

        centred = gradient + np.outer(shifts, gradient[:K]).ravel() - unit * (lag(start) @ means)
        centred[:K] = 0.0
        if (found := super().solve(start, x0, centred, lam, tol=tol)) is not None:
            found[:K] = x0[:K] + shifts @ (found - x0).reshape(-1, K) - self._root @ lag(found)
        return found

    def _find_loads(self) -> None:
        """Extend Aᵀ: the Hessian's rows for the intercepts, over a root of their own block.

        Below them are the like for any strong factor, as far as the intercepts leave it.
        """
        K, (entries, places, spans) = self._outputs, self._columns
        spans = spans[(known := self._A.shape[1] // K) :]
        size = K * (len(spans) - 1)
        sums = self._weighed(entries, places, spans) if self._lead else np.zeros((size, K))
        if known == 0:
            self._find_roots(sums[:K])
        new = self._root.T @ sums.T
        if len(u := self._factor):
            own = slice(spans[0], None)
            sums = self._weighed(entries[own] * u[places[own]], places[own], spans - spans[0])
            loads = self._own_root.T @ (sums.T - self._overlap @ new)
            new = np.vstack([new, math.sqrt(self._decay) * loads])
        self._A = np.hstack([self._A, new]) if known else new
        self._A[:, : self._lead] = 0.0

    def _find_roots(self, block: Floats) -> None:
        """Take the intercepts' own block of the Hessian, which is 0 if there are none."""
        self._root = _inverse_root(block, block)
        if len(u := self._factor):
            every, ends = np.arange(self._n, dtype=np.uint32), np.array([0, self._n])
            first, second = (self._weighed(each, every, ends) for each in (u, u * u))
            self._overlap = first @ self._root
            self._own_root = _inverse_root(second - self._overlap @ self._overlap.T, second)

    def _weighed(self, entries: Any, places: Any, spans: Ints) -> Floats:
        """Return Σ z·W for some columns, as K rows of K for each."""
        each = 1 if self._W.shape[1] == 1 else self._outputs
        sums: Any = np.zeros(((len(spans) - 1) * each, each))
        add_sums(entries, places, spans, self._W, self._width, sums)
        return sums if each == self._outputs else np.kron(sums, np.eye(self._outputs))

    def _renew_factor(self, first: int) -> None:
        """Take in the columns from `first` on. A new factor changes each group's own block."""
        self._sums.add(self._columns, max(first, int(self._lead > 0)))
        if (count := len(self._shifts)) >= _GROWTH * self._renewed_at:
            had_one, self._renewed_at = len(self._factor) > 0, count
            self._factor, strength = self._sums.factor()
            self._decay = 1 - STRONG / max(strength, STRONG)
            if had_one or len(self._factor):
                self._A = np.empty((0, 0))
                self._outdate()

    def _store(self, columns: Any, scale: Floats) -> None:
        entries, rows, counts, shifts = columns
        self._columns = with_columns(self._columns, entries * scale.repeat(counts), rows, counts)
        self._shifts = np.append(self._shifts, shifts)
        self._renew_factor(self._count)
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

    def _length(self) -> float:
        return self.entry_cost * len(self._Z[0]) / self._count * self._width**0.5 / self._outputs

    def _new_rows(self) -> Any:
        (rows := empty(self._n + 1, self._width)).fill(0.0)
        return rows

    def _descend(self, y: Floats, rows: Any, terms: Terms, tol: float) -> bool:
        # Blending many long rows costs more than a pass over few entries.
        mixed = rows.reshape(-1)[: rows.size if rows.size < len(self._Z[0]) else 0]
        A, means = self._A, self._root.shape[1]
        reach, decay = np.zeros(len(A)), np.ones(len(A))
        reach[means:], decay[means:] = np.abs(A[means:] * self._unit).max(axis=1), self._decay
        return self._relax(y, rows, terms, tol, Factors(A, reach, decay), self.most_sweeps, mixed)


def _inverse_root(block: Floats, whole: Floats) -> Floats:
    """Return R with Rᵀ·block·R = I, but for directions that are flat next to a `whole` block."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(block))
    kept = sizes > _FLAT * whole.diagonal().max()
    return axes[:, kept] / np.sqrt(sizes[kept])
