"""A loss with kinks on a cluster.

Near any point, most rows are on a straight piece of the loss, and those on each side can stand as
one. So the client needs only the *band* of rows that are near a kink (Portnoy and Koenker, 1997).
A band only proposes: the value is always that of every row, and the gradient a true subgradient.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Curvature, PointwiseLoss, Vector, powell_window
from mmcore.fidelity.intercept import close_in, fit_intercept, probe
from mmcore.fidelity.kinked import KinkedFidelity, slack_at
from mmcore.fidelity.rows import RowFidelity
from mmcore.fidelity.spread import Blocks, Join, Reply, SpreadFidelity

Sides = Callable[[Any], tuple[NDArray[np.bool_], Vector, Vector]]
"""Says of each row of a block whether it is near a kink, and gives its slope and its η."""

# The radii that a band may have, as multiples of a typical residual. The first takes all rows.
_RADII = np.append(np.inf, 99.0 * 2 ** (-np.arange(63) / 2))
# How many typical residuals further from its kink a row that stands for many is put.
_PUSH = 4.0


class Condensing(Blocks, Protocol):
    @property
    def has_targets(self) -> bool:
        """Whether a light item takes no pass."""

    def condensed(self, sides: Sides) -> tuple[Any, Vector, Vector]:
        """Return the rows near a kink, and then a mean row for each sign of the others' slopes.

        Means are under weight times |slope|, and have the sum of that for their weight. The y of
        each is that of one of its rows, whose sign and η are also returned.
        """


class Band(NamedTuple):
    """A loss in memory that is the true one, but for a constant, while no η moves by `radius`."""

    loss: KinkedFidelity
    center: Vector
    radius: float

    n_near: int
    """The number of its rows that are real."""


class BandedFidelity(SpreadFidelity):
    """As in a `KinkedFidelity`, its `gradient` is whichever subgradient it is steered to."""

    kinked = True
    blocks: Condensing

    def __init__(self, blocks: Condensing, join: Join, sample: RowFidelity) -> None:
        super().__init__(blocks, join, sample)
        self.n_rows, self._direction = blocks.n_rows, np.zeros(self.size)
        self._band: Band | None = None

    def steer_along(self, direction: Vector) -> None:
        """Select the gradient of the smoothed tangent, at the end of a step in b."""
        self._direction, self._band = direction, None
        self._forget()

    def steer_by(self, band: Band) -> None:
        """Select, for the rows of a band, the subgradient that its own loss is steered to."""
        self._band = band
        self._forget()

    def band(self, center: Vector, residual: float) -> Band | None:
        """Return the widest band that is no larger than the sample, given a typical residual."""
        radii = residual * _RADII
        counts = self.blocks.ask(partial(_census, center, radii), np.add, self._statistics)
        if not (fits := (counts > 0) & (counts <= self.sample.design.n)).any():
            return None
        radius = float(radii[fits.argmax()])
        data, signs, etas = self.blocks.condensed(partial(_sides, self.join, center, radius))
        rows, n_near = self.join(data), len(data.y) - len(signs)
        bound, offsets = cast(PointwiseLoss, rows.bound), rows.offsets.copy()
        etas = etas + _PUSH * residual * signs
        offsets[n_near:] += etas - rows.at(center).eta[n_near:]
        weights = data.weights / self.blocks.total
        if len(signs):
            weights[n_near:] /= np.abs(bound.loss.gradient(bound.y[n_near:], etas))
        return Band(
            KinkedFidelity(rows.design, bound.under(weights), offsets), center, radius, n_near
        )

    def smoothed(self, width: float) -> SpreadFidelity:
        return self.mapped(lambda rows: cast(KinkedFidelity, rows).smoothed(width))

    def derivative_at(self, b: Vector) -> SpreadFidelity:
        return self.mapped(lambda rows: cast(KinkedFidelity, rows).derivative_at(b))

    def fit_intercept(self, guesses: list[float]) -> float:
        light, (null, way) = super().average_without_columns, np.zeros((2, self.size))
        if self.blocks.has_targets:
            null[0] = fit_intercept(lambda c: light(partial(_probe, None, c)), guesses)
        else:
            near = self.sample.fit_intercept(guesses)
            reach = float(np.abs(cast(PointwiseLoss, self.bound).y - near).mean()) or 1.0
            null[0] = close_in(lambda points: light(partial(_slopes, points)), near, reach)
        way[0] = fit_intercept(lambda c: light(partial(_probe, null, c)), [0.0])
        self.steer_along(way)
        return float(null[0])

    def average(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        return super().average(partial(_steered, self._direction, statistic))

    def average_without_columns(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        return self.average(statistic)  # Steering takes the columns.

    def expected_curvature(self, b: Vector) -> Callable[[RowFidelity], Curvature]:
        def rise(reach: float) -> float:
            return float(self.average(lambda rows: _rise(b, reach, rows).sum()))

        slopes = self.average(partial(_settled_slopes, b))
        largest = self.blocks.ask(partial(_largest_eta, b), max, self._statistics)
        reach = powell_window(rise, self.n_rows, slopes, largest)
        return lambda rows: _rise(b, reach, rows) / (2 * reach)

    def true_hessian(self, b: Vector) -> Any:
        raise TypeError("a kinked loss has no Hessian; use problem.linearized(b).solve(b)")

    def _evaluate(self, b: Vector) -> Reply:
        band = self._band
        left_out = band and (band.center, band.radius)
        answer = self.average(partial(_subgradient, b, left_out))
        gradient = answer[1:]
        if band is not None:
            slopes = band.loss.at(b).row_gradient.copy()
            slopes[band.n_near :] = 0.0
            gradient += band.loss.design.tdot(slopes)
        return Reply(b.copy(), float(answer[0]), gradient, np.empty(0, np.int64), np.empty((0, 0)))


def _steered(direction: Vector, statistic: Callable[[RowFidelity], Any], rows: RowFidelity) -> Any:
    cast(KinkedFidelity, rows).steer_along(direction)
    return statistic(rows)


def _subgradient(b: Vector, left_out: tuple[Vector, float] | None, rows: RowFidelity) -> Vector:
    """Return the value, and the subgradient of all but the rows that a band has."""
    slopes = rows.at(b).row_gradient
    if left_out is not None:
        slopes = slopes * ~_is_near(rows, *left_out)
    return np.append(rows.value(b), rows.design.tdot(slopes))


def _is_near(rows: RowFidelity, center: Vector, radius: Vector | float) -> NDArray[np.bool_]:
    if np.all(radius == np.inf):
        return np.ones(rows.design.n, bool)
    eta = rows.at(center).eta
    return rows.bound.gradient(eta - radius) != rows.bound.gradient(eta + radius)


def _census(center: Vector, radii: Vector, rows: RowFidelity) -> Vector:
    """Return how many rows are near a kink at each of 64 falling radii, by bisection."""
    levels = np.zeros(rows.design.n, np.int64)
    for step in (32, 16, 8, 4, 2, 1):
        levels += step * _is_near(rows, center, radii[levels + step])
    return np.bincount(levels, minlength=len(radii))[::-1].cumsum()[::-1].astype(float)


def _sides(join: Join, center: Vector, radius: float, data: Any) -> tuple[Any, Vector, Vector]:
    rows = join(data)
    bound, eta = cast(PointwiseLoss, rows.bound), rows.at(center).eta
    return _is_near(rows, center, radius), bound.loss.gradient(bound.y, eta), eta


def _probe(null: Vector | None, c: float, rows: RowFidelity) -> Vector:
    """`probe` the loss's intercept; or that of its smoothed derivative, given the null fit."""
    if null is None:
        return probe(rows.bound, rows.offsets, c)
    eta = rows.offsets + null[0]
    return probe(rows.bound.tangent(eta, slack_at(null, eta)), np.zeros(len(eta)), c)


def _slopes(intercepts: Vector, rows: RowFidelity) -> Vector:
    offsets = rows.offsets
    return np.array([rows.bound.gradient(offsets + c).sum() for c in intercepts])


def _rise(b: Vector, reach: float, rows: RowFidelity) -> Vector:
    return cast(PointwiseLoss, rows.bound).rise(rows.at(b).eta, reach)


def _settled_slopes(b: Vector, rows: RowFidelity) -> float:
    eta = rows.at(b).eta
    return float(np.abs(rows.bound._settled(eta).gradient(eta)).sum())


def _largest_eta(b: Vector, rows: RowFidelity) -> float:
    return float(np.abs(rows.at(b).eta).max())
