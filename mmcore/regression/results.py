"""Fits and paths. They are immutable, and hold no training data."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmcore.contracts import Baseline, Loss, Matrix, Penalty, Vector, as_floats
from mmcore.engine.certificate import Certificate
from mmcore.engine.result import Immutable, Trace
from mmcore.regression.data import as_codes, as_vector
from mmcore.regression.features import Names, as_features, is_lazy
from mmcore.regression.frames import Coding
from mmcore.regression.storage import save_model
from mmcore.regression.tables import Summarised, describe_plugin, spread, table

Baselines = tuple[Baseline, ...] | None


@dataclass(frozen=True, eq=False)
class Setup:
    """What the fits of one path have in common."""

    loss: Loss
    penalty: Penalty
    l1_ratio: float
    has_intercept: bool
    majorizer: str
    n_rows: int
    coding: Coding | None
    classes: tuple[Any, ...] | None
    strata_levels: tuple[Any, ...] | None
    offset_name: str | None
    factors: Matrix
    """Three rows: each feature's factor for p, that for the ridge part, and the scale in which
    the penalty sees its slope."""

    @property
    def feature_names(self) -> Names:
        return self.coding.names if self.coding else None

    def name(self, feature: int) -> str:
        return self.coding.names[feature] if self.coding else f"x{feature}"

    def notes(self) -> list[str]:
        """Return what a reader must know to read the coefficients."""
        notes = []
        if self.classes is not None and self.classes != (0, 1):
            notes.append(f"{self.classes[1]!r} counts as 1, and {self.classes[0]!r} as 0")
        if self.coding and self.coding.levels:
            bases = (f"{name!r} {levels[0]!r}" for name, levels in self.coding.levels.items())
            notes.append(f"base levels: {', '.join(bases)}")
        return notes

    def require_coefficients(self, coefs: Matrix, intercepts: Vector) -> None:
        """Refuse loaded coefficients that cannot belong to this model."""
        p = self.factors.shape[1]
        if coefs.shape != (len(intercepts), p) or len(self.feature_names or range(p)) != p:
            raise ValueError("the coefficients do not match the features")
        if not (np.isfinite(coefs).all() and np.isfinite(intercepts).all()):
            raise ValueError("a coefficient is not finite")

    def describe_penalty(self) -> str:
        ridge = "" if self.l1_ratio == 1 else f", l1_ratio {self.l1_ratio:g}"
        return f"{describe_plugin('penalty', self.penalty)} penalty{ridge}"

    def __str__(self) -> str:
        return f"{describe_plugin('loss', self.loss)} loss, {self.describe_penalty()}"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Immutable, Summarised):
    """The model at one lam, in the user's units. `objective` is always the true F."""

    coef: Vector
    intercept: float
    lam: float
    objective: float
    certificate: Certificate
    trace: Trace
    _baselines: Baselines
    _setup: Setup

    @property
    def feature_names(self) -> Names:
        """The column names, if X was a data frame."""
        return self._setup.feature_names

    @property
    def classes(self) -> NDArray[Any] | None:
        """A classifier's two labels, the second of which counts as 1."""
        return None if self._setup.classes is None else np.array(self._setup.classes)

    @property
    def loss(self) -> Loss:
        return self._setup.loss

    @property
    def penalty(self) -> Penalty:
        return self._setup.penalty

    def predict(
        self,
        X: Any,
        offset: ArrayLike | None = None,
        kind: Literal["response", "linear", "class"] = "response",
    ) -> NDArray[Any]:
        """Return the mean response, the linear predictor η, or the likelier class of each row.

        The columns of a data frame are matched by name, and any others are ignored. For a Dask
        array or frame, the result is a Dask array.
        """
        if kind not in ("response", "linear", "class"):
            raise ValueError(f"kind must be 'response', 'linear' or 'class'; got {kind!r}")
        if is_lazy(X):
            from mmcore.regression.cluster.layout import map_rows

            dtype = self.predict(np.empty((0, len(self.coef))), kind=kind).dtype
            return map_rows(partial(self.predict, kind=kind), X, offset, dtype)
        eta = as_features(X, self._setup.coding, len(self.coef)) @ self.coef + self.intercept
        if offset is not None:
            eta += as_vector(offset, "offset", len(eta))
        if kind == "linear":
            return eta
        if kind == "response":
            return self.loss.mean(eta)
        if self.classes is None:
            raise ValueError("kind='class' needs a classifier, such as loss='logistic'")
        return self.classes[(eta > 0).astype(int)]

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
        eta = self.predict(X, offset, "linear")
        curves = np.empty((len(self._baselines), len(times)))
        for curve, (steps, heights) in zip(curves, self._baselines, strict=True):
            curve[:] = np.append(-np.inf, heights)[np.searchsorted(steps, times, side="right")]
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(curves[self._stratum_of(strata, len(eta))] + eta[:, None]))

    def summary(self, max_rows: int = 30) -> str:
        """Return the model, its certificate, and a table of its largest non-zero coefficients."""
        setup, support = self._setup, np.flatnonzero(self.coef)
        shown = np.sort(support[np.argsort(-np.abs(self.coef[support]))[:max_rows]])
        rows = [[setup.name(j), f"{self.coef[j]:.6g}"] for j in shown]
        if setup.has_intercept:
            rows.insert(0, ["(intercept)", f"{self.intercept:.6g}"])
        lines = [*self._heading(), "", table(["feature", "coefficient"], rows)]
        if len(support) > len(shown):
            lines.append(f"... and {len(support) - len(shown)} smaller")
        return "\n".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, for `mmcore.load`. A failure leaves any old file whole."""
        save_model(self, path)

    def __repr__(self) -> str:
        return (
            f"Fit({self._setup}, lam={self.lam:.4g}, {np.count_nonzero(self.coef)} of "
            f"{len(self.coef)} features, {self.certificate.status})"
        )

    def _require_consistent(self) -> None:
        self._setup.require_coefficients(self.coef[None], np.array([self.intercept]))
        if self._baselines is not None:
            shapes = ((t.ndim == 1 and t.shape == h.shape) for t, h in self._baselines)
            if len(self._baselines) != len(self._setup.strata_levels or [0]) or not all(shapes):
                raise ValueError("the baselines do not match the strata")

    def _heading(self) -> list[str]:
        return [
            f"{self._setup}, lam {self.lam:.4g}",
            f"{self._setup.n_rows} rows, {np.count_nonzero(self.coef)} of {len(self.coef)} "
            f"features selected, objective {self.objective:.6g}",
            f"{self._setup.majorizer}: {self.certificate}",
            *self._setup.notes(),
        ]

    def _stratum_of(self, strata: ArrayLike | None, n: int) -> NDArray[Any]:
        known = self._setup.strata_levels
        if known is None:
            if strata is not None:
                raise ValueError("the model was fitted without strata; omit strata=")
            return np.zeros(n, int)
        if strata is None:
            raise ValueError("the model is stratified; pass each row's stratum as strata=")
        levels, codes = as_codes(strata, "strata", n)
        place = {level: k for k, level in enumerate(known)}
        if unseen := [level for level in levels if level not in place]:
            raise ValueError(f"strata has the level {unseen[0]!r}, which the fit never saw")
        return np.array([place[level] for level in levels])[codes]


@dataclass(frozen=True, eq=False, repr=False)
class Path(Immutable, Summarised):
    """Fits at many lams, aligned with `lams`. `path[i]` is a `Fit`, and `coefs` is lams × p."""

    lams: Vector
    coefs: Matrix
    intercepts: Vector
    objectives: Vector
    certificates: tuple[Certificate, ...]
    _traces: tuple[Vector, ...]
    _baselines: tuple[Baselines, ...]
    _setup: Setup

    @property
    def feature_names(self) -> Names:
        """The column names, if X was a data frame."""
        return self._setup.feature_names

    def __len__(self) -> int:
        return len(self.lams)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    @overload
    def __getitem__(self, i: int) -> Fit: ...
    @overload
    def __getitem__(self, i: slice) -> list[Fit]: ...
    def __getitem__(self, i: int | slice) -> Fit | list[Fit]:
        if isinstance(i, slice):
            return [self[k] for k in range(len(self))[i]]
        return Fit(
            self.coefs[i].copy(),
            float(self.intercepts[i]),
            float(self.lams[i]),
            float(self.objectives[i]),
            self.certificates[i],
            Trace(self._traces[i].copy()),
            self._baselines[i],
            self._setup,
        )

    def summary(self, max_rows: int = 12) -> str:
        """Return a table of points spread along the path."""
        rows = [
            [
                f"{self.lams[i]:.4g}",
                str(np.count_nonzero(self.coefs[i])),
                f"{self.objectives[i]:.6g}",
                str(self.certificates[i].status),
            ]
            for i in spread(len(self), max_rows)
        ]
        body = table(["lam", "features", "objective", "status"], rows)
        return f"{self._setup}\n{len(self)} lams: {self._tally()}\n\n{body}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the path as JSON, for `mmcore.load`. A failure leaves any old file whole."""
        save_model(self, path)

    def __repr__(self) -> str:
        span = f"from {self.lams[0]:.4g} to {self.lams[-1]:.4g}"
        return f"Path({self._setup}, {len(self)} lams {span}, {self._tally()})"

    def _require_consistent(self) -> None:
        parts: Any = self.coefs, self.objectives, self.certificates, self._traces, self._baselines
        if {*map(len, parts), len(self.intercepts)} != {len(self)}:
            raise ValueError("the path's parts differ in length")
        for fit in self:
            fit._require_consistent()

    def _tally(self) -> str:
        counts = Counter(certificate.status for certificate in self.certificates)
        return ", ".join(f"{count} {status}" for status, count in counts.items())
