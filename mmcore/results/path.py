"""Fits at many lams."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmcore.contracts import Matrix, Vector, explains_memory
from mmcore.data import Names, NewRows, check_choice, over_new_rows
from mmcore.engine import Certificate, Immutable, Trace
from mmcore.results.fit import Baselines, Fit
from mmcore.results.setup import Setup
from mmcore.results.tables import Summarised, spread, table
from mmcore.saving import save_model


@dataclass(frozen=True, eq=False, repr=False)
class Path(Immutable, Summarised):
    """Fits at many lams, aligned with `lams`. `path[i]` is a `Fit`, and `coefs` is lams × p.

    With K outputs, `coefs` is lams × K × p, and `intercepts` lams × K.
    """

    lams: Vector
    coefs: Matrix
    intercepts: Vector
    objectives: Vector
    certificates: tuple[Certificate, ...]
    _traces: tuple[Vector, ...]
    _baselines: tuple[Baselines, ...]
    _setup: Setup
    deviance_explained: Vector | None = None
    nuisances: Vector | None = None

    @property
    def feature_names(self) -> Names:
        """The column names, if X was a data frame."""
        return self._setup.schema.feature_names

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
            float(self.intercepts[i]) if self.intercepts.ndim == 1 else self.intercepts[i].copy(),
            float(self.lams[i]),
            float(self.objectives[i]),
            self.certificates[i],
            Trace(self._traces[i].copy()),
            self._baselines[i],
            self._setup,
            None if self.deviance_explained is None else float(self.deviance_explained[i]),
            None if self.nuisances is None else float(self.nuisances[i]),
        )

    @explains_memory
    def predict(
        self,
        X: Any,
        offset: ArrayLike | None = None,
        kind: Literal["response", "linear", "class", "risk"] = "response",
    ) -> NDArray[Any]:
        """Predict each row at each lam, as rows × lams, or rows × lams × K. See `Fit.predict`."""
        check_choice(kind, "kind", ("response", "linear", "class", "risk"))
        needed = np.flatnonzero(self.coefs.reshape(-1, self.coefs.shape[-1]).any(axis=0))
        return over_new_rows(partial(self._predict, kind), self._setup.schema, needed, X, offset)

    def summary(self, max_rows: int = 12) -> str:
        """Return a table of points spread along the path."""
        rows = [
            [
                f"{self.lams[i]:.4g}",
                str(len(self[i]._used)),
                f"{self.objectives[i]:.6g}",
                str(self.certificates[i].status),
            ]
            for i in spread(len(self), max_rows)
        ]
        header, setup = ["lam", "features", "objective", "status"], self._setup
        for row, i in zip(rows, spread(len(self), max_rows), strict=True):
            if setup.bounds is not None:
                row.insert(2, str(np.count_nonzero(setup.sides(self.coefs[i]))))
            if setup.grouping is not None:
                row.insert(2, str(setup.grouping.count(self.coefs[i])))
        header[2:2] = ["groups"] * bool(setup.grouping) + ["at a bound"] * (
            setup.bounds is not None
        )
        if self.deviance_explained is not None:
            header.insert(-1, "deviance explained")
            for row, i in zip(rows, spread(len(self), max_rows), strict=True):
                row.insert(-1, f"{self.deviance_explained[i]:.1%}")
        body = table(header, rows)
        return f"{self._setup}\n{len(self)} lams: {self._tally()}\n\n{body}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the path as JSON, for `mmcore.load`. A failure leaves any old file whole."""
        save_model(self, path)

    def __repr__(self) -> str:
        span = f"from {self.lams[0]:.4g} to {self.lams[-1]:.4g}"
        return f"Path({self._setup}, {len(self)} lams {span}, {self._tally()})"

    def _predict(self, kind: str, rows: NewRows) -> NDArray[Any]:
        return np.stack([fit._predict(kind, rows) for fit in self], axis=1)

    def _require_consistent(self) -> None:
        parts: Any = self.coefs, self.objectives, self.certificates, self._traces, self._baselines
        if {*map(len, parts), len(self.intercepts)} != {len(self)}:
            raise ValueError("the path's parts differ in length")
        for fit in self:
            fit._require_consistent()

    def _tally(self) -> str:
        counts = Counter(certificate.status for certificate in self.certificates)
        return ", ".join(f"{count} {status}" for status, count in counts.items())
