"""The penalty of a model at every lam."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mmcore.contracts import L1, Penalty, PenaltyTerm, Vector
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

    @classmethod
    def on(cls, coordinates: Coordinates, settings: Settings) -> Self:
        n_free, (source, scale, *_) = coordinates.n_free, coordinates.columns
        factors = settings.penalty_factor[source[n_free:]]
        unit = (coordinates.spreads if settings.standardize else scale)[n_free:]
        ridge_factors = np.concatenate([np.zeros(n_free), factors * unit**2])
        return cls(settings.penalty, settings.l1_ratio, n_free, factors, unit, ridge_factors)

    def at(self, lam: float | Vector) -> PenaltyTerm:
        """Return the penalty at one lam, or at a column of them."""
        ratio = self.l1_ratio
        # A plugin is never asked about a lam of 0, where its formula may be 0/0.
        function = self.function if ratio and np.count_nonzero(lam) == np.size(lam) else L1
        strength = lam * ratio * self.factors
        if ratio == 1:  # Fresh zeros cost nothing until they are read.
            ridge = np.zeros(strength.shape[:-1] + self.ridge_factors.shape)
        else:
            ridge = lam * (1 - ratio) * self.ridge_factors
        return PenaltyTerm(function, self.n_free, strength, self.unit, ridge)

    def adapted(self, pilot: Vector, gamma: float) -> Self:
        """Return the penalties whose factors for p are the pilot's sizes to the power −gamma."""
        sizes = np.abs(pilot[self.n_free :]) * self.unit
        # A pilot of 0 gives a factor that no gradient can overcome.
        return replace(self, factors=np.minimum(sizes**-gamma, 1e100))
