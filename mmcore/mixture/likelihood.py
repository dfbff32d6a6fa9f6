"""The penalised likelihood of a mixture of regressions, and its E step.

    F = −Σ_i w_i·log Σ_r π_r·f(y_i; η_ir, φ_r) / Σ w  +  Σ_r π_r^v·penalty(b_r/σ_r; lam_r)

For a quadratic loss, σ² is the dispersion φ, which makes F scale-invariant: thesis (5.16). For any
other σ is 1: thesis (5.4).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mmcore.contracts import Matrix, Vector, cached_property
from mmcore.mixture.family import Family, Parameters, by_component
from mmcore.mixture.penalty import MixturePenalty
from mmcore.mixture.shares import likeliest_proportions

# The step in log φ at which a central difference is most accurate.
_STEP = 1e-5


def posterior(logs: Matrix, proportions: Vector) -> tuple[Vector, Matrix]:
    """Return each row's log-density, and the responsibilities, given the components' `logs`."""
    joint = logs + np.log(proportions)[:, None]
    top = np.maximum.reduce(joint)
    joint -= top
    shares = np.exp(joint, out=joint)
    totals = np.add.reduce(shares)
    shares /= totals
    return top + np.log(totals), shares


@dataclass(eq=False)
class Components:
    """The regressions of a mixture, with all that is free of its proportions. A row for each."""

    family: Family
    penalty: MixturePenalty
    dispersions: Vector
    b: Matrix

    @cached_property
    def etas(self) -> Matrix:
        return self.family.predictors(self.b)

    @cached_property
    def logs(self) -> Matrix:
        """The log-density of each row."""
        family = self.family
        return by_component(family.loss.log_likelihood, family.data.y, self.etas, self.dispersions)

    @cached_property
    def values(self) -> Matrix:
        """The loss of each row."""
        return self.loss("value")

    @cached_property
    def slopes(self) -> Matrix:
        """Its derivative in η."""
        return self.loss("gradient")

    @cached_property
    def scales(self) -> Matrix:
        """σ, as a column."""
        k = len(self.b)
        return np.sqrt(self.dispersions)[:, None] if self.family.is_scaled else np.ones((k, 1))

    @cached_property
    def penalised(self) -> Matrix:
        """The coefficients as the penalty sees them."""
        return self.b / self.scales

    @cached_property
    def costs(self) -> Vector:
        """The penalties, before the factor π^v."""
        return np.asarray(self.penalty.rows.value(self.penalised))

    @cached_property
    def sizes(self) -> Vector:
        """The numbers of non-zero slopes."""
        return np.count_nonzero(self.b[:, self.family.model.lead :], axis=1)

    @cached_property
    def n_parameters(self) -> int:
        """The thesis's d_e, which counts the proportions too."""
        family, k = self.family, len(self.b)
        dispersions = family.loss.has_dispersion * (k if family.separate else 1)
        return int(self.sizes.sum()) + k * family.model.lead + k - 1 + dispersions

    def dispersed(self, step: float) -> "Components":
        """Return the same regressions, with `step` added to each log φ."""
        other = replace(self, dispersions=self.dispersions * np.exp(step))
        other.etas = self.etas
        return other

    def loss(self, part: Literal["value", "gradient", "curvature"]) -> Matrix:
        """Return a part of each row's loss, which is −φ·`logs` but for terms that are free of η."""

        def evaluate(y: Vector, eta: Vector, dispersion: float) -> Vector:
            return getattr(self.family.loss.at_dispersion(dispersion), part)(y, eta)

        return by_component(evaluate, self.family.data.y, self.etas, self.dispersions)


class State:
    """A mixture at one point, after the E step."""

    def __init__(self, components: Components, proportions: Vector) -> None:
        self.components, self.proportions, self.family = components, proportions, components.family
        self.densities, self.responsibilities = posterior(components.logs, proportions)
        self.log_likelihood = float(self.family.weights @ self.densities)
        """Its weighted mean."""
        self._penalise()

    def _penalise(self) -> None:
        self.multipliers = self.proportions**self.family.size_power
        self.objective = float(self.multipliers @ self.components.costs) - self.log_likelihood

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.proportions, self.components.dispersions, self.components.b)

    @cached_property
    def shares(self) -> Matrix:
        """Each row's weight in each component; together they sum to 1."""
        return self.responsibilities * self.family.weights

    @cached_property
    def masses(self) -> Vector:
        return self.responsibilities @ self.family.weights

    @cached_property
    def support(self) -> Vector:
        """The rows that each component holds."""
        return self.masses * self.family.n

    @cached_property
    def fits(self) -> Vector:
        """Each component's loss, summed under its shares; as are the next two."""
        return (self.shares * self.components.values).sum(axis=1)

    @cached_property
    def gradients(self) -> Matrix:
        return self.family.gradients(self.shares * self.components.slopes)

    @cached_property
    def pulls(self) -> Vector:
        """The size of its slope in η."""
        return (self.shares * np.abs(self.components.slopes)).sum(axis=1)

    @cached_property
    def magnitude(self) -> float:
        """The mean size of a row's log-density."""
        return float(self.family.weights @ np.abs(self.densities))

    @cached_property
    def entropy(self) -> float:
        return entropy_of(self.shares, self.responsibilities)

    def dispersion_pulls(self) -> Vector:
        """Return the derivative of the likelihood in each log σ."""
        return pulls_on_dispersion(lambda step: self.components.dispersed(step).logs, self.shares)

    def likeliest_dispersions(self) -> Vector:
        """Return those that maximise Q, for a loss whose penalty is free of them."""
        family, etas, k = self.family, self.components.etas, len(self.proportions)
        y, dispersion = family.data.y, family.loss.dispersion
        if family.separate:
            return np.array([dispersion(y, *pair) for pair in zip(etas, self.shares, strict=True)])
        return np.full(k, dispersion(np.concatenate([y] * k), etas.ravel(), self.shares.ravel()))

    def at_likeliest_proportions(self) -> "State":
        parts = self.components
        return State(parts, likeliest_proportions(parts.logs, self.family.weights, self.masses))


def entropy_of(shares: Matrix, responsibilities: Matrix) -> float:
    return -float((shares * np.log(np.maximum(responsibilities, 1e-300))).sum())


def pulls_on_dispersion(logs_after: Callable[[float], Matrix], shares: Matrix) -> Vector:
    """Return a central difference, given the log-densities after a step in each log φ."""
    change = logs_after(_STEP) - logs_after(-_STEP)
    return (shares * change).sum(axis=1, where=shares > 0) / _STEP
