"""The options of a fit, checked and resolved."""

from dataclasses import dataclass
from typing import Literal

from mmcore.contracts import Accelerator, Loss, Majorizer, Penalty, Vector


@dataclass(frozen=True)
class Adaptive:
    """Penalty factors that are to be worked out from the rows being fitted."""

    gamma: float


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that defines a fit, except the rows and lam."""

    loss: Loss
    penalty: Penalty
    l1_ratio: float
    penalty_factor: Vector
    adaptive: Adaptive | None
    fit_intercept: bool
    standardize: bool
    majorizer: Majorizer | None  # None is "auto"
    accelerator: Accelerator | str | None  # the string is "auto"
    lla_steps: int | Literal["quadratic"] | None
    init: tuple[float | None, Vector] | None  # intercept and slopes, in the user's units
    tol: float
    max_iter: int | None
