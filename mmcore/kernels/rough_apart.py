"""Coordinate descent on a quadratic, in single precision, where each output is penalised apart.

    minimise  g·(x − x₀) + ‖Z(x − x₀)‖²/2 in the metric W + Σ ridge·x²/2 + Σ ψ(|x|), within a box

A coordinate is one output of one column. Any intercepts come first, and are always at their best.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Ints
from mmcore.kernels.active_set import Pieces
from mmcore.kernels.apart_sweeps import CURVATURE, FIELDS, PUSH, RELAX, ROWS
from mmcore.kernels.mixer import room_to_mix
from mmcore.kernels.rough_entries import NO_COLUMNS, with_columns
from mmcore.kernels.rough_forms import SPARSE
from mmcore.kernels.rough_products import padded_zeros, with_rounded
from mmcore.kernels.rough_set import Ray

# Smaller weights are dropped, since their products would be subnormal, and so slow.
_LIGHTEST = 1e-18


class RoughApart:
    """Columns and coordinates only grow. They are swept with Anderson's acceleration."""

    most_sweeps = 600
    """A solve gives up after so many."""

    sweeps: int
    """Those that the last solve took, unless it gave up."""

    def __init__(self, n: int, outputs: int, *, has_intercept: bool, is_dense: bool) -> None:
        self._n, self._outputs, self._lead = n, outputs, outputs * has_intercept
        self._variant, self._ones = 0 if is_dense else SPARSE, padded_zeros(1, n)[0] + 1
        no_rows = padded_zeros(0, n).astype(np.int16), np.empty(0)
        self._Z: Any = no_rows if is_dense else NO_COLUMNS
        self._shifts, self._known = np.empty(0), np.empty((0, FIELDS))

    def store(self, columns: Any) -> None:
        """Add those of an array; or CSC arrays and shifts, which must be 0 with no intercept."""
        if self._variant == SPARSE:
            self._Z = with_columns(self._Z, *columns[:3])
            self._shifts = np.append(self._shifts, columns[3])
        else:
            (entries, scales), new = self._Z, np.ones(columns.shape[1])
            self._Z = with_rounded(entries, len(scales), columns, new), np.append(scales, new)

    def extend(self, sources: Ints, outputs: Ints, ray: Ray) -> None:
        """Add coordinates, given the column and the output of them all, and their penalty."""
        self._sources, self._output, self._ray = sources, outputs, ray
        self.pieces = Pieces(ray.ends[0], ray.levels[0], ray.bends[0])
        self._box = ray.box if np.isfinite(ray.box).any() else ray.box[:0]
        self._order = self._lead + np.argsort(outputs[self._lead :], kind="stable")
        self._turns = outputs[self._order].searchsorted(np.arange(self._outputs + 1))
        new = np.full((len(sources) - len(self._known), FIELDS), np.nan)
        self._known = np.concatenate([self._known, new])

    def weigh(self, curvature: Floats, less: Floats | None = None) -> None:
        """Set W from a K × K block for each row; or from diagonals, `less` any uuᵀ."""
        own = np.einsum("ikk->ik", curvature) if curvature.ndim == 3 else curvature
        D, U = self._laid(curvature.reshape(self._n, -1)), self._laid(own[:, :0])
        if less is not None:  # Rounding must not leave less than the rest of a block implies.
            U, own = self._laid(less), np.fmax(own - less * less, 1e-6 * own)
        self._W = D, U, self._laid(own)
        masses = self._W[2].sum(axis=1, dtype=float) * (self._lead > 0)
        self._gives = np.divide(1.0, masses, out=masses, where=masses > 0)
        self._known[:, CURVATURE] = np.nan

    def violations(self, lams: Floats, X: Floats, gradients: Floats, first: int) -> list[float]:
        """Return the largest entry of the least subgradient, from `first` on, at each row of X."""
        return self._ray.violations(lams, X, gradients, first)

    def onward(self, earlier: Floats, x: Floats, ahead: float) -> Floats:
        """Go past x, `ahead` times as far as from a shorter point, but not past 0 or the box."""
        trend = x.copy()
        trend[: len(earlier)] -= earlier
        out = x + ahead * trend
        out[(out * x <= 0) & (self.pieces.levels[:, 0] > 0)] = 0.0
        return out.clip(*self._box) if len(self._box) else out

    def solve(
        self, start: Floats, x0: Floats, gradient: Floats, lam: float, *, tol: float
    ) -> Floats | None:
        """Descend from `start` until violations are about `tol`, or give up if that is slow."""
        if self._variant != SPARSE or not self._lead:
            return self._descend(start.copy(), x0, gradient, lam, tol)
        # The columns are swept without their shifts, which the intercepts take on meanwhile.
        K, shifts, x = self._outputs, self._shifts[self._sources], start.copy()
        x[:K] -= np.bincount(self._output, shifts * (x - x0), K)
        found = self._descend(x, x0, gradient + shifts * gradient[self._output], lam, tol)
        if found is not None:
            found[:K] += np.bincount(self._output, shifts * (found - x0), K)
        return found

    def _descend(
        self, x: Floats, x0: Floats, gradient: Floats, lam: float, tol: float
    ) -> Floats | None:
        push: Any = PUSH[self._variant]
        relax: Any = RELAX[self._variant]
        either = (None, self._Z) if self._variant == SPARSE else (self._Z, None)
        layout, step = (*either, self._order, self._turns, self._sources), x - x0
        E, work = padded_zeros(self._outputs, self._n), padded_zeros(ROWS, self._n)
        if step.any():
            push(*layout, step, self._ones, E)
            E[: self._lead] += step[: self._lead, None].astype(np.float32)
        (ends, levels, bends), mixed = self.pieces, (E.reshape(-1), np.empty(0))
        penalty = lam * ends, lam * levels, bends, lam * self._ray.ridge, self._box
        self.sweeps = relax(
            *layout, *self._W, self._gives, *penalty, gradient, self._known, x, E, work, tol,
            self.most_sweeps, *mixed, *room_to_mix(x, *mixed),
        )  # fmt: skip
        return x if self.sweeps else None

    def _laid(self, weights: Floats) -> Any:
        """Return a padded row for each column of some weights."""
        out = padded_zeros(weights.shape[1], self._n)
        out[:, : self._n] = weights.T
        out *= np.abs(out) >= _LIGHTEST
        return out
