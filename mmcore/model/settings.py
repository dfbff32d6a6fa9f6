"""The options of a fit, checked and resolved."""

from dataclasses import dataclass
from typing import Literal

from mmcore.contracts import (
    Accelerator,
    CoupledPenalty,
    Loss,
    Majorizer,
    Matrix,
    Penalty,
    Vector,
    bends_upward,
    cached_property,
)
from mmcore.data import Grouping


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
    init: tuple[float | Vector | None, Vector] | None  # intercept and slopes, in the user's units
    tol: float
    max_iter: int | None
    grouping: Grouping | None = None
    group_ratio: float = 1.0
    orthonormal: bool = False  # standardize="groups"
    bounds: Matrix | None = None  # two rows, in the user's units
    relax: float = 0.0

    @property
    def whole_groups(self) -> Grouping | None:
        """The groups, if they enter and leave only as wholes."""
        return self.grouping if self.group_ratio == 1 else None

    @property
    def n_choices(self) -> int:
        """The number of features, or of whole groups, from which a model is chosen."""
        return self.whole_groups.count() if self.whole_groups else len(self.penalty_factor)

    @cached_property
    def is_coupled(self) -> bool:
        return isinstance(self.penalty, CoupledPenalty) and self.l1_ratio > 0

    @property
    def has_one_minimum(self) -> bool:
        """Whether the objective is known to be convex, so that any start leads to its least."""
        if not self.loss.convex or self.l1_ratio == 0 or self.is_coupled:
            return self.loss.convex
        return self.is_convex or len(self.penalty.knots or ()) == 1

    @cached_property
    def is_convex(self) -> bool:
        """Whether a penalty on sizes is convex, and not straight."""
        return self.l1_ratio > 0 and not self.is_coupled and bends_upward(self.penalty)
