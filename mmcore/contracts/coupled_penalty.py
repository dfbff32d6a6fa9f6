"""The contract of a convex penalty that is no sum, and its term in a problem."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from mmcore.contracts.arrays import Indices, Vector
from mmcore.contracts.memo import Recent, cached_property
from mmcore.contracts.penalty import Penalty
from mmcore.contracts.penalty_term import PenaltyTerm


class CoupledPenalty(Penalty):
    """A convex penalty on all the penalised slopes at once. `value` and `prox` are required.

    b has one axis, or is K × p for K outputs. Its slopes are scaled as `standardize` says, and are
    in the columns' order, without those that are free, constant or left out.
    """

    @abstractmethod
    def value(self, b: Vector, lam: float) -> float:  # type: ignore[override]
        """Return the penalty."""

    @abstractmethod
    def prox(self, z: Vector, lam: float, step: float) -> Vector:
        """Return the b that minimises ‖b − z‖²/2 + step·value(b, lam)."""

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise a ValueError if b cannot have this shape."""

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        raise ValueError(f"{type(self).__name__} is a coupled penalty, with no slope of its own")


@dataclass(eq=False)
class CoupledTerm(PenaltyTerm):
    """function.value(unit·b; strength), plus the ridge part. It is convex, and its own tangent."""

    function: CoupledPenalty
    outputs: int | None = None
    _among: tuple[Indices, int] | None = None  # see `take`

    is_coupled = True

    def value(self, b: Vector) -> float:
        if b.ndim > 1:
            return cast(float, np.array([*map(CoupledTerm._value, self._by_lam, b)]))
        return self._values.at(b, self._value)

    def slopes(self, b: Vector) -> Vector:
        """Return stand-ins, which say only which coordinates are penalised."""
        return np.concatenate([np.zeros(self.n_free), self.strength * self.unit])

    def subgradient(self, b: Vector, gradient: Vector) -> Vector:
        """Return the slope of a short proximal step, which tends to the least subgradient."""
        if b.ndim > 1:
            return np.array([*map(CoupledTerm.subgradient, self._by_lam, b, gradient)])
        least, own = gradient + self.ridge * b, slice(self.n_free, None)
        t, pull = self.unit * b[own], least[own] / self.unit
        step = 1e-4 * (float(np.abs(t).max()) or 1.0) / (float(np.abs(pull).max()) or self._lam)
        least[own] = (t - self._prox(t - step * pull, step)) / step * self.unit
        return least

    def tangent(self, at: Vector) -> Callable[[Vector], float]:
        return self.value

    def tangent_slope(self, at: Vector, direction: Vector) -> Callable[[float], float]:
        return lambda t: (
            1e6 * (self.value(at + (t + 1e-6) * direction) - self.value(at + t * direction))
        )

    @cached_property
    def metric(self) -> Vector:
        """What `proximal_step` multiplies the curvature by, since `prox` takes just one step."""
        return np.concatenate([np.ones(self.n_free), (self.unit / self.unit.min()) ** 2])

    def proximal_step(self, at: Vector, gradient: Vector, curvature: Vector | float) -> Vector:
        most, own = np.asarray(curvature).max(), slice(self.n_free, None)
        total = most * self.metric
        if self._has_ridge:
            gradient, total = gradient + self.ridge * at, total + self.ridge
        b = at - gradient / total
        b[own] = self._prox(self.unit * b[own], self.unit[0] ** 2 / total[self.n_free]) / self.unit
        return b

    def linearized(self, at: Vector) -> PenaltyTerm:
        return self

    def take(self, coordinates: Indices) -> PenaltyTerm:
        """As any term's, given at least one penalised slope. The others are held at 0.

        A proximal step that would move any of those is NaN, and so is the subgradient.
        """
        rest = coordinates[self.n_free :] - self.n_free
        places, size = self._among or (np.arange(len(self.unit)), len(self.unit))
        own: dict[str, Any] = {"strength": self.strength[rest], "unit": self.unit[rest]}
        return replace(self, ridge=self.ridge[coordinates], _among=(places[rest], size), **own)

    def pieces(self) -> None:
        return None

    @cached_property
    def _lam(self) -> float:
        return float(self.strength[0])

    @cached_property
    def _by_lam(self) -> list["CoupledTerm"]:
        rows = zip(self.strength, self.ridge, strict=True)
        return [replace(self, strength=strength, ridge=ridge) for strength, ridge in rows]

    @cached_property
    def _values(self) -> Recent[float]:
        return Recent(2)

    def _shaped(self, t: Vector) -> Any:
        if self._among is not None:
            t, own = np.zeros(self._among[1]), t
            t[self._among[0]] = own
        return t if self.outputs is None else t.reshape(-1, self.outputs).T

    def _value(self, b: Vector) -> float:
        own = self.function.value(self._shaped(self.unit * b[self.n_free :]), self._lam)
        return float(own + self.ridge @ (b * b) / 2)

    def _prox(self, t: Vector, step: float) -> Vector:
        z = self._shaped(t)
        if np.shape(b := self.function.prox(z, self._lam, step)) != z.shape:
            name = type(self.function).__name__
            raise ValueError(f"{name}.prox must return shape {z.shape}, not {np.shape(b)}")
        if self._among is None:
            return b.T.ravel()
        own = b.T.ravel()[self._among[0]]
        return own if np.count_nonzero(b != 0) == np.count_nonzero(own != 0) else own * np.nan
