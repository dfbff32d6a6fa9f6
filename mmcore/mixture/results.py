"""Fitted mixtures. They are immutable, and hold no training data."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Matrix, Vector, explains_memory, require_rows
from mmcore.data import Names, admit_new
from mmcore.engine import Certificate, Immutable, Trace
from mmcore.mixture.likelihood import Family, posterior
from mmcore.mixture.search import Run
from mmcore.regression import describe
from mmcore.results import Setup, Summarised, table
from mmcore.saving import save_model
from mmcore.tuning import log_choose


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Immutable, Summarised):
    """A mixture of regressions in the user's units, in order of falling proportion.

    Attributes:
        coefs: Components × features.
        sigma: The square root of the dispersion: one number, or one for each component if the
            variances are separate; None for a loss that has none.
        log_likelihood: Summed over the rows, with their weights.
        bic: Thesis (5.26). `icl` is (5.29), and `ebic` is that of Chen and Chen with γ = 1.
        n_dropped: The components that died, merged or collapsed, of those that were asked for.
    """

    proportions: Vector
    coefs: Matrix
    intercepts: Vector
    sigma: float | Vector | None
    lam: float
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

    @property
    def feature_names(self) -> Names:
        """The column names, if X was a data frame."""
        return self._setup.schema.feature_names

    @explains_memory
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        """Return the mean response of each row, over the components."""
        return self.proportions @ [self._setup.loss.mean(eta) for eta in self._etas(X, offset)]

    @explains_memory
    def responsibilities(self, X: Any, y: ArrayLike, offset: ArrayLike | None = None) -> Matrix:
        """Return the chance that each row came from each component, rows × components."""
        etas = self._etas(X, offset, y=y)
        return self._shares(etas, self._setup.schema.target(y, etas.shape[1]))

    def _shares(self, etas: Matrix, target: Vector) -> Matrix:
        setup = self._setup
        dispersions = np.ones(len(etas)) * (1.0 if self.sigma is None else self.sigma) ** 2
        with np.errstate(all="ignore"):
            densities, shares = posterior(setup.loss, target, etas, self.proportions, dispersions)
        require_rows(np.isfinite(densities), target, "y must be possible under some component")
        return shares.T

    def summary(self, max_rows: int = 30) -> str:
        """Return the model, its certificate, and a table with a column for each component."""
        setup, k = self._setup, len(self.proportions)
        used = np.flatnonzero(self.coefs.any(axis=0))
        shown = np.sort(used[np.argsort(-np.abs(self.coefs[:, used]).max(axis=0))[:max_rows]])
        terms = [("(proportion)", self.proportions)]
        terms += [] if self.sigma is None else [("(sigma)", np.ones(k) * self.sigma)]
        terms += [("(intercept)", self.intercepts)] * setup.has_intercept
        terms += [(setup.schema.name(j), self.coefs[:, j]) for j in shown]
        rows = [[name, *(f"{v:.5g}" if v else "." for v in values)] for name, values in terms]
        dropped = f" ({self.n_dropped} dropped)" * bool(self.n_dropped)
        lines = [
            f"mixture of {k}{dropped}: {setup}, lam {self.lam:.4g}",
            f"{setup.n_rows} rows, {self.n_parameters} parameters, log-likelihood "
            f"{self.log_likelihood:.6g}, bic {self.bic:.6g}, icl {self.icl:.6g}",
            str(self.certificate),
            *setup.notes(),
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
        return (
            f"Mixture({self._setup}, lam={self.lam:.4g}, {proportions}, {self.certificate.status})"
        )

    def _require_consistent(self) -> None:
        self._setup.require_coefficients(self.coefs, self.intercepts)
        shape = self.intercepts.shape
        if self.proportions.shape != shape or np.asarray(self.sigma).shape not in ((), shape):
            raise ValueError("the components' parts differ in length")

    def _etas(self, X: Any, offset: ArrayLike | None, **others: Any) -> Matrix:
        needed = np.flatnonzero(self.coefs.any(axis=0))
        rows = admit_new(self._setup.schema, needed, X, offset, **others)
        return np.array([*map(rows.predictor, self.intercepts, self.coefs)])


class Candidate(NamedTuple):
    """A row of a search. Its `score` is inf if it is passed over."""

    n_components: int
    lam: float
    score: float
    mixture: Mixture


@dataclass(frozen=True, eq=False, repr=False)
class MixtureTuning(Summarised):
    """Every (number of components, lam) that was fitted, as a `table` of named tuples."""

    criterion: str
    table: tuple[Candidate, ...]

    @property
    def best(self) -> Mixture:
        """The mixture with the lowest score."""
        return min(self.table, key=lambda row: row.score).mixture

    def summary(self, max_rows: int = 30) -> str:
        """Return the best lam for each number of components, and the best mixture's summary."""
        return f"{self._heading()}\n\n{self.best.summary(max_rows)}"

    def _heading(self) -> str:
        rows = []
        for k in dict.fromkeys(row.n_components for row in self.table):
            _, lam, score, mixture = min(
                (row for row in self.table if row.n_components == k), key=lambda row: row.score
            )
            counts = k, len(mixture.proportions), mixture.n_parameters
            rows.append([*map(str, counts), f"{lam:.4g}", f"{score:.6g}"])
        return table(["components", "kept", "parameters", "lam", self.criterion], rows)

    def __repr__(self) -> str:
        return f"MixtureTuning({self.criterion} over {len(self.table)} fits, best={self.best!r})"


def report(family: Family, run: Run, lam: float, n_asked: int) -> Mixture:
    """Convert a run to the user's units, and work out its criteria."""
    model, state = family.model, run.state(family)
    order = np.argsort(-state.parameters.proportions, kind="stable")
    proportions, dispersions, b = state.parameters.take(order)
    intercepts, columns, slopes = model.coordinates.to_user(np.arange(model.size), b)
    coefs = np.zeros((len(b), model.data.schema.n_features))
    coefs[:, columns] = slopes
    n, shares = model.data.total, state.responsibilities
    log_likelihood = n * float(family.weights @ state.densities)
    bic = -2 * log_likelihood + state.n_parameters * float(np.log(n))
    entropy = -n * float((state.shares * np.log(np.maximum(shares, 1e-300))).sum())
    sigma = np.sqrt(dispersions) if family.separate else float(np.sqrt(dispersions[0]))
    return Mixture(
        proportions=proportions,
        coefs=coefs,
        intercepts=intercepts,
        sigma=sigma if family.loss.has_dispersion else None,
        lam=float(lam),
        size_power=family.size_power,
        objective=state.objective,
        log_likelihood=log_likelihood,
        n_parameters=state.n_parameters,
        bic=bic,
        icl=bic + 2 * entropy,
        ebic=bic + 2 * float(log_choose(coefs.size, state.sizes.sum())),
        n_dropped=n_asked - len(b),
        certificate=run.result.certificate,
        trace=run.result.trace,
        _setup=describe(model, family.penalties, family.majorizer),
    )
