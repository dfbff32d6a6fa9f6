"""A likelihood on a cluster whose nuisance parameter is at its likeliest for all the rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, cast

from mmcore.contracts import Hessian, ProfiledLoss, Vector, least_nuisance, looking_ahead
from mmcore.fidelity.intercept import fit_intercept, probe
from mmcore.fidelity.rows import RowFidelity
from mmcore.fidelity.spread import RemoteFidelity, SpreadFidelity


class _Point(NamedTuple):
    b: Vector
    log: float
    known: SpreadFidelity
    """The loss with the logarithm of its nuisance pinned there, which is a sum over rows."""

    @property
    def value(self) -> float:
        return self.known.value(self.b)

    @property
    def gradient(self) -> Vector:
        return self.known.gradient(self.b)


class ProfiledFidelity(RemoteFidelity):
    """The `apart` loss would let each block have a nuisance of its own."""

    def __init__(self, apart: SpreadFidelity) -> None:
        super().__init__(apart.blocks.n_rows, apart.sample)
        self._apart = apart
        self._last: float | None = None

    def for_one_fit(self, near: Vector | None) -> Self:
        own = super().for_one_fit(near)
        own._last = None
        return own

    def true_hessian(self, b: Vector) -> Hessian:
        return self.at(b).known.hessian(b)

    def bounding_hessian(self) -> Hessian:
        raise TypeError('the loss has no curvature bound; declare the need "curvature_bound"')

    def fit_intercept(self, guesses: list[float]) -> float:
        light = self._apart.average_without_columns

        def probe_at(c: float) -> Vector:
            log = self._likeliest(light, lambda rows: rows.offsets + c)
            return light(lambda rows: probe(_pinned(log, rows).bound, rows.offsets, c))

        return fit_intercept(probe_at, guesses)

    def average_without_columns(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        """Those who ask this want only a scale, for which each block's own nuisance will do."""
        return self._apart.average_without_columns(statistic)

    def _evaluate(self, b: Vector) -> _Point:
        b = b.copy()
        log = self._likeliest(self._apart.average, lambda rows: rows.at(b).eta)
        return _Point(b, log, self._apart.mapped(partial(_pinned, log)))

    def _likeliest(self, average: Any, eta_of: Callable[[RowFidelity], Vector]) -> float:
        def misfits(logs: Vector) -> Vector:
            return average(lambda rows: cast(ProfiledLoss, rows.bound).misfits(eta_of(rows), logs))

        if (start := self._last) is None:
            start = math.log(cast(ProfiledLoss, self.bound).nuisance(eta_of(self.sample)))
        self._last = least_nuisance(looking_ahead(misfits), start)[0]
        return self._last


def _pinned(log: float, rows: RowFidelity) -> RowFidelity:
    return RowFidelity(rows.design, cast(ProfiledLoss, rows.bound).pinned(log), rows.offset)
