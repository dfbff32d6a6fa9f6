"""A regression model before lam is chosen: standardised columns, the loss, and the null fit."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, PenaltyTerm, Vector
from mmcore.contracts.penalty_term import L1
from mmcore.regression.data import Data
from mmcore.regression.design import design_class
from mmcore.regression.features import describe_column, require_finite
from mmcore.regression.fidelity import RowFidelity
from mmcore.regression.intercept import fit_intercept
from mmcore.regression.kinks import KinkedFidelity
from mmcore.regression.settings import Settings

EPSILON = float(np.finfo(float).eps)
# Centring products rather than entries loses digits as the square of mean/sd; past this, copy.
_LARGEST_IMPLICIT_CENTER = 30.0


class Model:
    """Coordinates are the intercept, then the free columns, then the penalised ones.

    Every column is standardised, whatever the user asked: `standardize` decides only the `unit`
    in which the penalty sees a coefficient. Constant and excluded columns have no coordinate.
    """

    def __init__(self, data: Data, settings: Settings) -> None:
        self.data = data = data.without_weightless_rows(settings.loss)
        self.settings = settings
        self.weights = data.weights / data.weights.sum()
        self._standardize()
        bound = settings.loss.bind(data.y, data.weights, data.strata)
        fidelity = KinkedFidelity if bound.kinked else RowFidelity
        self.loss = fidelity(self.design, bound, data.offset, settings.loss.quadratic)
        self._fit_null()

    def penalty(self, lam: float | Vector) -> PenaltyTerm:
        """Return the penalty at one lam, or at a column of them."""
        ratio = self.settings.l1_ratio
        # A plugin is never asked about a lam of 0, where its formula may be 0/0.
        function = self.settings.penalty if ratio and np.all(lam) else L1
        strength, ridge = lam * ratio * self.factors, lam * (1 - ratio) * self._ridge_factors
        return PenaltyTerm(function, self.n_free, strength, self.unit, ridge)

    def rounding(self, b: Vector) -> float:
        """Return the rounding error of the objective near b, mostly inherited from that of η."""
        reach = self._offset_size + np.abs(b).sum(-1)
        return 16 * EPSILON * (abs(self.null_value) + self.slope * reach)

    def to_coordinates(self, intercept: float | None, slopes: Vector) -> Vector:
        """Return b for coefficients in the user's units; by default, with the null fit's mean η."""
        b, real = self.null.copy(), slice(self.lead, None)
        b[real] = slopes[self.design.columns[real]] / self.design.scale[real]
        if self.lead and intercept is not None:
            b[0] = intercept + self._column_means @ slopes
        return b

    def centering(self, coordinates: Indices, b: Vector) -> Vector:
        """Return how far centring has lowered η, for the b of some coordinates."""
        return b @ self._centers[coordinates]

    @cached_property
    def is_tall(self) -> bool:
        """Whether distinct rows outnumber coordinates. Repeats are as weights, and do not count."""
        if self.design.n <= self.design.size:
            return False
        marks = self.design.dot(np.cos(np.arange(self.design.size)))
        targets = self.data.y.reshape(len(marks), -1).sum(axis=1)
        return len(np.unique(marks.astype(np.float32) + 1j * targets)) > self.design.size

    @cached_property
    def curvature(self) -> float:
        """The loss's typical curvature in η at the null fit; 1 for least squares."""
        if not self.loss.kinked:
            g = self.loss.gradient(self.null)
            bend = g @ self.loss.hessian(self.null).product(g)
            if bend > 0:
                return float(bend / (self.weights @ self.design.dot(g) ** 2))
        return 1 / self.width

    @cached_property
    def width(self) -> float:
        """A smoothing width on the scale of the null fit's residuals."""
        return abs(self.null_value) / self.slope**2 or 1.0

    def _standardize(self) -> None:
        X, settings = self.data.X, self.settings
        kind = design_class(X)
        mean, variance, varies = kind.moments(X, self.weights)
        self._require_representable(mean, variance, varies)
        sd = np.sqrt(np.maximum(variance, 0.0))
        constant = sd <= 4 * EPSILON * np.abs(mean)
        self._column_means, self.lead = mean, int(settings.fit_intercept)
        center = mean if settings.fit_intercept or not settings.loss.has_intercept else 0 * mean
        # With no intercept to stand in for it, a constant column is a feature like any other.
        sd = np.where(constant, np.abs(mean - center), sd)
        factor = settings.penalty_factor
        free = np.flatnonzero((sd > 0) & (factor == 0))
        penalised = np.flatnonzero((sd > 0) & (factor > 0) & (factor < np.inf))
        kept = np.concatenate([free, penalised])
        shift = np.zeros(len(sd))
        shift[kept] = np.where(np.abs(center) > _LARGEST_IMPLICIT_CENTER * sd, center, 0.0)[kept]

        def with_intercept(first: float, rest: NDArray[Any]) -> Vector:
            return np.concatenate([[first][: self.lead], rest])

        self.design = kind(
            kind.shifted(X, shift) if shift.any() else X,
            with_intercept(0, kept).astype(np.int64),
            with_intercept(0.0, 1 / sd[kept]),
            with_intercept(-1.0, (center - shift)[kept] / sd[kept]),
        )
        self._centers = with_intercept(0.0, center[kept] / sd[kept])
        self.n_free = self.lead + len(free)
        self.factors = factor[penalised]
        self.unit = np.ones(len(penalised)) if settings.standardize else 1 / sd[penalised]
        self._ridge_factors = np.concatenate([np.zeros(self.n_free), self.factors * self.unit**2])

    def _require_representable(self, mean: Vector, variance: Vector, varies: NDArray[Any]) -> None:
        sound = np.isfinite(mean) & np.isfinite(variance) & ~(varies & (np.abs(variance) < 1e-290))
        if not sound.all():
            names = self.data.feature_names
            require_finite(self.data.X, names)
            raise ValueError(
                f"X's {describe_column(int(sound.argmin()), names)} is too large or too small "
                "for its variance to be a float64; rescale it"
            )

    def _fit_null(self) -> None:
        """Find the intercept-only fit and `divisor`, its largest gradient entry (0 if rounding)."""
        loss, data = self.loss, self.data
        offset = np.zeros(self.design.n) if data.offset is None else data.offset
        self.null = np.zeros(self.design.size)
        if self.lead:
            guesses = [0.0] if data.offset is None else [0.0, -float(offset.max())]
            if data.y.ndim == 1 and not self.settings.loss.convex:
                guesses.append(_median(data.y - offset, self.weights))
            self.null[0] = fit_intercept(loss.bound, offset, guesses)
            if isinstance(loss, KinkedFidelity):
                guide = np.zeros(self.design.size)
                guide[0] = fit_intercept(loss.tangent(self.null), 0 * offset, [0.0])
                loss.steer(guide)
        self.null_value, gradient = loss.value(self.null), loss.gradient(self.null)
        if not (np.isfinite(self.null_value) and np.isfinite(gradient).all()):
            raise ValueError(
                "the loss or its gradient is not finite at the offset; rescale it or y"
            )
        rows, eta = loss.row_gradient(self.null), loss.predictor(self.null)
        self.slope = float(np.abs(rows).sum())
        self._offset_size = float(np.abs(offset).max())
        noise = 16 * EPSILON * self.slope
        if not loss.kinked:
            nudge = 4 * EPSILON * (np.abs(eta) + np.abs(offset))
            noise += float(np.abs(loss.bound.gradient(eta + nudge) - rows).sum())
        divisor = float(np.abs(gradient[self.lead :]).max(initial=0.0))
        self.divisor = divisor if divisor > noise else 0.0


def _median(values: Vector, weights: Vector) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), 0.5 - 1e-12)]])
