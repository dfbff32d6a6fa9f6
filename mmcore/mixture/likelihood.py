"""The penalised likelihood of a mixture of regressions, and its E step.

    F = −Σ_i w_i·log Σ_r π_r·f(y_i; η_ir, φ_r) / Σ w  +  Σ_r π_r^v·penalty(b_r/σ_r)

For a quadratic loss, σ² is the dispersion φ, which makes F scale-invariant: thesis (5.16). For any
other σ is 1: thesis (5.4).
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Indices, Loss, Majorizer, Matrix, PenaltyTerm, Vector, cached_property
from mmcore.model import Model, Penalties
from mmcore.solver import choose_majorizer


class Parameters(NamedTuple):
    """One entry or row for each component; `b` is in the coordinates of the `Model`."""

    proportions: Vector
    dispersions: Vector
    b: Matrix

    def take(self, components: Indices) -> "Parameters":
        proportions = self.proportions[components]
        return Parameters(proportions / proportions.sum(), *(a[components] for a in self[1:]))


class Family:
    """What every mixture on one data set shares, whatever its size and lam."""

    def __init__(self, model: Model, size_power: float, separate: bool) -> None:
        self.model, self.data, self.rows = model, model.data.local(), model.loss.local()
        self.penalties = Penalties.on(model.coordinates, model.settings)
        self.size_power, self.separate, self.loss = size_power, separate, model.settings.loss
        self.weights = self.data.weights / self.data.total
        self.n = max(len(self.weights), self.data.total)
        """The number of rows, with a weight above 1 taken for repeats."""
        self.is_scaled = self.loss.quadratic and self.loss.has_dispersion
        self.majorizer: Majorizer = choose_majorizer(model)
        if self.majorizer.needs_pilot:
            raise ValueError(
                "a mixture starts at 0, which this majorizer cannot leave; use another"
            )
        eta = self.rows.at(model.null.b).eta
        try:
            self.loss.log_likelihood(self.data.y, eta, 1.0)
        except NotImplementedError as error:
            raise ValueError(f"a mixture needs a likelihood, but {error}") from None
        self.dispersion = self.loss.dispersion(self.data.y, eta, self.weights)
        """That of the null fit."""
        spread = np.sqrt(self.weights @ self.loss.gradient(self.data.y, eta) ** 2)
        if not (spread > 1e-14 * np.abs(eta).max() and self.dispersion > 0):
            raise ValueError("y is constant, so there are no components to tell apart")
        self.unit = float(self.dispersion / spread)
        """A typical size of a coefficient: the reciprocal of a typical score."""

    def pack(self, parameters: Parameters) -> Vector:
        """Return a flat vector that is free of units, and on which variances stay positive."""
        proportions, dispersions, b = parameters
        logs = np.log(dispersions / self.dispersion)
        return np.concatenate([proportions, logs, ((b - self.model.null.b) / self.unit).ravel()])

    def unpack(self, x: Vector) -> Parameters:
        k = len(x) // (2 + self.model.size)
        b = x[2 * k :].reshape(k, -1) * self.unit + self.model.null.b
        return Parameters(x[:k] / x[:k].sum(), np.exp(x[k : 2 * k]) * self.dispersion, b)

    def scales(self, parameters: Parameters) -> Vector:
        """Return each component's σ."""
        return np.sqrt(parameters.dispersions) if self.is_scaled else np.ones(len(parameters.b))


def posterior(
    loss: Loss, y: Vector, etas: Matrix, proportions: Vector, dispersions: Vector
) -> tuple[Vector, Matrix]:
    """Return each row's log-density, and the components × rows responsibilities, worked in logs."""
    pairs = zip(etas, dispersions.tolist(), strict=True)
    logs = np.array([loss.log_likelihood(y, eta, dispersion) for eta, dispersion in pairs])
    logs += np.log(proportions)[:, None]
    top = logs.max(axis=0)
    logs -= top
    shares = np.exp(logs, out=logs)
    totals = shares.sum(axis=0)
    shares /= totals
    return top + np.log(totals), shares


@dataclass(eq=False)
class State:
    """The mixture at one point, under one penalty for each component."""

    family: Family
    penalties: list[PenaltyTerm]
    parameters: Parameters
    etas: Matrix
    densities: Vector = field(init=False)
    responsibilities: Matrix = field(init=False)

    def __post_init__(self) -> None:
        loss, y = self.family.loss, self.family.data.y
        self.densities, self.responsibilities = posterior(loss, y, self.etas, *self.parameters[:2])

    @cached_property
    def shares(self) -> Matrix:
        """Each row's weight in each component; together they sum to 1."""
        return self.responsibilities * self.family.weights

    @cached_property
    def masses(self) -> Vector:
        return self.shares.sum(axis=1)

    @cached_property
    def penalised(self) -> Matrix:
        """The coefficients as the penalty sees them."""
        return self.parameters.b / self.family.scales(self.parameters)[:, None]

    @cached_property
    def costs(self) -> Vector:
        """Each component's penalty, before the factor π^v."""
        return np.array(
            [term.value(b) for term, b in zip(self.penalties, self.penalised, strict=True)]
        )

    @cached_property
    def multipliers(self) -> Vector:
        return self.parameters.proportions**self.family.size_power

    @cached_property
    def objective(self) -> float:
        return float(self.multipliers @ self.costs - self.family.weights @ self.densities)

    @cached_property
    def sizes(self) -> Vector:
        """Each component's number of non-zero slopes."""
        return np.count_nonzero(self.parameters.b[:, self.family.model.lead :], axis=1)

    @cached_property
    def n_parameters(self) -> int:
        """The thesis's d_e."""
        family, k = self.family, len(self.etas)
        dispersions = family.loss.has_dispersion * (k if family.separate else 1)
        return int(self.sizes.sum()) + k * family.model.lead + k - 1 + dispersions

    @cached_property
    def support(self) -> Vector:
        """The rows that each component holds."""
        return self.masses * self.family.n
