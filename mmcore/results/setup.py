"""What the fits of one path have in common."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Loss, Matrix, Penalty, Vector
from mmcore.data import Grouping, Schema
from mmcore.results.tables import describe_plugin
from mmcore.saving import nest_schema


@dataclass(frozen=True, eq=False)
class Setup:
    """How a model was fitted, and to what kind of rows."""

    loss: Loss
    penalty: Penalty
    l1_ratio: float
    has_intercept: bool
    majorizer: str
    n_rows: int
    schema: Schema
    factors: Matrix
    """Three rows: each feature's factor for p, that for the ridge part, and the scale in which
    the penalty sees its slope."""

    means: Vector | None = None
    """The weighted mean of each feature, kept where the loss is blind to a shift of η."""

    grouping: Grouping | None = None
    group_ratio: float = 1.0

    orthonormal: bool = False
    """Whether `standardize` was "groups"."""

    bounds: Matrix | None = None
    """Two rows: each feature's lower and upper bound."""

    separated: tuple[str, ...] = ()
    """The classes that a fit which ran off had set apart."""

    excluded: tuple[int, ...] = ()
    """The features whose `penalty_factor` was inf."""

    relax: float = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "schema" not in state:
            state = nest_schema(state, state["factors"].shape[1])
            state["schema"] = Schema(**state["schema"])
        vars(self).update(state)

    def sides(self, coef: Vector) -> NDArray[np.str_]:
        """Return "lower", "upper" or "fixed" for each slope that is at a bound, and else ""."""
        if self.bounds is None:
            return np.full(coef.shape, "")
        return np.array(["", "lower", "upper", "fixed"])[
            (coef == self.bounds[0]) + 2 * (coef == self.bounds[1])
        ]

    def notes(self) -> list[str]:
        """Return what a reader must know to read the coefficients."""
        notes, classes, coding = [], self.schema.classes, self.schema.coding
        if classes is not None and classes != (0, 1) and self.schema.outputs is None:
            notes.append(f"{classes[1]!r} counts as 1, and {classes[0]!r} as 0")
        if coding and coding.levels:
            bases = (f"{name!r} {levels[0]!r}" for name, levels in coding.levels.items())
            notes.append(f"base levels: {', '.join(bases)}")
        return notes

    def require_coefficients(self, coefs: Matrix, intercepts: Vector) -> None:
        """Refuse loaded coefficients that cannot belong to this model."""
        p = self.schema.n_features
        shapes = coefs.shape, self.factors.shape, len(self.schema.feature_names or range(p))
        if (
            shapes != ((len(intercepts), *self.schema.shape), (3, p), p)
            or intercepts.shape != coefs.shape[:-1]
        ):
            raise ValueError("the coefficients do not match the features")
        if self.means is not None and self.means.shape != (p,):
            raise ValueError("the means do not match the features")
        if self.bounds is not None and self.bounds.shape != (2, p):
            raise ValueError("the bounds do not match the features")
        if self.grouping is not None:
            owners, names = self.grouping.owners, self.grouping.names
            if len(owners) != p or not 0 <= min(owners) <= max(owners) < len(names):
                raise ValueError("the groups do not match the features")
        if not (np.isfinite(coefs).all() and np.isfinite(intercepts).all()):
            raise ValueError("a coefficient is not finite")

    def describe_penalty(self) -> str:
        ridge = "" if self.l1_ratio == 1 else f", l1_ratio {self.l1_ratio:g}"
        relax = f", relax {self.relax:g}" if self.relax else ""
        groups = "" if self.grouping is None else " on groups"
        if self.grouping is not None and self.group_ratio < 1:
            groups += f", group_ratio {self.group_ratio:g}"
        return f"{describe_plugin('penalty', self.penalty)} penalty{groups}{ridge}{relax}"

    def __str__(self) -> str:
        return f"{describe_plugin('loss', self.loss)} loss, {self.describe_penalty()}"
