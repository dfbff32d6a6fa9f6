"""A regression model before lam is chosen: standardised columns, the loss, and the null fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Fidelity, Indices, PenaltyTerm, Vector
from mmcore.contracts.penalty_term import L1
from mmcore.regression.data import Data
from mmcore.regression.features import describe_column
from mmcore.regression.fidelity import GramFidelity, RowFidelity
from mmcore.regression.intercept import fit_intercept, probe
from mmcore.regression.kinks import KinkedFidelity
from mmcore.regression.lazy import cached_property
from mmcore.regression.results import Setup
from mmcore.regression.settings import Settings
from mmcore.regression.source import Columns, Source

EPSILON = float(np.finfo(float).eps)
# Centring products rather than entries loses digits as the square of mean/sd; past this, copy.
_LARGEST_IMPLICIT_CENTER = 30.0


class Model:
    """Coordinates are the intercept, then the free columns, then the penalised ones.

    Every column is standardised, whatever the user asked: `standardize` decides only the `unit`
    in which the penalty sees a coefficient. Constant and excluded columns have no coordinate.
    """

    def __init__(self, data: Source, settings: Settings) -> None:
        self.data, self.settings = data.weighted(settings.loss), settings
        self._standardize()
        self.size = len(self.columns.source)
        self.loss = self.data.fidelity(settings.loss, self.columns)
        self._fit_null()

    def penalty(self, lam: float | Vector) -> PenaltyTerm:
        """Return the penalty at one lam, or at a column of them."""
        ratio = self.settings.l1_ratio
        # A plugin is never asked about a lam of 0, where its formula may be 0/0.
        function = self.settings.penalty if ratio and np.all(lam) else L1
        strength, ridge = lam * ratio * self.factors, lam * (1 - ratio) * self.ridge_factors
        return PenaltyTerm(function, self.n_free, strength, self.unit, ridge)

    def rounding(self, b: Vector) -> float:
        """Return the rounding error of the objective near b, mostly inherited from that of η."""
        reach = self._offset_size + np.abs(b).sum(-1)
        return 16 * EPSILON * (abs(self.null_value) + self.slope * reach)

    def setup(self, majorizer: str) -> Setup:
        """Return what results keep of the model."""
        data, settings, penalised = self.data, self.settings, slice(self.n_free, None)
        scale, factors = self.columns.scale[penalised], np.zeros((3, data.shape[1]))
        ridge = self.ridge_factors[penalised] / self.unit**2
        factors[:, self.columns.source[penalised]] = self.factors, ridge, self.unit / scale
        return Setup(
            settings.loss,
            settings.penalty,
            settings.l1_ratio,
            settings.fit_intercept,
            majorizer,
            data.shape[0],
            data.coding,
            None if data.classes is None else tuple(data.classes.tolist()),
            data.strata_levels,
            data.offset_name,
            factors,
        )

    def to_coordinates(self, intercept: float | None, slopes: Vector) -> Vector:
        """Return b for coefficients in the user's units; by default, with the null fit's mean η."""
        b, real = self.null.copy(), slice(self.lead, None)
        b[real] = slopes[self.columns.source[real]] / self.columns.scale[real]
        if self.lead and intercept is not None:
            b[0] = intercept + self._column_means @ slopes
        return b

    def to_user(self, coordinates: Indices, b: Vector) -> tuple[Vector, Indices, Vector]:
        """Return intercepts, columns of X and their slopes, for rows b on some coordinates."""
        real = coordinates[self.lead :]
        intercepts = b[:, 0] - b @ self._centers[coordinates] if self.lead else np.zeros(len(b))
        return intercepts, self.columns.source[real], b[:, self.lead :] * self.columns.scale[real]

    @cached_property
    def quickest_loss(self) -> Fidelity:
        """The loss on all coordinates, through its Gram matrix if that is small and all of it."""
        if self.loss.quadratic and self.size <= max(64, min(self.loss.column_cost, 2000)):
            return GramFidelity(self.loss, self.null)
        return self.loss

    @cached_property
    def is_tall(self) -> bool:
        """Whether distinct rows outnumber coordinates. Repeats are as weights, and do not count."""
        n = self.data.shape[0]
        if n <= self.size or not (
            isinstance(self.loss, RowFidelity) and isinstance(self.data, Data)
        ):
            return n > self.size
        marks = self.loss.design.dot(np.cos(np.arange(self.size)))
        marks = marks.astype(np.float32) + 1j * self.data.y.reshape(n, -1).sum(axis=1)
        return any(len(np.unique(part)) > self.size for part in (marks[: 4 * self.size], marks))

    @cached_property
    def curvature(self) -> float:
        """The loss's typical curvature in η at the null fit; 1 for least squares."""
        if not self.loss.kinked:
            g, (index, scale, *_) = self.loss.gradient(self.null), self.columns
            slopes = np.bincount(index, g * scale, self.data.shape[1]).astype(float)[None]
            intercept = g[: self.lead].sum(keepdims=True) - g @ self._centers
            spread = self.data.average(lambda rows: _mean_square(rows, intercept, slopes))
            if (bend := g @ self.loss.hessian(self.null).product(g)) > 0:
                return float(bend / spread)
        return 1 / self.width

    @cached_property
    def width(self) -> float:
        """A smoothing width on the scale of the null fit's residuals."""
        return abs(self.null_value) / self.slope**2 or 1.0

    def _standardize(self) -> None:
        settings, (mean, variance, varies) = self.settings, self.data.moments()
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

        self.columns = Columns(
            with_intercept(0, kept).astype(np.int64),
            with_intercept(0.0, 1 / sd[kept]),
            with_intercept(-1.0, (center - shift)[kept] / sd[kept]),
            shift,
        )
        self._centers = with_intercept(0.0, center[kept] / sd[kept])
        self.n_free = self.lead + len(free)
        self.factors = factor[penalised]
        self.unit = np.ones(len(penalised)) if settings.standardize else 1 / sd[penalised]
        self.ridge_factors = np.concatenate([np.zeros(self.n_free), self.factors * self.unit**2])

    def _require_representable(self, mean: Vector, variance: Vector, varies: NDArray[Any]) -> None:
        sound = np.isfinite(mean) & np.isfinite(variance) & ~(varies & (np.abs(variance) < 1e-290))
        if not sound.all():
            names = self.data.feature_names
            raise ValueError(
                f"X's {describe_column(int(sound.argmin()), names)} is too large or too small "
                "for its variance to be a float64; rescale it"
            )

    def _fit_null(self) -> None:
        """Find the intercept-only fit and `divisor`, its largest gradient entry (0 if rounding)."""
        loss, plugin = self.loss, self.settings.loss
        self.null = null = np.zeros(self.size)
        if self.lead:
            guesses = [0.0]
            if self.data.offset_name is not None or not plugin.convex:
                guesses += self.data.average_without_columns(_intercept_guesses).tolist()
            null[0] = fit_intercept(
                lambda c: loss.average_without_columns(partial(_probe, c)), guesses
            )
            if isinstance(loss, KinkedFidelity):
                guide, zeros = np.zeros(self.size), np.zeros(loss.design.n)
                guide[0] = fit_intercept(partial(probe, loss.tangent(null), zeros), [0.0])
                loss.steer(guide)
        self.null_value, gradient = loss.value(null), loss.gradient(null)
        if not (np.isfinite(self.null_value) and np.isfinite(gradient).all()):
            raise ValueError(
                "the loss or its gradient is not finite at the offset; rescale it or y"
            )
        scales = loss.average_without_columns(partial(_scales, null))
        self.slope, noise, self._offset_size = scales.tolist()
        divisor = float(np.abs(gradient[self.lead :]).max(initial=0.0))
        self.divisor = divisor if divisor > noise else 0.0


def _probe(intercept: float, loss: RowFidelity) -> Vector:
    return probe(loss.bound, loss.offsets, intercept)


def _scales(null: Vector, loss: RowFidelity) -> Vector:
    """Return the gradient's size in η, its rounding error, and the size of the offset."""
    eta, offset = loss.offsets + null[:1].sum(), np.abs(loss.offsets)
    rows = loss.row_gradient(null) if loss.kinked else loss.bound.gradient(eta)
    slope = np.abs(rows).sum()
    noise = 16 * EPSILON * slope
    if not loss.kinked:
        noise += np.abs(
            loss.bound.gradient(eta + 4 * EPSILON * (np.abs(eta) + offset)) - rows
        ).sum()
    return np.array([slope, noise, offset.max()])


def _intercept_guesses(data: Data) -> Vector:
    """Return one intercept that keeps exp(η) finite, and one that centres the residuals."""
    offset = np.zeros(len(data.y)) if data.offset is None else data.offset
    residuals = data.y - offset if data.y.ndim == 1 else -offset
    order = np.argsort(residuals)
    half = np.searchsorted(np.cumsum(data.weights[order]), (0.5 - 1e-12) * data.total)
    return np.array([-offset.max(), residuals[order[half]]])


def _mean_square(data: Data, intercept: Vector, slopes: Vector) -> float:
    eta = replace(data, offset=None).predictors(intercept, slopes)[0]
    return float(np.average(eta**2, weights=data.weights))
