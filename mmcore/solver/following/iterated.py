"""Models that iterate on the members' Hessian, such as that for groups on tall data."""

from abc import abstractmethod
from collections.abc import Iterator
from operator import sub

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.design import Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import GroupPieces, GroupSystem, Pieces, extrapolated
from mmcore.solver.following.quadratic import Site, UnitPenalty, violations_under
from mmcore.solver.following.squared import Squared
from mmcore.solver.following.trail import Trail

# A solve costs about as much as a step's passes over so many rows for each member.
_SOLVE_COST = 12
# Unless the model is exact, its own error outweighs this share of the gradient's change.
_LEAST_LEFT = 1e-3
# With this share of its diagonal, rounding cannot bend a flat direction of the Hessian downward.
_DAMPING = 1e-5


class Iterated(Squared):
    """Each lam starts on the line through the last two answers."""

    _starts: Indices
    """Those of the groups that leave 0 together."""

    _quadratic_reach = 6

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        self._is_fixed, self._trail = loss.quadratic, Trail()

    def add(self, members: Indices, count: int, design: Design) -> None:
        super().add(members, count, design)
        self._penalties = self._penalty.penalties.take(members)

    def touch(self, site: Site, rate: float | None) -> None:
        super().touch(site, rate)
        self._trail.stand_at(site.lam, site.x, is_onward=rate is not None)

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        return violations_under(self._penalties, lams, X, gradients, first)

    @abstractmethod
    def _solve(self, x: Vector, gradient: Vector, lam: float, tol: float) -> bool:
        """Descend from x, given the model's gradient there, and say whether that went well."""

    def _minimizers(self, lams: Vector, tol: float) -> Matrix:
        site, found = self._site, []
        for lam in lams.tolist():
            x, gradient, least = site.x.copy(), site.gradient.copy(), 0.0
            if lam < site.lam:
                x = self._expected(lam)
                gradient += self._times(x - site.x)
            if lam < site.lam and not self._is_fixed:
                gradient += self._drift.at(lam, self._times)
                least = _LEAST_LEFT * (1 - lam / site.lam) * float(np.abs(gradient).max())
            if not self._solve(x, gradient, lam, max(tol, least)):
                break
            self._trail.add(lam, x)
            found.append(x)
        return np.array(found)

    def _expected(self, lam: float) -> Vector:
        def onward(earlier: Vector, x: Vector, ahead: float) -> Vector:
            return extrapolated(self._starts, earlier, x, ahead)

        x, box = self._trail.expected(lam, onward, sub), self._penalties.box
        return x.copy() if box is None else x.clip(*box)

    def _learn(self, site: Site) -> None:
        size = self._system.size
        step, change = site.x[:size] - self._site.x, site.gradient[:size] - self._site.gradient
        self._system.match_secant(step, self._times(step), change)

    def _steps_per_hessian(self) -> float:
        solve = _SOLVE_COST * self._system.size / self._loss.column_cost
        return super()._steps_per_hessian() / (1 + solve)


class Grouped(Iterated):
    """Sweeps find the groups that are 0, and Newton's steps settle the rest."""

    _system: GroupSystem

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        self._system = GroupSystem(np.empty((0, 0)))
        self._shapes: Iterator[Pieces] = iter(())

    def add(self, members: Indices, count: int, design: Design) -> None:
        super().add(members, count, design)
        assert self._penalty.partition is not None
        partition, groups = self._penalty.partition.part(members)
        self._starts, self._unit = partition.starts, partition.unit
        self._norms = self._penalty.pieces.take(groups)
        self.block = 2 + len(groups) // 16

    def reshape(self, pieces: Pieces) -> None:
        """Replace the groups' pieces, with a row for each lam of the next `steps`."""
        self._shapes = map(Pieces, *pieces)

    def _rows(self, site: Site, first: int) -> Matrix:
        rows = super()._rows(site, first).astype(float)
        np.einsum("ii->i", rows[:, first:])[:] *= 1 + _DAMPING
        return rows

    def _solve(self, x: Vector, gradient: Vector, lam: float, tol: float) -> bool:
        ends, levels, bends = self._norms = next(self._shapes, self._norms)
        term, norms = self._penalties.at(lam), Pieces(lam * ends, lam * levels, bends)
        singles = term.pieces()
        assert singles is not None
        pieces = GroupPieces(singles, term.ridge, self._starts, self._unit, norms)
        return self._system.solve_groups(x, gradient, pieces, tol=tol / 3, box=term.box)
