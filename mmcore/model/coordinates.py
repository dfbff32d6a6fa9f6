"""The solver's coordinates, and the way between them and the user's coefficients."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Matrix, Partition, Vector, cached_property
from mmcore.data import Names, Source, describe_column
from mmcore.design import Columns, Moments
from mmcore.model.orthonormal import orthonormalise
from mmcore.model.settings import Settings

# Centring products rather than entries loses digits as the square of mean/sd; past this, copy.
_LARGEST_IMPLICIT_CENTER = 30.0
_EPSILON = float(np.finfo(float).eps)
# Its scale, spread, implicit centre and centre.
_INTERCEPT = np.array([[0.0], [1.0], [-1.0], [0.0]])


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The intercept, then the free columns, then the penalised ones, with each group's together.

    Every column is scaled to a root mean square of 1, after centring if the model can absorb a
    shift, whatever the user asked: `standardize` decides only the unit in which the penalty sees a
    coefficient. Excluded columns have no coordinate, nor have constant ones that may stay at 0.
    With K outputs, each column has K coordinates running, which are in one group.
    """

    columns: Columns
    lead: int
    """The number of intercepts: 0, or one for each output."""

    n_free: int
    """The number of coordinates with no penalty, any intercept among them."""

    centers: Vector
    """What was taken off each coordinate's column, in its own units."""

    means: Vector
    """That of each column of X."""

    spreads: Vector
    """The standard deviation of each coordinate's column: 1, unless it could not be centred."""

    unit: Vector
    """What the penalty multiplies each coordinate by."""

    partition: Partition | None = None
    """None unless the penalty acts on groups."""

    bounds: Matrix | None = None
    """The lower and upper bound of each coordinate, in the user's units."""

    box: Matrix | None = None
    """The same, as they apply to b."""

    unmixing: Any = None
    """Where groups are made orthonormal by `columns.mixing`, the matrix that undoes that."""

    @cached_property
    def places(self) -> Indices:
        """That of each coordinate's coefficient in a fit's flattened `coef`."""
        if (K := self.columns.outputs) is None:
            return self.columns.source
        return (self.columns.source.reshape(-1, K) + len(self.means) * np.arange(K)).ravel()

    @property
    def size(self) -> int:
        return len(self.centers)

    def nearest(self, b: Vector) -> Vector:
        """Return the point of the box that is nearest to b."""
        return b if self.box is None else np.clip(b, *self.box)

    def estimated(self, b: Vector) -> Indices:
        """Return the intercept, and the coordinates that are neither 0 nor held at a bound."""
        is_loose = (b != 0) | (np.arange(len(b)) < self.lead)
        return np.flatnonzero(
            is_loose if self.box is None else is_loose & (b != self.box).all(axis=0)
        )

    def from_user(self, intercept: float | Vector, slopes: Vector) -> Vector:
        """Return b for coefficients in the user's units."""
        b, real = np.empty(self.size), slice(self.lead, None)
        b[real] = slopes.take(self.places[real]) / self.columns.scale[real]
        b[: self.lead] = (intercept + slopes @ self.means) if self.lead else 0.0
        return b if self.unmixing is None else self.unmixing @ b

    def to_user(self, some: Indices, b: Matrix) -> tuple[Vector, Indices, Matrix]:
        """Return intercepts, `places` and their slopes, for rows b on `some` whole groups."""
        intercepts, columns, slopes = self.linear_map(some, b)
        if self.box is not None and self.bounds is not None:
            real, b = some[self.lead :], b[:, self.lead :]
            (low, high), (lower, upper) = self.box[:, real], self.bounds[:, real]
            np.minimum(np.maximum(slopes, lower, out=slopes), upper, out=slopes)
            slopes = np.where(b <= low, lower, np.where(b >= high, upper, slopes))
        return intercepts, columns, slopes

    def linear_map(self, some: Indices, b: Matrix) -> tuple[Vector, Indices, Matrix]:
        """`to_user`, for directions rather than points of the box."""
        if (mixing := self.columns.mixing) is not None:
            own = some[:: self.columns.outputs] // (self.columns.outputs or 1)
            b = (mixing[:, own][own] @ b.T.reshape(len(own), -1)).reshape(b.shape[::-1]).T
        real = some[self.lead :]
        if (K := self.columns.outputs) is None:
            intercepts = b[:, 0] - b @ self.centers[some] if self.lead else np.zeros(len(b))
        else:
            centers = self.centers[some, None] * (some[:, None] % K == np.arange(K))
            intercepts = b[:, :K] - b @ centers if self.lead else np.zeros((len(b), K))
        return intercepts, self.places[real], b[:, self.lead :] * self.columns.scale[real]


def choose_coordinates(data: Source, settings: Settings) -> Coordinates:
    """Return the coordinates for these rows."""
    _require_representable(moments := data.moments(), data.schema.feature_names)
    mean, lead, factor = moments.mean, int(settings.fit_intercept), settings.penalty_factor
    sd = np.sqrt(np.maximum(moments.variance, 0.0))
    size, center = sd, mean
    if is_uncentred := settings.loss.has_intercept and not settings.fit_intercept:
        size, center = np.hypot(sd, mean), 0 * mean
    if np.count_nonzero(constant := sd <= 4 * _EPSILON * (level := np.abs(mean))):
        # With no intercept to stand in for it, a constant column is a feature like any other.
        sd, size = (np.where(constant, level * is_uncentred, each) for each in (sd, size))
    bounds, idle = settings.bounds, np.zeros(len(sd), bool)
    if bounds is not None:
        # A constant column that may not be 0 is held as near 0 as it may be.
        idle = (sd == 0) & ((bounds[0] > 0) | (bounds[1] < 0))
        bounds = np.where(idle, np.clip(0.0, *bounds), bounds)
        sd, size = (np.where(idle, 1.0, each) for each in (sd, size))
        factor = np.where(idle & settings.standardize, 0.0, factor)
    is_kept = (sd > 0) & (factor < np.inf)
    free, rest = (is_kept & (factor == 0)).nonzero()[0], (is_kept & (factor > 0)).nonzero()[0]
    rest, starts = _in_groups(rest, idle, settings, math.prod(data.schema.shape[:-1]))
    source, n_free = np.concatenate([np.zeros(lead, np.int64), free, rest]), lead + len(free)

    shift = np.where(is_kept & (level > _LARGEST_IMPLICIT_CENTER * sd), center, 0.0)
    scale, spreads, implicit, centers = each = np.empty((4, len(source)))
    each[:, :lead] = _INTERCEPT
    kept, own = source[lead:], each[:, lead:]
    own[0], own[1], own[3] = 1.0, sd[kept], center[kept]
    own[2] = own[3] - shift[kept]
    own /= size[kept]
    columns = Columns(source, scale, implicit, shift)
    unit = np.ones(len(scale))
    if not settings.orthonormal:
        unit[n_free:] = (spreads if settings.standardize else scale)[n_free:]
    found = Coordinates(columns, lead, n_free, centers, mean, spreads, unit)
    if bounds is not None:
        bounds = bounds.take(source, 1)
        bounds[:, :lead] = [[-np.inf], [np.inf]]
        found = replace(found, bounds=bounds, box=bounds / np.where(scale, scale, 1.0))
    if starts is not None:
        partition = Partition(np.concatenate([np.arange(n_free), n_free + starts]), unit)
        found = replace(found, partition=partition)
        if settings.orthonormal and partition.counts.max() > 1:
            mixing, unmixing = orthonormalise(data, columns, partition)
            found = replace(found, columns=columns._replace(mixing=mixing), unmixing=unmixing)
    return found if data.schema.outputs is None else _for_outputs(found, len(data.schema.outputs))


def _for_outputs(one: Coordinates, K: int) -> Coordinates:
    """Return coordinates for K outputs, given those for one."""
    from scipy import sparse

    def repeated(values: Any) -> Any:
        return None if values is None else values.repeat(K, axis=-1)

    source, scale, center = map(repeated, one.columns[:3])
    unit, partition = repeated(one.unit), one.partition
    if partition is not None:
        partition = Partition(K * partition.starts, unit)
    return Coordinates(
        one.columns._replace(source=source, scale=scale, center=center, outputs=K),
        K * one.lead,
        K * one.n_free,
        repeated(one.centers),
        one.means,
        repeated(one.spreads),
        unit,
        partition,
        repeated(one.bounds),
        repeated(one.box),
        None if one.unmixing is None else sparse.kron(one.unmixing, sparse.eye_array(K), "csr"),
    )


def _in_groups(
    columns: Indices, alone: NDArray[np.bool_], settings: Settings, outputs: int
) -> tuple[Indices, Indices | None]:
    """Return columns with each group's together, and where each starts, if groups matter at all."""
    if settings.group_ratio * settings.l1_ratio == 0 or len(columns) == 0 or settings.is_coupled:
        return columns, None
    if settings.grouping is None:
        return columns, np.arange(len(columns) + 1) if outputs > 1 else None
    owners = np.fromiter(settings.grouping.owners, np.int64)
    owners = np.where(alone, -1 - np.arange(len(alone)), owners)[columns]
    order = np.argsort(owners, kind="stable")
    starts = np.diff(owners[order], prepend=-np.inf, append=np.inf).nonzero()[0]
    if len(starts) > len(columns) and settings.group_ratio == outputs == 1:
        return columns, None
    return columns[order], starts


def _require_representable(moments: Moments, names: Names) -> None:
    mean, variance, varies = moments
    sound = np.isfinite(mean) & np.isfinite(variance) & ~(varies & (np.abs(variance) < 1e-290))
    if not sound.all():
        raise ValueError(
            f"X's {describe_column(int(sound.argmin()), names)} is too large or too small "
            "for its variance to be a float64; rescale it"
        )
