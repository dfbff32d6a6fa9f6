"""What the survival losses share: their target."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore import CoupledLoss
from mmcore.contracts import Indices, Matrix, Vector, as_survival


class SurvivalLoss(CoupledLoss):
    """A convex loss of censored times, to which a shift of η makes no difference."""

    convex = True
    has_intercept = False

    def encode_target(self, y: NDArray[Any]) -> tuple[Matrix, None]:
        return as_survival(y), None

    def check_target(self, y: Matrix) -> None:
        if not y[:, -1].any():
            raise ValueError("y has no events: every row is censored, so there is nothing to fit")

    def fold_classes(self, y: Matrix) -> Vector:
        return y[:, -1]

    def mean(self, eta: Vector) -> Vector:
        return np.exp(eta)


def event_share(y: Matrix, weights: Vector, rows: Indices) -> float:
    return float(np.average(y[rows, -1], weights=weights[rows]))


def censor(rng: np.random.Generator, times: Vector) -> Matrix:
    """Return (time, event), with about a quarter of the rows censored independently."""
    limits = rng.exponential(4 * np.median(times), times.shape)
    return np.column_stack([np.minimum(times, limits), times <= limits])
