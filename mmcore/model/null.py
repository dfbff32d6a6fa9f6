"""The fit with only the intercept and offset, which sets the scale of every certificate."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Loss, Vector
from mmcore.data import Data, Source
from mmcore.fidelity import DataFidelity, RowFidelity
from mmcore.model.coordinates import Coordinates

EPSILON = float(np.finfo(float).eps)


class NullFit(NamedTuple):
    b: Vector
    value: float

    divisor: float
    """The largest gradient entry of a column, or 0 if that is only rounding."""

    slope: float
    """The size of the gradient in η."""

    offset_size: float

    @property
    def width(self) -> float:
        """A smoothing width on the scale of the residuals."""
        return abs(self.value) / self.slope**2 or 1.0

    def rounding(self, b: Vector) -> float:
        """Return the rounding error of the objective near b, mostly inherited from that of η."""
        reach = self.offset_size + np.abs(b).sum(-1)
        return 16 * EPSILON * (abs(self.value) + self.slope * reach)


def fit_null(
    data: Source, plugin: Loss, loss: DataFidelity[Any], coordinates: Coordinates
) -> NullFit:
    b, lead = np.zeros(loss.size), coordinates.lead
    if lead and coordinates.columns.outputs:
        b[:lead] = loss.fit_intercepts()
    elif lead:
        guesses = [0.0]
        if data.schema.offset_name is not None or not plugin.convex:
            guesses += _intercept_guesses(data.sample().local()).tolist()
        b[0] = loss.fit_intercept(guesses)
    b.setflags(write=False)
    value, gradient = loss.value(b), loss.gradient(b)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise ValueError(
            "the loss or its gradient is not finite where every slope is 0; rescale y or the "
            "offset, or for a loss with a domain, fit an intercept or give an offset inside it"
        )
    slope, noise, offset_size = loss.average_without_columns(
        partial(_scales, b[:lead] if lead else np.zeros(1), b)
    ).tolist()
    divisor = _largest(gradient, coordinates)
    null = NullFit(b, value, divisor if divisor > noise else 0.0, slope, offset_size)
    if (origin := coordinates.nearest(b))[lead:].any():
        return _beyond(null, loss, origin, coordinates)
    return null


def _largest(gradient: Vector, coordinates: Coordinates) -> float:
    if coordinates.unmixing is None or coordinates.partition is None:
        return float(np.abs(gradient[coordinates.lead :]).max(initial=0.0))
    # The entries for X's own columns are at most the norm of those for the orthonormal ones.
    plain = np.abs(coordinates.unmixing.T @ gradient)[coordinates.lead :]
    return float(plain.max() / np.sqrt(coordinates.partition.counts.max()))


def _beyond(
    null: NullFit, loss: DataFidelity[Any], origin: Vector, coordinates: Coordinates
) -> NullFit:
    """Return the scales for a box that excludes the null fit, given its point nearest to that."""
    value, divisor = loss.value(origin), _largest(loss.gradient(origin), coordinates)
    if not np.isfinite(value + divisor):
        raise ValueError("the loss is not finite even where the bounds are nearest 0; widen them")
    if null.divisor:
        return null
    slope = float(loss.average(lambda rows: np.abs(rows.at(origin).row_gradient).sum())) or 1.0
    return null._replace(
        value=value, divisor=divisor if divisor > 1e-13 * slope else slope, slope=slope
    )


def _scales(intercepts: Vector, null: Vector, loss: RowFidelity) -> Vector:
    """Return the gradient's size in η, its rounding error, and the size of the offset."""
    offset = np.abs(loss.offsets)
    eta = (loss.offsets.reshape(-1, len(intercepts)) + intercepts).ravel()
    rows = loss.at(null).row_gradient if loss.kinked else loss.bound.gradient(eta)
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
