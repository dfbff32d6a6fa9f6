"""A mixture's E step on a cluster. All that the blocks ask of it are sums over rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from mmcore.contracts import (
    Loss,
    Matrix,
    PointwiseLoss,
    Vector,
    cached_property,
    least_log,
    looking_ahead,
)
from mmcore.data import Data
from mmcore.design import Columns
from mmcore.fidelity import RowFidelity, SpreadFidelity
from mmcore.mixture.family import Parameters, by_component
from mmcore.mixture.likelihood import Components, State, entropy_of, posterior, pulls_on_dispersion
from mmcore.mixture.shares import likeliest_over
from mmcore.solver import RegressionProblem
from mmcore.workers import together


class _Expected(NamedTuple):
    """The E step on one block, with a row for each component."""

    rows: RowFidelity
    y: Vector
    weights: Vector
    etas: Matrix
    logs: Matrix
    densities: Vector
    responsibilities: Matrix

    @property
    def shares(self) -> Matrix:
        return self.responsibilities * self.weights


class _Mixture(NamedTuple):
    """All that a worker needs to take the E step."""

    loss: Loss
    columns: Columns
    parameters: Parameters

    def expect(self, data: Data) -> _Expected:
        proportions, dispersions, b = self.parameters
        rows, weights = data.fidelity(self.loss, self.columns), data.weights / data.total
        etas = np.array([*map(rows.design.dot, b)]) + rows.offsets
        logs = by_component(self.loss.log_likelihood, data.y, etas, dispersions)
        return _Expected(rows, data.y, weights, etas, logs, *posterior(logs, proportions))

    def sums(self, data: Data) -> Matrix:
        """Return a row for each component: five sums that `SpreadState` names, and a gradient."""
        at, dispersions = self.expect(data), self.parameters.dispersions
        shares, out = at.shares, []
        whole = at.weights @ at.densities, at.weights @ np.abs(at.densities)
        for own, eta, dispersion in zip(shares, at.etas, dispersions.tolist(), strict=True):
            loss = self.loss.at_dispersion(dispersion)
            slopes = own * loss.gradient(at.y, eta)
            sums = own.sum(), own @ loss.value(at.y, eta), np.abs(slopes).sum()
            out.append(np.concatenate([whole, sums, at.rows.design.tdot(slopes)]))
        return np.array(out)

    def logs_at(self, at: _Expected, dispersions: Vector) -> Matrix:
        return by_component(self.loss.log_likelihood, at.y, at.etas, dispersions)

    def regression(self, r: int, factor: float, data: Data) -> RowFidelity:
        """Return one component's loss, with its shares of the rows times a factor for weights."""
        at, loss = self.expect(data), self.loss.at_dispersion(float(self.parameters.dispersions[r]))
        bound = PointwiseLoss(loss, at.y, at.weights).under(factor * at.shares[r])
        return RowFidelity(at.rows.design, bound, at.rows.offset, at.rows.quadratic)


class SpreadState(State):
    """A `State` that has only its sums. One pass brings all that most steps need."""

    def __init__(self, components: Components, proportions: Vector) -> None:
        self.components, self.proportions, self.family = components, proportions, components.family
        model = self.family.model
        self._mixture = _Mixture(self.family.loss, model.coordinates.columns, self.parameters)
        sums = model.data.average(self._mixture.sums)
        self.log_likelihood, self.magnitude = sums[0, :2].tolist()
        self.masses, self.fits, self.pulls = sums[:, 2:5].T
        self.gradients = sums[:, 5:]
        self._penalise()

    @cached_property
    def entropy(self) -> float:
        return float(self._mean(lambda at: entropy_of(at.shares, at.responsibilities)))

    def dispersion_pulls(self) -> Vector:
        mixture, now = self._mixture, self.components.dispersions

        def pulls(at: _Expected) -> Vector:
            return pulls_on_dispersion(lambda h: mixture.logs_at(at, now * np.exp(h)), at.shares)

        return self._mean(pulls)

    def likeliest_dispersions(self) -> Vector:
        mixture, now = self._mixture, self.components.dispersions

        def likeliest(members: Any) -> float:
            misfits = partial(_misfits, mixture, members)
            losses = looking_ahead(lambda logs: self._mean(partial(misfits, logs)))
            return math.exp(least_log(losses, math.log(now[members][0]))[0])

        if self.family.separate:
            return np.array(together(likeliest, [([r],) for r in range(len(now))]))
        return np.full(len(now), likeliest(slice(None)))

    def at_likeliest_proportions(self) -> State:
        def total(statistic: Callable[[Matrix, Vector], Any]) -> Any:
            return self._mean(lambda at: statistic(np.exp(at.logs - at.logs.max(0)), at.weights))

        return SpreadState(self.components, likeliest_over(total, self.masses))

    def stepped(self) -> Matrix:
        """Return the coefficients after a step on each component's regression."""
        return np.array(together(self._step, [(r,) for r in range(len(self.proportions))]))

    def _step(self, r: int) -> Vector:
        family, at = self.family, self.components
        factor = 1 / (at.dispersions[r] * self.multipliers[r])
        join, blocks = (
            partial(self._mixture.regression, r, factor),
            cast(SpreadFidelity, family.model.loss).blocks,
        )
        loss = SpreadFidelity(blocks, join, join(family.data))
        term = at.penalty.of_component(r, at.scales[r, 0])
        problem = RegressionProblem(loss, term, family.tolerance, family.model)
        return family.majorizer.majorize(problem, at.b[r]).minimizer

    def _mean(self, statistic: Callable[[_Expected], Any]) -> Any:
        expect = self._mixture.expect
        return self.family.model.data.average(lambda data: statistic(expect(data)))


def _misfits(mixture: _Mixture, members: Any, logs: Vector, at: _Expected) -> Vector:
    """Return minus some components' part in Q, for each of some logarithms of their dispersion."""
    at, shares = at._replace(etas=at.etas[members]), at.shares[members]
    densities = (mixture.logs_at(at, np.full(len(shares), each)) for each in np.exp(logs))
    return np.array([-(shares * each).sum(where=shares > 0) for each in densities])
