"""Block coordinate descent on a quadratic with a penalty on norms, in single precision.

    minimise  g·(x − x₀) + ‖Z(x − x₀)‖²/2 in the metric W + Σ ridge·x²/2 + Σ ψ(‖unit·x‖ of a group)

`Singles` add a penalty on each coordinate, and a box.

Where the columns share a few strong factors, each step must leave those as they are, and so is
tiny. Their part of the Hessian, AAᵀ, then acts only with a lag, as in the method of multipliers.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mmcore.kernels._jit import Floats, Ints, empty
from mmcore.kernels.active_set import Pieces
from mmcore.kernels.mixer import room_to_mix
from mmcore.kernels.rough_entries import LANES, NO_COLUMNS, with_columns
from mmcore.kernels.rough_products import PADDING
from mmcore.kernels.rough_sweeps import PUSH, RELAX, SINGLES, SPARSE, WORST_VIOLATIONS, extrapolated

# After so many sweeps strong factors are looked for, and after so many more the solve is given up.
_SLOW, _MOST_SWEEPS = 12, 600
# So many strong factors are looked for, and so many over all the outputs.
_MOST_FACTORS, _MOST_LAGS = 16, 64
_NONE = np.empty(0)


class Singles(NamedTuple):
    """The box of each coordinate, and its own penalty at lam 1."""

    box: Floats
    pieces: Pieces


class RoughColumns:
    """Columns that only grow, and are swept with Anderson's acceleration."""

    _variant = 0
    _pattern: tuple[Any, Any] = None, None

    def __init__(self, n: int, outputs: int) -> None:
        self._n, self._outputs, self._count = n, outputs, 0
        self._padded = -(-n // PADDING) * PADDING
        self._Z, self._own, self._bounds = self._zeros(0), np.empty((0, 0)), np.empty(0)
        self._is_slow, self._sought, self._searched = False, _MOST_FACTORS, 0
        self._along = self._zeros(0)
        self._factors: tuple[Floats, Floats, Floats] | None = None

    def extend(
        self, columns: Any, starts: Ints, unit: Floats, pieces: Pieces, ridge: Floats,
        singles: Singles | None,
    ) -> None:  # fmt: skip
        """Add columns, given all the groups and coordinates, with their penalty at lam 1."""
        self.pieces, self._ridge, self._stiffness = pieces, ridge, ridge / unit**2
        self._singles, self._extra = singles, SINGLES if singles else 0
        self._in_y: Any = _in_y(singles, unit) if singles else (None, None)
        self._store(columns, 1 / unit[self._count * self._outputs :: self._outputs])
        own = np.full((len(unit), np.diff(starts).max()), np.nan)
        bounds = np.full(len(starts) - 1, np.nan)
        own[: len(self._own), : self._own.shape[1]] = self._own
        bounds[: len(self._bounds)] = self._bounds
        self._own, self._bounds = own, bounds  # each group's own block, and NaN until that is known
        self._count, self._starts, self._unit = len(unit) // self._outputs, starts, unit
        # Looking is dear, and a few more columns seldom bring strong factors where there were none.
        if self._has_factors or self._count > 2 * self._searched:
            self._factors = None

    def weigh(self, curvature: Floats, less: Floats | None = None) -> None:
        """Set W, from a number or a K × K block for each row of Z; or to diagonals, `less` uuᵀ."""
        self._W = self._laid(curvature if less is None else np.stack([curvature, less], axis=1))
        self._bounds[:], self._is_factored = np.nan, less is not None
        if self._has_factors:  # New weights seldom bring any.
            self._factors = None

    def violations(self, lams: Floats, X: Floats, gradients: Floats, first: int) -> list[float]:
        """Return the largest entry of the least subgradient, from `first` on, at each row of X."""
        penalty: Any = self._starts, self._unit, *self.pieces, *self._in_y, self._ridge
        work, out = np.empty((2, X.shape[1])), np.empty(len(X))
        measure: Any = WORST_VIOLATIONS[self._extra]
        measure(lams, X, gradients, first, *penalty, work, out)
        return out.tolist()

    def onward(self, earlier: Floats, x: Floats, ahead: float) -> Floats:
        """Return the point that is `extrapolated`, as far as 0 and the box let each entry go."""
        out = extrapolated(self._starts, earlier, x, ahead)
        if self._singles is None:
            return out
        (lower, upper), pieces = self._singles
        out[(out * x <= 0) & (pieces.levels[:, 0] > 0)] = 0.0
        return np.where((x == lower) | (x == upper), x, out.clip(lower, upper))

    def solve(
        self, start: Floats, x0: Floats, gradient: Floats, lam: float, *, tol: float
    ) -> Floats | None:
        """Descend from `start` until violations are about `tol`, or give up if that is slow."""
        unit, rows = self._unit, self._new_rows()
        y, (ends, levels, bends) = start * unit, self.pieces
        box, own = self._in_y
        own = None if own is None else own * [[[lam]], [[lam]], [[1.0]]]
        terms = lam * ends, lam * levels, bends, box, own, gradient / unit, lam * self._stiffness
        PUSH[self._variant](self._Z, *self._pattern, self._W, self._outputs, y - x0 * unit, rows)
        if not self._is_slow:
            self._is_slow = not self._descend(y, rows, terms, tol, _SLOW)
        if self._is_slow and not self._descend(y, rows, terms, tol, _MOST_SWEEPS):
            return None
        if self._singles is None:
            return y / unit
        lower, upper = self._singles.box  # Rounding must not take a coordinate off its bound.
        return np.select([y <= box[0], y >= box[1]], [lower, upper], (y / unit).clip(lower, upper))

    @property
    def _has_factors(self) -> bool:
        return self._factors is not None and len(self._factors[2]) > 0

    def _store(self, columns: Any, scale: Floats) -> None:
        self._Z = self._appended(self._Z, columns, scale)

    def _laid(self, weights: Floats) -> Any:
        """Return W, given a number or some rows of K for each row of Z."""
        W = self._zeros(weights.size // self._n)
        W[:, : self._n] = weights.reshape(self._n, -1).T
        return W

    def _new_rows(self) -> Any:
        return self._zeros(self._outputs + self._is_factored)

    def _to_mix(self, rows: Any) -> Any:
        return rows.reshape(-1)

    def _appended(self, Z: Any, columns: Floats, scale: Floats) -> Any:
        old, new = self._count, self._count + len(scale)
        if new > len(Z):
            Z, shorter = self._empty(new + new // 2 + 64), Z
            Z[:old] = shorter[:old]
        np.multiply(columns.T, scale[:, None], Z[old:new, : self._n], casting="same_kind")
        Z[old:new, self._n :] = 0.0
        return Z

    def _descend(self, y: Floats, rows: Any, terms: Any, tol: float, most: int) -> bool:
        if self._is_slow and self._factors is None:
            A, decay = self._strong_factors(y)
            self._factors = A, np.abs(A * self._unit[:, None]).max(axis=0), decay
            self._searched = self._count
            self._bounds[:] = np.nan
        lagged = self._factors if self._has_factors else None
        A, reach, decay = lagged or (np.empty((len(y), 0)), _NONE, _NONE)
        lag, mixed = np.zeros(len(decay)), self._to_mix(rows)
        relax: Any = RELAX[self._variant + self._extra]
        return bool(relax(
            self._Z, *self._pattern, self._W, self._outputs, self._starts, self._unit, *terms,
            self._own, self._bounds, y, rows, np.empty((3, len(y))), A, reach, decay, lag, tol,
            most, mixed, *room_to_mix(y, mixed, lag),
        ))  # fmt: skip

    def _strong_factors(self, y: Floats) -> tuple[Floats, Floats]:
        """Return A, and the share of the lag along each of its columns that outlasts a sweep."""
        K, Z = self._outputs, self._Z[: self._count]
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
            return np.empty((len(y), 0)), _NONE
        sizes, axes = np.linalg.eigh((V.T @ HV.reshape(len(Z), -1)).reshape(HV.shape[1], -1))
        # About the largest eigenvalue that independent columns would have, by Marchenko and Pastur.
        some = Z[:: 1 + len(Z) // 100]
        typical = np.vecdot(some, some).mean() * np.sum(diagonals) / (len(diagonals) * self._n)
        level = typical * (1 + math.sqrt(np.count_nonzero(is_used) / self._n)) ** 2
        strong = sizes > 2 * level
        self._sought = 2 * math.ceil(np.count_nonzero(strong) / K) + 1
        self._along = along if strong.any() else along[:0]
        decay = 1 - level / sizes[strong]
        return np.ascontiguousarray(HV @ axes[:, strong] * np.sqrt(decay / sizes[strong])), decay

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
                own[:, None] * W[k] - W[K + k] * W[K:]
                if self._is_factored
                else W[k * K : (k + 1) * K]
            )

    def _zeros(self, count: int) -> Any:
        out = self._empty(count)
        out.fill(0.0)
        return out

    def _empty(self, count: int) -> Any:
        return empty(count, self._padded)


class RoughSparseColumns(RoughColumns):
    """Columns come as CSC arrays and shifts. An intercept, which is first, takes up the shifts."""

    _variant = SPARSE

    def __init__(self, n: int, outputs: int) -> None:
        super().__init__(n, outputs)
        self._Z, self._pattern, self._shifts = NO_COLUMNS[0][None], NO_COLUMNS[1:], np.empty(0)
        self._width = 1 if outputs == 1 else -(-outputs // LANES) * LANES

    def solve(
        self, start: Floats, x0: Floats, gradient: Floats, lam: float, *, tol: float
    ) -> Floats | None:
        K, shifts = self._outputs, self._shifts
        start, x0 = start.copy(), x0.copy()
        for x in (start, x0):
            x[:K] -= shifts @ x.reshape(-1, K)
        gradient = gradient + np.outer(shifts, gradient[:K]).ravel()
        if (found := super().solve(start, x0, gradient, lam, tol=tol)) is not None:
            found[:K] += shifts @ found.reshape(-1, K)
        return found

    def _store(self, columns: Any, scale: Floats) -> None:
        entries, rows, counts, shifts = columns
        held = with_columns((self._Z, *self._pattern), entries * scale.repeat(counts), rows, counts)
        self._Z, self._pattern = held[0][None], held[1:]
        self._shifts = np.append(self._shifts, shifts)

    def _laid(self, weights: Floats) -> Any:
        if weights.size == self._n:
            return weights.astype(np.float32).reshape(-1, 1)
        W = empty(*weights.shape[:2], self._width)
        W[..., : self._outputs], W[..., self._outputs :] = weights, 0.0
        return W.reshape(self._n, -1)

    def _new_rows(self) -> Any:
        (rows := empty(self._n + 1, self._width)).fill(0.0)
        return rows

    def _to_mix(self, rows: Any) -> Any:
        """Blending many long rows costs more than a pass over few entries."""
        return rows.reshape(-1)[: rows.size if rows.size < self._Z.size else 0]

    def _strong_factors(self, y: Floats) -> tuple[Floats, Floats]:
        return np.empty((len(y), 0)), np.empty(0)


def _in_y(singles: Singles, unit: Floats) -> Any:
    """Return the box and the stacked pieces, for y = unit·x."""
    (ends, levels, bends), column = singles.pieces, unit[:, None]
    return singles.box * unit, np.array([ends * column, levels / column, bends / column**2])
