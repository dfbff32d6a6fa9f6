"""The whole penalty of a problem whose coordinates are in groups."""

from collections.abc import Callable

import numpy as np

from mmcore.contracts.arrays import Indices, Vector
from mmcore.contracts.memo import Recent, cached_property
from mmcore.contracts.penalty_term import L1, Groups, PenaltyTerm
from mmcore.kernels import shrink_groups


def with_groups(term: PenaltyTerm, groups: Groups | None) -> PenaltyTerm:
    """Return a term plus any penalty on the norms of groups."""
    if groups is None:
        return term
    parts = term.function, term.n_free, term.strength, term.unit, term.ridge, term.box
    return GroupedTerm(*parts, groups)


class GroupedTerm(PenaltyTerm):
    """The groups' part is a term like any other, of their norms; the chain rule does the rest."""

    groups: Groups

    def norms(self, b: Vector) -> Vector:
        return self._norms.at(b, self.groups.partition.norms)

    def value(self, b: Vector) -> float:
        own = self.groups.term.value(self.norms(b))
        return own if self._is_pure else own + super().value(b)

    def resistance(self, b: Vector) -> Vector:
        partition, term = self.groups
        return self.slopes(b) + partition.spread(term.slopes(self.norms(b))) * partition.unit

    def subgradient(self, b: Vector, gradient: Vector) -> Vector:
        (partition, term), norms = self.groups, self.norms(b)
        weights = term.slopes(norms)
        least = self._norm_gradient(b)
        least += gradient
        least = least if self._is_pure else super().subgradient(b, least)
        # A norm at 0 opposes what is left of its group's gradient, as far as it can.
        strain = partition.dual_norms(least)
        excess = np.maximum(strain - weights, 0.0) / np.where(strain, strain, 1.0)
        return partition.times(np.where(norms, 1.0, excess), least)

    def _norm_gradient(self, b: Vector) -> Vector:
        (partition, term), norms = self.groups, self.norms(b)
        rates = term.slopes(norms) / np.where(norms, norms, np.inf)
        return partition.times(rates, self._squares * b)

    def tangent(self, at: Vector) -> Callable[[Vector], float]:
        rest, norms = super().tangent(at), self.norms(at)
        weights = self.groups.term.slopes(norms)
        return lambda b: rest(b) + float(weights @ (self.norms(b) - norms))

    def tangent_slope(self, at: Vector, direction: Vector) -> Callable[[float], float]:
        (partition, term), rest = self.groups, super().tangent_slope(at, direction)
        weights, speeds = term.slopes(self.norms(at)), partition.norms(direction)

        def slope(t: float) -> float:
            b = at + t * direction
            norms, outward = partition.norms(b), partition.sums(self._squares * b * direction)
            rates = np.divide(outward, norms, out=speeds.copy(), where=norms > 0)
            return rest(t) + float(weights @ rates)

        return slope

    def proximal_step(self, at: Vector, gradient: Vector, curvature: Vector | float) -> Vector:
        partition, term = self.groups
        pull, weights = self._pull(at, gradient, curvature), term.slopes(self.norms(at))
        bend = curvature + self.ridge
        return shrink_groups(partition.starts, pull, bend, partition.unit, weights, self.box)

    def directional(self, at: Vector, ridge: float) -> tuple[Vector, PenaltyTerm]:
        (partition, term), (tilt, rest) = self.groups, super().directional(at, ridge)
        groups = Groups(partition, term.directional(self.norms(at), 0.0)[1])
        return tilt + self._norm_gradient(at), with_groups(rest, groups)

    def linearized(self, at: Vector) -> PenaltyTerm:
        partition, term = self.groups
        groups = Groups(partition, term.linearized(self.norms(at)))
        return with_groups(super().linearized(at), groups)

    def take(self, coordinates: Indices) -> PenaltyTerm:
        partition, which = self.groups.partition.take(coordinates)
        groups = Groups(partition, self.groups.term.take(which))
        return with_groups(super().take(coordinates), groups)

    @cached_property
    def _is_pure(self) -> bool:
        """Whether the groups' part is all there is."""
        is_idle = self.function is L1 and not self.strength.any()
        return is_idle and self.box is None and not self._has_ridge

    @cached_property
    def _norms(self) -> Recent[Vector]:
        return Recent(2)

    @cached_property
    def _squares(self) -> Vector:
        return np.square(self.groups.partition.unit)
