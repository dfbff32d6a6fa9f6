"""The model at one lam, and its predictions."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmcore.contracts import (
    Baseline,
    Indices,
    Loss,
    Matrix,
    Penalty,
    Vector,
    as_floats,
    explains_memory,
    likeliest,
    warn,
)
from mmcore.data import Names, NewRows, admit_new, check_choice, over_new_rows
from mmcore.engine import Certificate, Immutable, Trace
from mmcore.results.setup import Setup
from mmcore.results.tables import Summarised, table
from mmcore.saving import save_model

if TYPE_CHECKING:
    Intercept = Any
else:
    Intercept = float | Vector

Baselines = tuple[Baseline, ...] | None
_MOST_OUTPUTS = 12  # in a summary


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Immutable, Summarised):
    """The model at one lam, in the user's units. `objective` is always the true F.

    With K outputs, `coef` is K × p, `intercept` has K entries, and predictions are n × K.

    `deviance_explained` is the share of the deviance of the fit with only an intercept and offset,
    on the rows that were fitted. It is None for a model saved in format 1, or with a `nuisance`.
    """

    coef: Vector
    intercept: Intercept
    lam: float
    objective: float
    certificate: Certificate
    trace: Trace
    _baselines: Baselines
    _setup: Setup
    deviance_explained: float | None = None

    nuisance: float | None = None
    """The estimate of the loss's parameter that was "auto", if one was."""

    @property
    def feature_names(self) -> Names:
        """The column names, if X was a data frame."""
        return self._setup.schema.feature_names

    @property
    def classes(self) -> NDArray[Any] | None:
        """A classifier's labels: one for each output, or two, of which the second counts as 1."""
        return None if self._setup.schema.classes is None else np.array(self._setup.schema.classes)

    @property
    def loss(self) -> Loss:
        return self._setup.loss

    @property
    def penalty(self) -> Penalty:
        return self._setup.penalty

    @property
    def relax(self) -> float:
        """The share of the unpenalised refit in the coefficients."""
        return self._setup.relax

    @property
    def _used(self) -> Indices:
        """The features with a slope, in any output."""
        return np.flatnonzero(np.atleast_2d(self.coef).any(axis=0))

    @explains_memory
    def predict(
        self,
        X: Any,
        offset: ArrayLike | None = None,
        kind: Literal["response", "linear", "class", "risk"] = "response",
    ) -> NDArray[Any]:
        """Predict each row. For a Dask array or frame, the result is a Dask array.

        The columns of a frame are matched by name, and only those with a slope are needed.

        Args:
            offset: One for each row, or one number. If the model was fitted with an offset,
                leaving it out gives a warning; `offset=0` says that it is meant.
            kind: "response" is the loss's mean at η, which for `cox` is exp(η). "linear" is η, and
                "class" the likelier label. "risk", for survival, is the hazard relative to that of
                a row at the weighted mean of all the training rows; or, where η is a log time,
                the relative speed of failure. Unlike exp(η), it is free of the columns' origins.
        """
        check_choice(kind, "kind", ("response", "linear", "class", "risk"))
        return over_new_rows(
            partial(self._predict, kind), self._setup.schema, self._used, X, offset
        )

    @explains_memory
    def predict_survival(
        self,
        X: Any,
        times: ArrayLike,
        *,
        strata: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Matrix:
        """Return the chance that each row survives past each time, from the Breslow baseline."""
        if self._baselines is None:
            raise ValueError("predict_survival needs a proportional hazards loss, such as 'cox'")
        times = np.atleast_1d(as_floats(np.asarray(times), "times"))
        if times.ndim != 1 or not (times >= 0).all():
            raise ValueError("times must be a list of numbers that are 0 or more, with no NaN")
        rows = admit_new(self._setup.schema, np.flatnonzero(self.coef), X, offset, strata=strata)
        eta = self._predict("linear", rows)
        times = times * (1 + 1e-13)  # A time that is an event's but for rounding includes it.
        curves = np.empty((len(self._baselines), len(times)))
        for curve, (steps, heights) in zip(curves, self._baselines, strict=True):
            curve[:] = np.append(-np.inf, heights)[np.searchsorted(steps, times, side="right")]
        with np.errstate(over="ignore"):
            return np.exp(
                -np.exp(curves[self._setup.schema.strata(strata, len(eta))] + eta[:, None])
            )

    def summary(self, max_rows: int = 30) -> str:
        """Return the model, its certificate, and a table of its largest non-zero coefficients."""
        setup, support, coef = self._setup, self._used, np.atleast_2d(self.coef)
        shown = np.sort(support[np.argsort(-np.abs(coef[:, support]).max(axis=0))[:max_rows]])
        outputs, digits = (
            (setup.schema.outputs or ["coefficient"])[:_MOST_OUTPUTS],
            6 if len(coef) < 4 else 3,
        )
        extras: dict[str, Callable[[int], str]] = {}
        if setup.grouping is not None:
            shown = shown[np.argsort(np.array(setup.grouping.owners)[shown], kind="stable")]
            extras["group"] = setup.grouping.name_of
        if ((sides := setup.sides(coef))[:, shown] != "").any():
            extras["bound"] = lambda j: ",".join(sorted(set(sides[:, j]) - {""}))

        def row(name: str, values: Vector, *more: str) -> list[str]:
            return [name, *(f"{value:.{digits}g}" for value in values[:_MOST_OUTPUTS]), *more]

        rows = [
            row(setup.schema.name(j), coef[:, j], *(cell(j) for cell in extras.values()))
            for j in shown
        ]
        if setup.has_intercept:
            rows.insert(0, row("(intercept)", np.atleast_1d(self.intercept), *[""] * len(extras)))
        lines = [*self._heading(), "", table(["feature", *outputs, *extras], rows)]
        if len(coef) > _MOST_OUTPUTS:
            lines.append(f"... and {len(coef) - _MOST_OUTPUTS} more outputs")
        if len(support) > len(shown):
            lines.append(f"... and {len(support) - len(shown)} smaller")
        return "\n".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, for `mmcore.load`. A failure leaves any old file whole."""
        save_model(self, path)

    def __repr__(self) -> str:
        return (
            f"Fit({self._setup}, lam={self.lam:.4g}, {len(self._used)} of "
            f"{self.coef.shape[-1]} features, {self.certificate.status})"
        )

    def _predict(self, kind: str, rows: NewRows) -> NDArray[Any]:
        if kind == "risk":
            return self._risk(rows)
        eta = rows.predictor(self.intercept, self.coef)
        if kind == "linear":
            return eta
        if kind == "response":
            return self.loss.mean(eta) if self.loss.has_intercept else self._relative(eta)
        if self.classes is None:
            raise ValueError("kind='class' needs a classifier, such as loss='logistic'")
        return self.classes[likeliest(self.loss, eta)]

    def _relative(self, eta: Vector) -> Vector:
        """Return the response of a loss for which the origin of η is arbitrary."""
        with np.errstate(over="ignore"):
            response = self.loss.mean(eta)
        size = np.abs(response)
        if (lost := (size == np.inf) | ((size < np.finfo(float).tiny) & (eta < -700))).any():
            warn(
                f"{lost.sum()} of {len(eta)} predictions under- or overflow, since X's columns "
                "are not centred; use kind='risk', which centres them, or kind='linear'"
            )
        return response

    def _risk(self, rows: NewRows) -> Vector:
        if self.loss.has_intercept:
            raise ValueError("kind='risk' needs a survival loss with no intercept, such as 'cox'")
        if self._setup.means is None:
            raise ValueError(
                "kind='risk' needs the means of the training rows, which a model saved in format 1 "
                "does not hold; fit it again, or use kind='linear', which ranks rows the same way"
            )
        eta = rows.predictor(-float(self._setup.means @ self.coef), self.coef)
        return np.exp(-eta if self._baselines is None else eta)

    def _require_consistent(self) -> None:
        self._setup.require_coefficients(self.coef[None], np.array([self.intercept]))
        if self._baselines is not None:
            shapes = ((t.ndim == 1 and t.shape == h.shape) for t, h in self._baselines)
            if len(self._baselines) != len(self._setup.schema.strata_levels or [0]) or not all(
                shapes
            ):
                raise ValueError("the baselines do not match the strata")

    def _heading(self) -> list[str]:
        share = self.deviance_explained
        return [
            f"{self._setup}, lam {self.lam:.4g}",
            f"{self._setup.n_rows} rows, {len(self._used)} of {self.coef.shape[-1]} "
            f"features selected, objective {self.objective:.6g}"
            + ("" if share is None else f", {share:.1%} of deviance explained"),
            f"{self._setup.majorizer}: {self.certificate}",
            *self._setup.notes(),
            *self._structure(),
        ]

    def _structure(self) -> Iterator[str]:
        if self.nuisance is not None:
            yield f"{self.loss.nuisance} estimated at {self.nuisance:.6g}"
        if (grouping := self._setup.grouping) is not None:
            yield f"{grouping.count(self.coef)} of {grouping.count()} groups selected"
        if (held := self._setup.sides(self.coef) != "").any():
            zeros = np.count_nonzero(self.coef[held] == 0)
            yield f"slopes at a bound: {held.sum()}" + f", {zeros} of them at 0" * bool(zeros)
