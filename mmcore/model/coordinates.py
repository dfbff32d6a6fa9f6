"""The solver's coordinates, and the way between them and the user's coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.data import Names, describe_column
from mmcore.design import Columns, Moments
from mmcore.model.settings import Settings

# Centring products rather than entries loses digits as the square of mean/sd; past this, copy.
_LARGEST_IMPLICIT_CENTER = 30.0


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The intercept, then the free columns, then the penalised ones.

    Every column is scaled to a root mean square of 1, after centring if the model can absorb a
    shift, whatever the user asked: `standardize` decides only the unit in which the penalty sees a
    coefficient. Constant and excluded columns have no coordinate.
    """

    columns: Columns
    lead: int
    """The number of intercepts, 0 or 1."""

    n_free: int
    """The number of coordinates with no penalty, any intercept among them."""

    centers: Vector
    """What was taken off each coordinate's column, in its own units."""

    means: Vector
    """That of each column of X."""

    spreads: Vector
    """The standard deviation of each coordinate's column: 1, unless it could not be centred."""

    @property
    def size(self) -> int:
        return len(self.centers)

    def from_user(self, intercept: float, slopes: Vector) -> Vector:
        """Return b for coefficients in the user's units."""
        b, real = np.empty(self.size), slice(self.lead, None)
        b[real] = slopes[self.columns.source[real]] / self.columns.scale[real]
        b[: self.lead] = intercept + self.means @ slopes
        return b

    def to_user(self, some: Indices, b: Matrix) -> tuple[Vector, Indices, Matrix]:
        """Return intercepts, columns of X and their slopes, for rows b on `some` coordinates."""
        real = some[self.lead :]
        intercepts = b[:, 0] - b @ self.centers[some] if self.lead else np.zeros(len(b))
        return intercepts, self.columns.source[real], b[:, self.lead :] * self.columns.scale[real]


def choose_coordinates(moments: Moments, settings: Settings, names: Names) -> Coordinates:
    """Return the coordinates for columns with these statistics."""
    _require_representable(moments, names)
    mean, lead, factor = moments.mean, int(settings.fit_intercept), settings.penalty_factor
    sd = np.sqrt(np.maximum(moments.variance, 0.0))
    constant = sd <= 4 * np.finfo(float).eps * np.abs(mean)
    center = mean if settings.fit_intercept or not settings.loss.has_intercept else 0 * mean
    # With no intercept to stand in for it, a constant column is a feature like any other.
    sd = np.where(constant, np.abs(mean - center), sd)
    free = np.flatnonzero((sd > 0) & (factor == 0))
    kept = np.concatenate([free, np.flatnonzero((sd > 0) & (factor > 0) & (factor < np.inf))])
    size, shift = np.where(constant, sd, np.hypot(sd, mean - center)), np.zeros(len(sd))
    shift[kept] = np.where(np.abs(center) > _LARGEST_IMPLICIT_CENTER * sd, center, 0.0)[kept]

    def with_intercept(first: float, rest: NDArray[Any]) -> Vector:
        return np.concatenate([[first][:lead], rest])

    columns = Columns(
        with_intercept(0, kept).astype(np.int64),
        with_intercept(0.0, 1 / size[kept]),
        with_intercept(-1.0, (center - shift)[kept] / size[kept]),
        shift,
    )
    centers = with_intercept(0.0, center[kept] / size[kept])
    spreads = with_intercept(1.0, sd[kept] / size[kept])
    return Coordinates(columns, lead, lead + len(free), centers, mean, spreads)


def _require_representable(moments: Moments, names: Names) -> None:
    mean, variance, varies = moments
    sound = np.isfinite(mean) & np.isfinite(variance) & ~(varies & (np.abs(variance) < 1e-290))
    if not sound.all():
        raise ValueError(
            f"X's {describe_column(int(sound.argmin()), names)} is too large or too small "
            "for its variance to be a float64; rescale it"
        )
