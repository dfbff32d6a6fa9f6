"""The curvature of Newton's model, and the policy that keeps it cheap.

A Hessian costs as much as many steps. So it covers only the coordinates that are in play, is
corrected by BFGS updates, and is recomputed only when slow steps have cost as much as that would.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mmcore.contracts import Hessian, Indices, Matrix, PenaltyTerm, Vector
from mmcore.kernels import ActiveSet, ColumnSystem, GroupSystem
from mmcore_standard.majorizers.newton.apart import ActiveSets
from mmcore_standard.majorizers.newton.coupled import Proximal
from mmcore_standard.majorizers.newton.matrix_free import Unformed
from mmcore_standard.majorizers.newton.pieces import group_pieces, has_knots, local_pieces
from mmcore_standard.majorizers.newton.site import Move, Site

# A fresh Hessian cuts the violation by about this much in a step.
_FRESH_RATE = 0.01
# Only a fresh Hessian may take the coefficients so many times as far from 0.
_FARTHEST = 10.0
# A Hessian for K outputs costs K² times one output's, and its products only K times.
_MOST_UNSHARED = 250
# On so few rows it may be twice as large, which spares many products where columns are collinear.
_FEW_ROWS = 1000
# With so many outputs, and entries in the rows' own blocks, rough products always cost less.
_MANY_OUTPUTS, _MOST_BLOCK_ENTRIES = 7, 2**19


class Unmultiplied:
    """A Hessian on more coordinates than there are rows, as groups give, kept as its columns."""

    linearizes, damping = False, 0.0

    def __init__(self, hessian: Hessian, weights: Vector) -> None:
        self.hessian, self.system = hessian, ColumnSystem(weights)

    def move(self, site: Site, b: Vector) -> Move:
        return Move(b - site.at, self.hessian.product(b - site.at))

    def solve(self, site: Site, penalty: PenaltyTerm) -> tuple[Vector, None] | None:
        x, factors = site.at.copy(), self.hessian.factors()
        assert factors is not None
        assert penalty.groups is not None
        live = np.unique(penalty.groups.partition.owner[site.live()])
        terms = x, site.gradient, group_pieces(penalty, x, np.arange(len(x))), live
        is_solved = self.system.solve_groups(
            factors[0], *terms, tol=site.inner_tol(), box=penalty.box
        )
        return (x, None) if is_solved else None

    def stiffened(self, site: Site) -> Unformed:
        return Unformed(self.hessian, site.violation / (float(np.abs(site.at).max()) or 1.0))

    def follow(self, old: Site, new: Site, move: Callable[[], Move]) -> bool:
        if new.problem.loss.quadratic:
            self.hessian = new.problem.loss.hessian(new.at)
        return new.problem.loss.quadratic

    def release(self) -> None:
        pass


class Factored:
    """A block of the Hessian with its factor. It alone is changed in place, as steps go by."""

    linearizes = False

    def __init__(self, site: Site, hessian: Hessian, members: Indices, damping: float) -> None:
        self.members, self.outputs = members, _shared_outputs(site, hessian)
        self.system: ActiveSet | ActiveSets
        if site.problem.penalty.groups is not None:
            self.system = GroupSystem(self._block(hessian, members, None))
        elif self.outputs > 1 and (shared := hessian.shared()):
            self.system = ActiveSets(shared.hessian, self.outputs, members)
        else:
            self.system = ActiveSet(hessian.block(members))
        self.anchor = site.at  # where it was computed
        self.waste = 0.0  # steps lost to staleness since then
        self._is_updated = False
        self.damping = 0.0 if damping < self._least_damping(site) else damping
        self.system.damp(self.damping)
        self._pieces: tuple[PenaltyTerm, Indices, Any, Any] | None = None

    def move(self, site: Site, b: Vector) -> Move:
        step = b[self.members] - site.at[self.members]
        if isinstance(self.system, ActiveSets):
            return Move(step, self.system.times(step))
        return Move(step, (self.system.hessian @ step.reshape(-1, self.outputs)).ravel())

    def solve(self, site: Site, penalty: PenaltyTerm) -> tuple[Vector, Move] | None:
        """Return the model's minimiser under a penalty and the move to it, if there is one."""
        start, gradient = site.at[self.members], site.gradient[self.members]
        x, slope, tol = start.copy(), gradient.copy(), site.problem.tolerance / 10
        pieces, box = self._member_pieces(penalty, site.at)
        if isinstance(self.system, GroupSystem):
            is_solved = self.system.solve_groups(x, slope, pieces, tol=site.inner_tol(), box=box)
        else:
            is_solved = len(self.system.solve(x, slope, pieces, tol=tol, box=box)) > 0
        if not (is_solved and math.isfinite(x @ x)):
            return None
        # Updates tilt a direction in which the loss is flat, so that it seems to lead far downhill.
        if self._is_updated and np.abs(x).max() > _FARTHEST * np.abs(start).max():
            return None
        target = site.at.copy()
        target[self.members] = x
        return target, Move(x - start, slope - gradient)

    def release(self) -> None:
        """Free its memory before its successor is made, since the last step still refers to it."""
        self.system = ActiveSet(np.empty((0, 0)))

    def stiffened(self, site: Site) -> "Factored":
        """Damp it a hundred times as much."""
        extra = max(99 * self.damping, self._least_damping(site))
        self.system.damp(extra)
        self.damping += extra
        return self

    def follow(self, old: Site, new: Site, move: Callable[[], Move]) -> bool:
        """Bring it along a move to a new site, or return False if a fresh one would be cheaper."""
        loss = new.problem.loss
        if not loss.quadratic and isinstance(self.system, ActiveSet):
            if new.problem.penalty is old.problem.penalty:
                rate = new.violation / old.violation if old.violation else 0.0
                self.waste += math.inf if rate > 0.7 else _steps_lost(rate)
            if not self.waste < loss.hessian_cost(len(self.members)):
                return False
            self._is_updated = True
            self.system.match_secant(
                *move(), new.gradient[self.members] - old.gradient[self.members]
            )
        return self._extend(new)

    def _extend(self, site: Site) -> bool:
        """Cover every coordinate that needs to move, unless that takes a new model."""
        n_active = int(np.count_nonzero(site.at))
        if np.count_nonzero(site.at[self.members]) < n_active:
            return False
        pulled = np.greater(*site.forces())
        pulled[self.members] = False
        if not np.count_nonzero(pulled):
            return True
        outside = np.ones(len(site.at), bool)
        outside[self.members] = False
        new = site.entrants(outside, n_active)
        members = np.concatenate([self.members, new])
        if not _fits(site, len(members), self.outputs):
            return False
        anchor = np.zeros(len(site.at))
        anchor[: len(self.anchor)] = self.anchor
        hessian = site.problem.loss.hessian(anchor)
        if isinstance(self.system, ActiveSet):
            self.system.extend(self._block(hessian, new, members))
        elif shared := hessian.shared():
            self.system.cover(shared.hessian, members)
        else:
            return False
        self.members = members
        return True

    def _block(self, hessian: Hessian, rows: Indices, columns: Indices | None) -> Matrix:
        if (K := self.outputs) == 1 or (shared := hessian.shared()) is None:
            return hessian.block(rows, columns)
        return shared.hessian.block(rows[::K] // K, None if columns is None else columns[::K] // K)

    def _member_pieces(self, penalty: PenaltyTerm, at: Vector) -> tuple[Any, Any]:
        """Return the members' penalty as the system takes it, and their box."""
        last, members = self._pieces, self.members
        if not (last and last[0] is penalty and last[1] is members and has_knots(penalty)):
            box = None if penalty.box is None else penalty.box.take(members, 1)
            if penalty.groups is None:
                self._pieces = last = (
                    penalty,
                    members,
                    local_pieces(penalty, at).take(members[None]),
                    box,
                )
            else:
                self._pieces = last = penalty, members, group_pieces(penalty, at, members), box
        return last[2:]

    def _least_damping(self, site: Site) -> float:
        system = self.system
        diagonal = (
            system.diagonal() if isinstance(system, ActiveSets) else system.hessian.diagonal()
        )
        scale = float(diagonal.max(initial=0.0))
        return 1e-10 * (scale or site.violation / (float(np.abs(site.at).max()) or 1.0))


Curvature = Factored | Unmultiplied | Unformed | Proximal


def fresh_curvature(site: Site, damping: float, earlier: Curvature | None = None) -> Curvature:
    """Return the Hessian at a site, on its support and the coordinates likeliest to join that."""
    hessian, support = site.problem.loss.hessian(site.at), site.support()
    if site.problem.penalty.is_coupled:
        return Proximal(hessian, damping, earlier)
    outside = np.ones(len(site.at), bool)
    outside[support] = False
    members = np.concatenate([support, site.entrants(outside, len(support))])
    if _fits(site, len(members), _shared_outputs(site, hessian)):
        return Factored(site, hessian, members, damping)
    groups = site.problem.penalty.groups
    are_small = (
        groups is not None and groups.partition.counts.max() <= site.problem.loss.column_cost
    )
    if are_small and damping == 0 and (factors := hessian.factors()) is not None:
        return Unmultiplied(hessian, factors[1])
    return Unformed(hessian, damping, earlier)


def _shared_outputs(site: Site, hessian: Hessian) -> int:
    """Return how many outputs can share one Hessian."""
    problem = site.problem
    shared = hessian.shared() if problem.loss.quadratic else None
    return shared.outputs if shared and shared.is_exact else 1


def _fits(site: Site, size: int, shared: int) -> bool:
    """Say whether a square block would be small next to the columns that it is made from."""
    loss = site.problem.loss
    K, most = loss.outputs, max(1000, min(1.5 * loss.column_cost, 5000))
    if not site.problem.penalty.groups:  # Outputs that are apart have a block each.
        return size**2 / shared <= most**2
    if shared == K:
        return size // shared <= most
    is_dear = K >= _MANY_OUTPUTS and loss.column_cost * K * K > _MOST_BLOCK_ENTRIES
    if is_dear and (hessian := loss.hessian(site.at)).rough() is not hessian:
        return False
    return size <= _MOST_UNSHARED * (2 if loss.column_cost <= _FEW_ROWS else 1)


def _steps_lost(rate: float) -> float:
    """Return the share of a step that was wasted, next to one with a fresh Hessian."""
    return 1 - math.log(max(rate, _FRESH_RATE)) / math.log(_FRESH_RATE) + 0.05
