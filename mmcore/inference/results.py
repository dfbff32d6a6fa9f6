"""Standard errors, intervals and their table."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.engine import Immutable
from mmcore.results import Fit, Summarised, printable, table

# The most slopes of wide data whose covariance is kept.
MOST_COVARIED = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Inference(Immutable, Summarised):
    """The uncertainty of a fit's slopes, in the user's units.

    With K outputs, arrays are shaped like the fit's, and `selected` are flat places in `coef`.

    Attributes:
        selected: The features that it covers: for a sandwich those with a non-zero slope, and for
            "debiased" all that were asked for, but for any that are constant or left out.
        covariance: That of their estimates, in that order. None past 2,000 on wide data.
        std_errors: One for each feature, and NaN for the others, or for one that a sandwich finds
            held at a bound.
        intercept_std_error: NaN if there is no intercept, or if wide data is debiased.
        n_clusters: None unless `cluster` was given.
        is_shrunk: Whether the penalty still shrinks an estimate, so that the intervals are not
            ones for the true slopes.
    """

    fit: Fit
    selected: Indices
    covariance: Matrix | None
    std_errors: Vector
    intercept_std_error: Any
    method: str
    n_clusters: int | None = None
    is_shrunk: bool = False
    _corrected: Vector | None = None
    _corrected_intercept: float = np.nan

    @property
    def estimates(self) -> Vector:
        """The centre of each interval: the corrected slopes, or for a sandwich the fit's own."""
        return self.fit.coef if self._corrected is None else self._corrected

    @property
    def p_values(self) -> Vector:
        """Two-sided, against a slope of 0, and not adjusted for their number.

        A sandwich gives NaN, unless lam is 0: its features were picked for looking significant.
        """
        if self._corrected is None and self.fit.lam > 0:
            return np.full(self.std_errors.shape, np.nan)
        return _p_values(self.estimates, self.std_errors)

    def intervals(self, level: float = 0.95) -> Matrix:
        """Return Wald limits about `estimates`, p × 2, and NaN where there is no error."""
        return self.estimates[..., None] + self.std_errors[..., None] * _limits(level)

    def summary(self, level: float = 0.95, max_rows: int = 50) -> str:
        """Return a table of the slopes, with odds or hazard ratios where they apply.

        Of debiased slopes it shows the `max_rows` with the least p-values.
        """
        fit, shown, is_debiased = self.fit, self.selected, self._corrected is not None
        if is_debiased:
            strength = np.abs(self.estimates[shown]) / (self.std_errors[shown] + 1e-300)
            shown = np.sort(shown[np.argsort(-strength, kind="stable")[:max_rows]])
        schema, centres = (
            fit._setup.schema,
            self._corrected_intercept if is_debiased else fit.intercept,
        )
        names = schema.terms(intercept=True) + schema.terms(intercept=False)
        pairs = (
            (fit.intercept, fit.coef),
            (centres, self.estimates),
            (self.intercept_std_error, self.std_errors),
        )
        own, estimates, errors = (np.append(*pair) for pair in pairs)
        lead = np.size(fit.intercept)
        places = np.append(np.flatnonzero(~np.isnan(errors[:lead])), lead + shown)
        terms = [(names[j], own[j], estimates[j], errors[j]) for j in places]
        with np.errstate(all="ignore"):
            rows = [self._row(*term, level) for term in terms]
        middle = ["debiased", "std error", "z", "p-value"] if is_debiased else ["std error", "z"]
        tails = [f"{50 * (1 + side * level):g}%" for side in (-1, 1)]
        header = ["feature", "coefficient", *middle, *filter(None, [fit.loss.ratio]), *tails]
        lines = [*fit._heading(), "", table(header, rows), ""]
        if rest := len(self.selected) - len(shown):
            lines.append(f"... and {rest} with larger p-values")
        return "\n".join([*lines, *self._caveats()])

    def __repr__(self) -> str:
        return f"Inference({self.method}, {self.fit!r})"

    def _row(self, name: str, own: float, value: float, error: float, level: float) -> list[str]:
        test, limits = [f"{error:.5g}", f"{np.divide(value, error):.2f}"], error * _limits(level)
        if self._corrected is not None:
            test = [f"{value:.5g}", *test, f"{_p_values(np.array(value), np.array(error)):.2g}"]
        last = np.exp(value + np.append(0.0, limits)) if self.fit.loss.ratio else value + limits
        return [name, f"{own:.5g}", *test, *(f"{number:.5g}" for number in last)]

    def _caveats(self) -> Iterator[str]:
        fit, setup = self.fit, self.fit._setup
        if self.n_clusters is not None:
            yield f"The errors allow for dependence within each of {self.n_clusters} clusters."
        if self._corrected is not None:
            yield "Debiased intervals, for the true slopes, whether or not those were selected."
            yield "The p-values are not adjusted for their number."
            if setup.bounds is not None:
                yield "The correction ignores the bounds, so an estimate may lie outside them."
            return
        yield "Sandwich errors; they condition on the selected model, and ignore its selection."
        if self.is_shrunk:
            yield (
                "The penalty still shrinks these estimates, so an interval here is not one for the "
                "true slope" + ("; for that, use method='debiased'." if fit.coef.ndim == 1 else ".")
            )
        if held := np.flatnonzero((setup.sides(fit.coef) != "") & (fit.coef != 0)).tolist():
            names = setup.schema.terms(intercept=False)
            yield (
                f"No error is given for {', '.join(printable(names[j]) for j in held)}"
                ": a slope that is held at a bound does not vary with the data, so it is taken as "
                "known."
            )


def _p_values(estimates: Vector, errors: Vector) -> Vector:
    from scipy.special import ndtr

    with np.errstate(all="ignore"):
        return 2 * ndtr(-np.abs(estimates / errors))


def _limits(level: float) -> Vector:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}")
    return NormalDist().inv_cdf((1 + level) / 2) * np.array([-1.0, 1.0])
