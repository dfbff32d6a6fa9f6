"""The penalty of a model at every lam."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mmcore.contracts import (
    L1,
    CoupledPenalty,
    CoupledTerm,
    Groups,
    Indices,
    Matrix,
    Partition,
    Penalty,
    PenaltyTerm,
    Vector,
    cached_property,
    with_groups,
)
from mmcore.model.coordinates import Coordinates
from mmcore.model.settings import Settings


@dataclass(frozen=True, eq=False)
class Penalties:
    """`factors` and `unit` cover the penalised coordinates, and `ridge_factors` all of them."""

    function: Penalty
    l1_ratio: float
    n_free: int
    factors: Vector
    unit: Vector
    ridge_factors: Vector
    box: Matrix | None = None
    partition: Partition | None = None
    group_ratio: float = 0.0
    outputs: int | None = None

    among: tuple[Indices, int] | None = None
    """If a coupled penalty has other slopes, which are 0: the places of these, and the total."""

    @classmethod
    def on(cls, coordinates: Coordinates, settings: Settings) -> Self:
        n_free, partition = coordinates.n_free, coordinates.partition
        factors = settings.penalty_factor[coordinates.columns.source[n_free:]]
        unit = coordinates.unit[n_free:]
        ridge_factors = np.concatenate([np.zeros(n_free), factors * unit**2])
        structure = coordinates.box, partition, 0.0 if partition is None else settings.group_ratio
        return cls(
            settings.penalty,
            settings.l1_ratio,
            n_free,
            factors,
            unit,
            ridge_factors,
            *structure,
            coordinates.columns.outputs,
        )

    def at(self, lam: float | Vector) -> PenaltyTerm:
        """Return the penalty at one lam, or at a column of them."""
        ratio = self.l1_ratio
        # A plugin is never asked about a lam of 0, where its formula may be 0/0.
        function = self.function if ratio and np.count_nonzero(lam) == np.size(lam) else L1
        strength = lam * ratio * (1 - self.group_ratio) * self.factors
        if ratio == 1:  # Fresh zeros cost nothing until they are read.
            ridge = np.zeros(strength.shape[:-1] + self.ridge_factors.shape)
        else:
            ridge = lam * (1 - ratio) * self.ridge_factors
        if isinstance(function, CoupledPenalty) and strength.size:
            terms = function, self.n_free, strength, self.unit, ridge
            return CoupledTerm(*terms, outputs=self.outputs, _among=self.among)
        own = L1 if self.group_ratio == 1 or not strength.size else function
        term = PenaltyTerm(own, self.n_free, strength, self.unit, ridge, self.box)
        if self.partition is None:
            return term
        strength, count = (
            lam * ratio * self.group_ratio * self._group_factors,
            len(self._group_factors),
        )
        ridge = np.zeros(strength.shape[:-1] + self.partition.counts.shape)
        norms = PenaltyTerm(
            function, len(self.partition.counts) - count, strength, np.ones(count), ridge
        )
        return with_groups(term, Groups(self.partition, norms))

    def take(self, coordinates: Indices) -> Self:
        """Return those of some coordinates, in whole groups, which begin with all the free ones."""
        rest, among = coordinates[self.n_free :] - self.n_free, self.among
        if isinstance(self.function, CoupledPenalty):
            among = (rest, len(self.unit)) if among is None else (among[0][rest], among[1])
        return replace(
            self,
            factors=self.factors[rest],
            unit=self.unit[rest],
            ridge_factors=self.ridge_factors[coordinates],
            box=None if self.box is None else self.box.take(coordinates, 1),
            partition=self.partition and self.partition.take(coordinates)[0],
            among=among,
        )

    def adapted(self, pilot: Vector, gamma: float) -> Self:
        """Return the penalties whose factors for p are the pilot's sizes to the power −gamma."""
        sizes = np.abs(pilot[self.n_free :]) * self.unit
        if self.partition is not None:
            sizes = self.partition.spread(self.partition.norms(pilot))[self.n_free :]
        # A pilot of 0 gives a factor that no gradient can overcome.
        return replace(self, factors=np.minimum(sizes**-gamma, 1e100))

    @cached_property
    def _group_factors(self) -> Vector:
        assert self.partition is not None
        squares = np.concatenate([np.zeros(self.n_free), np.minimum(self.factors, 1e140) ** 2])
        first = np.searchsorted(self.partition.starts, self.n_free)
        return np.sqrt(self.partition.sums(squares)[first:])
