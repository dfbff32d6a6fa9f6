"""Standard errors, intervals and their table."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.engine import Immutable
from mmcore.results import Fit, Summarised, printable, table


@dataclass(frozen=True, eq=False, repr=False)
class Inference(Immutable, Summarised):
    """The uncertainty of a fit, in the user's units, as if its features had been chosen beforehand.

    Attributes:
        selected: The features with a non-zero slope.
        covariance: That of their slopes, in that order.
        std_errors: One for each feature, and NaN for those not selected or held at a bound.
        intercept_std_error: NaN if there is no intercept.
    """

    fit: Fit
    selected: Indices
    covariance: Matrix
    std_errors: Vector
    intercept_std_error: float
    method: str

    def intervals(self, level: float = 0.95) -> Matrix:
        """Return Wald limits for each slope, p × 2, and NaN for those not selected."""
        return self.fit.coef[:, None] + self.std_errors[:, None] * _limits(level)

    def summary(self, level: float = 0.95) -> str:
        """Return a table of the selected slopes, with odds or hazard ratios where they apply."""
        fit, setup, ratio = self.fit, self.fit._setup, self.fit.loss.ratio
        terms = [(setup.schema.name(j), fit.coef[j], self.std_errors[j]) for j in self.selected]
        terms = [
            ("(intercept)", fit.intercept, self.intercept_std_error)
        ] * setup.has_intercept + terms
        rows = []
        with np.errstate(all="ignore"):
            for name, value, error in terms:
                limits = value + error * _limits(level)
                numbers = [value, error, *(np.exp([value, *limits]) if ratio else limits)]
                z = f"{np.divide(value, error):.2f}"
                cells = [f"{number:.5g}" for number in numbers]
                rows.append([name, *cells[:2], z, *cells[2:]])
        tails = [f"{50 * (1 + side * level):g}%" for side in (-1, 1)]
        header = ["feature", "coefficient", "std error", "z", *filter(None, [ratio]), *tails]
        caveat = "Sandwich errors; they condition on the selected model, and ignore its selection."
        if held := [
            *map(
                setup.schema.name,
                np.flatnonzero((setup.sides(fit.coef) != "") & (fit.coef != 0)).tolist(),
            )
        ]:
            caveat += (
                f"\nNo error is given for {', '.join(map(printable, held))}: a slope that is "
                "held at a bound does not vary with the data, so it is taken as known."
            )
        return "\n".join([*fit._heading(), "", table(header, rows), "", caveat])

    def __repr__(self) -> str:
        return f"Inference({self.method}, {self.fit!r})"


def _limits(level: float) -> Vector:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}")
    return NormalDist().inv_cdf((1 + level) / 2) * np.array([-1.0, 1.0])
