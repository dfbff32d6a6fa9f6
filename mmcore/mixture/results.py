"""Fitted mixtures. They are immutable, and hold no training data."""

import os
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Matrix, Vector, as_floats, explains_memory, require_rows
from mmcore.data import Names, admit_new, check_choice
from mmcore.engine import Certificate, Immutable, Trace
from mmcore.mixture.family import by_component
from mmcore.mixture.likelihood import posterior
from mmcore.results import Setup, Summarised, table
from mmcore.saving import save_model

COLLAPSED = "a variance collapsed to 0"
# A component is spurious if its σ is below this share of the others', and it has few rows: under
# the second number, plus the third for each coefficient.
_TINY_SIGMA, _FEW_ROWS, _ROWS_PER_COEFFICIENT = 0.25, 10, 3


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Immutable, Summarised):
    """A mixture of regressions in the user's units, in order of falling proportion.

    Attributes:
        proportions: The likeliest, given the components. Predictions and criteria use them.
        penalized_proportions: Those that minimise F, which `objective`, `trace` and `certificate`
            are about. They differ where the penalty is weighted by them.
        coefs: Components × features.
        sigma: The square root of the dispersion: one number, or one for each component if the
            variances are separate; None for a loss that has none.
        lam: One number, or one for each component if they differ.
        log_likelihood: Summed over the rows, with their weights.
        bic: Thesis (5.26). `icl` is (5.29), and `ebic` is that of Chen and Chen with γ = 1.
        n_dropped: The components that died, merged or collapsed, of those that were asked for.
    """

    proportions: Vector
    coefs: Matrix
    intercepts: Vector
    sigma: float | Vector | None
    lam: float | Vector
    size_power: float
    objective: float
    log_likelihood: float
    n_parameters: int
    bic: float
    icl: float
    ebic: float
    n_dropped: int
    certificate: Certificate
    trace: Trace
    _setup: Setup
    penalized_proportions: Vector

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"penalized_proportions": state["proportions"]} | state)

    @property
    def aic(self) -> float:
        """Thesis (5.27), with the non-zero parameters for d."""
        return 2 * (self.n_parameters - self.log_likelihood)

    @property
    def feature_names(self) -> Names:
        """The column names, if X was a data frame."""
        return self._setup.schema.feature_names

    @explains_memory
    def predict(
        self,
        X: Any,
        offset: ArrayLike | None = None,
        kind: Literal["response", "components"] = "response",
    ) -> Vector:
        """Predict each row.

        Args:
            kind: "components" is each component's response, rows × components. "response" is their
                average, weighted by `proportions`.
        """
        check_choice(kind, "kind", ("response", "components"))
        means = np.array([*map(self._setup.loss.mean, self._etas(X, offset))])
        return means.T if kind == "components" else self.proportions @ means

    @explains_memory
    def predict_survival(
        self, X: Any, times: ArrayLike, *, offset: ArrayLike | None = None
    ) -> Matrix:
        """Return the chance that each row survives past each time, under a survival loss."""
        times = np.atleast_1d(as_floats(np.asarray(times), "times"))
        if times.ndim != 1 or not ((times >= 0) & (times < np.inf)).all():
            raise ValueError("times must be a list of finite numbers that are 0 or more")
        try:
            censored = self._setup.loss.encode_target(np.column_stack([times, 0 * times]))[0]
        except ValueError:
            raise ValueError(
                "predict_survival needs a survival loss, such as 'lognormal'"
            ) from None
        etas, curves = self._etas(X, offset), []
        for row in censored:  # To survive a time is the likelihood of being censored then.
            curves.append(np.exp(self._posterior(etas, np.tile(row, (etas.shape[1], 1)))[0]))
        return np.reshape(curves, (len(times), etas.shape[1])).T

    @explains_memory
    def responsibilities(self, X: Any, y: ArrayLike, offset: ArrayLike | None = None) -> Matrix:
        """Return the chance that each row came from each component, rows × components."""
        return self._shares(*self._observed(X, y, offset))

    @explains_memory
    def log_densities(self, X: Any, y: ArrayLike, offset: ArrayLike | None = None) -> Vector:
        """Return each row's log-likelihood. On new rows, their sum is the held-out one."""
        return self._posterior(*self._observed(X, y, offset))[0]

    def summary(self, max_rows: int = 30) -> str:
        """Return the model, its certificate, and a table with a column for each component."""
        setup, k = self._setup, len(self.proportions)
        used = self._needed
        shown = np.sort(used[np.argsort(-np.abs(self.coefs[:, used]).max(axis=0))[:max_rows]])
        terms = [("(proportion)", self.proportions)]
        terms += [("(lam)", self.lam)] if isinstance(self.lam, np.ndarray) else []
        terms += [] if self.sigma is None else [("(sigma)", np.ones(k) * self.sigma)]
        terms += [("(intercept)", self.intercepts)] * setup.has_intercept
        terms += [(setup.schema.name(j), self.coefs[:, j]) for j in shown]
        rows = [[name, *(f"{v:.5g}" if v else "." for v in values)] for name, values in terms]
        dropped = f" ({self.n_dropped} dropped)" * bool(self.n_dropped)
        lines = [
            f"mixture of {k}{dropped}: {setup}, lam {_show(self.lam)}",
            f"{setup.n_rows} rows, {self.n_parameters} parameters, log-likelihood "
            f"{self.log_likelihood:.6g}, bic {self.bic:.6g}, icl {self.icl:.6g}",
            str(self.certificate),
            *setup.notes(),
            *self._doubts(),
            "",
            table(["feature", *(f"component {r + 1}" for r in range(k))], rows),
        ]
        return "\n".join(
            lines + [f"... and {len(used) - len(shown)} smaller"] * (len(used) > len(shown))
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mixture as JSON, for `mmcore.load`. A failure leaves any old file whole."""
        save_model(self, path)

    def __repr__(self) -> str:
        proportions = np.array2string(self.proportions, precision=3)
        lam, status = _show(self.lam), self.certificate.status
        return f"Mixture({self._setup}, lam={lam}, {proportions}, {status})"

    @property
    def _needed(self) -> Any:
        return np.flatnonzero(self.coefs.any(axis=0))

    @property
    def _dispersions(self) -> Vector:
        return np.ones(len(self.coefs)) * (1.0 if self.sigma is None else self.sigma) ** 2

    def _doubts(self) -> list[str]:
        """Name each component that looks like a chance alignment of a few rows."""
        doubts, rows = [], self.proportions * self._setup.n_rows
        sizes = np.count_nonzero(self.coefs, axis=1) + self._setup.has_intercept
        for r in np.flatnonzero(rows < _FEW_ROWS + _ROWS_PER_COEFFICIENT * sizes):
            others = np.arange(len(rows)) != r
            if others.any():
                pooled = np.average(self._dispersions[others], weights=rows[others])
                if (ratio := np.sqrt(self._dispersions[r] / pooled)) < _TINY_SIGMA:
                    doubts.append(
                        f"component {r + 1} may be spurious: it holds about {rows[r]:.0f} rows, "
                        f"with {ratio:.2g} times the sigma of the others; try fewer components, or "
                        "a common variance"
                    )
        return doubts

    def _require_consistent(self) -> None:
        self._setup.require_coefficients(self.coefs, self.intercepts)
        shape = self.intercepts.shape
        shares = {self.proportions.shape, self.penalized_proportions.shape}
        if shares != {shape} or not {np.asarray(self.sigma).shape, np.shape(self.lam)} <= {
            (),
            shape,
        }:
            raise ValueError("the components' parts differ in length")

    def _etas(self, X: Any, offset: ArrayLike | None, **others: Any) -> Matrix:
        rows = admit_new(self._setup.schema, self._needed, X, offset, **others)
        return np.array([*map(rows.predictor, self.intercepts, self.coefs)])

    def _observed(self, X: Any, y: ArrayLike, offset: ArrayLike | None) -> tuple[Matrix, Vector]:
        """Return η for each component, and y as the loss takes it."""
        etas = self._etas(X, offset, y=y)
        return etas, self._setup.schema.target(y, etas.shape[1], self._setup.loss)

    def _posterior(self, etas: Matrix, y: Vector) -> tuple[Vector, Matrix]:
        """Return each row's log-density, which is −inf if it is impossible, and its shares."""
        with np.errstate(all="ignore"):
            logs = by_component(self._setup.loss.log_likelihood, y, etas, self._dispersions)
            densities, shares = posterior(logs, self.proportions)
        return np.where(np.isfinite(densities), densities, -np.inf), shares

    def _shares(self, etas: Matrix, y: Vector) -> Matrix:
        densities, shares = self._posterior(etas, y)
        require_rows(densities > -np.inf, y, "y must be possible under some component")
        return shares.T


class _Row(NamedTuple):
    n_components: int
    lam: float | Vector
    score: float
    mixture: Mixture


class Candidate(_Row):
    """A row of a search: the tuple (n_components, lam, score, mixture), and two attributes more.

    Attributes:
        passed_over: Why the fit may not win, in which case its `score` is inf; or else None.
        unguarded_score: Its criterion, whether it was passed over or not.
    """

    passed_over: str | None = None

    @classmethod
    def of(cls, n_components: int, mixture: Mixture, score: float, reason: str | None) -> Self:
        row = cls(n_components, mixture.lam, np.inf if reason else score, mixture)
        vars(row).update(passed_over=reason, _unguarded_score=score)
        return row

    @property
    def unguarded_score(self) -> float:
        return vars(self).get("_unguarded_score", self.score)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, passed_over={self.passed_over!r})"


@dataclass(frozen=True, eq=False, repr=False)
class MixtureTuning(Summarised):
    """Every (number of components, lam) that was fitted, as a `table` of named tuples.

    A row has `n_components`, `lam`, `score` and `mixture`. If it may not win, its score is inf,
    `passed_over` says why, and `unguarded_score` is what it would have scored.
    """

    criterion: str
    table: tuple[Candidate, ...]

    @property
    def best(self) -> Mixture:
        """The mixture with the lowest score."""
        return self._winner.mixture

    def summary(self, max_rows: int = 30) -> str:
        """Return the best lam for each size, what was passed over, and the best mixture."""
        return f"{self._heading()}\n\n{self.best.summary(max_rows)}"

    def __repr__(self) -> str:
        return f"MixtureTuning({self.criterion} over {len(self.table)} fits, best={self.best!r})"

    @property
    def _winner(self) -> Candidate:
        return min(self.table, key=lambda row: row.score)

    def _heading(self) -> str:
        rows = []
        for k in dict.fromkeys(row.n_components for row in self.table):
            own = [row for row in self.table if row.n_components == k]
            _, lam, score, mixture = min(own, key=lambda row: row.score)
            counts = k, len(mixture.proportions), mixture.n_parameters
            barred = f"{sum(row.score == np.inf for row in own)} of {len(own)}"
            rows.append([*map(str, counts), _show(lam), f"{score:.6g}", barred])
        header = ["components", "kept", "parameters", "lam", self.criterion, "passed over"]
        if notes := self._overruled():
            return "\n".join([table(header, rows), "", *notes])
        return table(header, rows)

    def _overruled(self) -> list[str]:
        """Describe the fits that would have won, had they not been passed over."""
        better = [row for row in self.table if row.unguarded_score < self._winner.score]
        guarded = [row for row in better if row.passed_over != COLLAPSED]
        notes = []
        if guarded:
            first = min(guarded, key=lambda row: row.unguarded_score)
            notes += [
                f"The guard passed over {len(guarded)} of the fits despite a lower "
                f"{self.criterion}; guard=False turns it off.",
                f"The lowest was {first.unguarded_score:.6g}, for a mixture of "
                f"{len(first.mixture.coefs)} at lam {_show(first.lam)}: {first.passed_over}.",
            ]
        if collapsed := len(better) - len(guarded):
            notes.append(f"In {collapsed} of the fits {COLLAPSED}, so they were passed over.")
        return notes


def _show(lam: float | Vector) -> str:
    return ", ".join(f"{each:.4g}" for each in np.atleast_1d(lam))
