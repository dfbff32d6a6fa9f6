"""The penalty of a mixture, with a lam for each component: thesis (5.4)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mmcore.contracts import L1, Indices, Matrix, Penalty, PenaltyTerm, Vector, cached_property
from mmcore.kernels import Pieces
from mmcore.mixture.family import Family

# Stands for a lam of 0 beside others that are not, since a plugin is never asked about 0.
_NEXT_TO_NOTHING = 1e-100


@dataclass(frozen=True, eq=False)
class MixturePenalty:
    """A `term` with a row for each component, which acts on b/σ."""

    lams: Vector
    term: PenaltyTerm

    @classmethod
    def stated(cls, family: Family, lams: Vector) -> Self:
        """Return the user's penalty, before any adaptive factors."""
        column = np.maximum(lams, _NEXT_TO_NOTHING * lams.any())[:, None]
        return cls(lams, family.penalties.at(column))

    @classmethod
    def pilot(cls, family: Family, lams: Vector) -> Self:
        """Return the penalty under which starts are tried: the lasso, if the real one needs it."""
        stated = cls.stated(family, lams)
        return stated.lasso() if family.needs_pilot else stated

    def lasso(self) -> Self:
        return replace(self, term=replace(self.term, function=L1))

    def times(self, factors: Matrix | float) -> Self:
        """Return the penalty with these factors for p, and the same ridge part."""
        return replace(self, term=replace(self.term, strength=self.term.strength * factors))

    def take(self, components: Indices) -> Self:
        strength, ridge = self.term.strength[components], self.term.ridge[components]
        return type(self)(self.lams[components], replace(self.term, strength=strength, ridge=ridge))

    def of_component(self, r: int, scale: float) -> PenaltyTerm:
        """Return one component's term as it acts on b itself, given its σ."""
        term = self.term
        return replace(
            term, strength=term.strength[r], unit=term.unit / scale, ridge=term.ridge[r] / scale**2
        )

    @cached_property
    def rows(self) -> PenaltyTerm:
        """The term, for evaluating all components at once."""
        function = self.term.function
        return self.term if function.knots else replace(self.term, function=_ByEntry(function))

    @cached_property
    def pieces(self) -> Pieces | None:
        return self.term.pieces()


@dataclass(frozen=True)
class _ByEntry(Penalty):
    """Gives matrices to a plugin that may know only vectors."""

    plugin: Penalty

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return self.plugin.value(t.ravel(), np.ravel(lam)).reshape(t.shape)

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return self.plugin.derivative(t.ravel(), np.ravel(lam)).reshape(t.shape)
