"""The model for an elastic net on sparse columns: several lams are swept at once, in lanes."""

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.design import Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import LaneSet
from mmcore.solver.following.allowance import Allowance
from mmcore.solver.following.quadratic import Quadratic, Site, UnitPenalty

# The share of a violation that is lost in the model's own error: if that is only rounding, if the
# model was made at this lam, and if at another.
_EXACT, _NEAR, _FAR = 1e-4, 1e-2, 5e-2
# A guess within so many times the tolerance has not overshot.
_CLOSE = 10
# A round's trend is believed for so many times its length.
_FURTHEST = 2.0
# With a Cholesky factor, a round's lams would cost as much as sweeping so many entries for each
# pair of columns in use, if the Hessian is fixed and if not; and so many whole sweeps besides.
_FIXED_COST, _RENEWED_COST, _LEAST_WORTH = 6, 18, 12


def length_of_lanes(loss: RowFidelity) -> float:
    """Return about how many rows they must hold for the Hessian in η; inf if they cannot."""
    if not _is_pooled(loss):
        return loss.design.n
    sums = loss.bound.log_sums(loss.offsets)
    return math.inf if sums is None else len(sums.softmax._steps) / 2


def _is_pooled(loss: RowFidelity) -> bool:
    return callable(loss.bound.hessian(loss.offsets))


class Laned(Quadratic):
    """Each lam takes Newton's step from its own last guess, or else from the last lam's."""

    is_abreast = keeps_idle = True
    watches = 2

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        self._loss, self._penalty = loss, penalty
        self._lead = int(loss.design.scale[0] == 0)
        self._system = LaneSet(loss.design.n, self._lead, is_pooled=_is_pooled(loss))
        self._sites: list[Site] = []

    @property
    def reach(self) -> int:
        return LaneSet.lanes

    def add(self, members: Indices, count: int, design: Design) -> None:
        new = np.arange(max(len(members) - count, self._lead), len(members))
        self._system.extend(*design.entries(new))
        self._ray = self._penalty.ray(members)
        # An unforeseen entrant costs a round, but a rough model would have taken that anyway.
        self.block = 8 + len(members) // (8 if self._loss.quadratic else 24)

    def glimpse(self, sites: Iterator[Site]) -> None:
        """A step that left its own members worse off has overshot, and ends those that are kept."""
        size = len((ray := self._stepped).ridge)
        for site, most in zip(sites, self._allowed, strict=False):
            own = site.x[None, :size], site.gradient[None, :size]
            if not ray.violations(np.array([site.lam]), *own, 0)[0] <= most:
                break
            self._sites.append(site)

    def touch(self, site: Site, rate: float | None) -> None:
        if rate is None or not self._sites or site.lam < self._sites[-1].lam:
            self._sites = [site]

    def steps(self, lams: Vector, tol: float) -> Matrix:
        known, falling = {site.lam: site for site in self._sites}, lams.tolist()
        first, last = self._sites[0], self._sites[-1]
        sites, self._sites = [known.get(lam, last) for lam in falling], []  # Their η are large.
        starts = X = np.array([site.x for site in sites])
        gradients = np.array([site.gradient for site in sites])
        if lams[-1] < last.lam < first.lam:
            ahead = np.clip((last.lam - lams) / (first.lam - last.lam), 0.0, _FURTHEST)
            starts = X + np.outer(ahead, last.x - first.x)
            starts *= starts * X > 0
        now = np.array(self.violations(lams, X, gradients, 0))
        self._stepped, self._allowed = self._ray, np.maximum(now, _CLOSE * tol)
        least = now * (_EXACT if self._loss.quadratic else np.where(lams < last.lam, _FAR, _NEAR))
        # The violations that a sweep meets can be far less than those that it leaves.
        tols = np.maximum(np.clip(now / 20, tol / 20, tol), least)
        W = self._curvatures(sites)
        return self._system.solve(W, X, gradients, starts, self._ray, lams, tols)

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        return self._ray.violations(lams, X, gradients, first)

    def _curvatures(self, sites: list[Site]) -> Any:
        """Return the Hessian in η at each site, until the rest are the same."""
        count = 1 if self._loss.quadratic else 1 + sum(site is not sites[-1] for site in sites)
        if self._system.is_pooled:
            return [self._loss.bound.log_sums(site.eta) for site in sites[:count]]
        W = np.empty((count, self._loss.design.n), np.float32)
        for row, site in zip(W, sites, strict=False):
            np.fmax(cast(Vector, self._loss.bound.hessian(site.eta)), 0.0, row)
        return W


class BrieflyLaned(Laned):
    """It gives up once its solves have taken more sweeps than a factor would have cost."""

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        self._allowance = Allowance()

    def steps(self, lams: Vector, tol: float) -> Matrix:
        system, used = self._system, np.count_nonzero(self._sites[-1].x)
        cost = _FIXED_COST if self._loss.quadratic else _RENEWED_COST
        worth = _LEAST_WORTH + cost * used**2 / max(system.entries, 1)
        system.most_sweeps = min(self._allowance.earn(worth), LaneSet.most_sweeps)
        found = super().steps(lams, tol)
        self._allowance.spend(system.sweeps)
        return found
