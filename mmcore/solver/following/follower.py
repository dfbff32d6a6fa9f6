"""Guesses the answer at each lam, by predicting and correcting with one quadratic model.

Nothing here is safeguarded, so that a step costs little more than its arithmetic. Only the true
gradient, in double precision, says when a guess will do.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Indices, PenaltyTerm, Vector
from mmcore.fidelity import RowFidelity
from mmcore.solver.following.lookout import Lookout
from mmcore.solver.following.quadratic import Quadratic, Site

MOST_STEPS = 20


class Guess(NamedTuple):
    """A point on the members so far, with the loss there, and its gradients in b and in η."""

    lam: float
    b: Vector
    value: float
    gradient: Vector
    r: Vector


class Follower:
    """Works on `members` that only grow. `term` is the penalty of every coordinate, at lam 1."""

    def __init__(
        self,
        loss: RowFidelity,
        term: PenaltyTerm,
        model: Quadratic,
        lookout: Lookout,
        members: Indices,
    ) -> None:
        self._loss, self._model, self._lookout = loss, model, lookout
        self._ridge = term.ridge if term.ridge.any() else None
        # Under a concave penalty the answers jump, and so their trend foretells nothing.
        knots = (term if term.groups is None else term.groups.term).function.knots or ()
        self._is_continuous = all(left[1] <= right[1] for left, right in pairwise(knots))
        self.members, self._design = members, loss.design.view(members)
        model.add(members, len(members), self._design)

    def place(self, b: Vector, lam: float, new: Indices) -> Guess:
        """Stand at the answer for a lam, given on the first members, and take in some more."""
        x = self._grow(b, new)
        r = self._loss.bound.gradient(eta := self._predictor(x))
        gradient = self._design.tdot(r)
        self._model.touch(site := self._site(lam, x, eta, gradient), None)
        return self._settle(site, gradient, r)

    def solve(self, lam: float, following: float, tol: float) -> Guess | None:
        """Move to the answer at `lam`, and take in what the `following` one will need."""
        model, last, worst, looks = self._model, self._last, math.inf, True
        ahead = min((following - lam) / (lam - last.lam), 1.5) if lam < last.lam else 0.0
        ahead *= self._is_continuous
        for _ in range(MOST_STEPS):
            if (x := model.step(lam, tol)) is None:
                return None
            r, size = self._loss.bound.gradient(eta := self._predictor(x)), len(x)
            if looks:
                goal = (r + (r - last.r) * ahead if ahead else r) / following
                x = self._grow(x, self._lookout.entrants(goal, model.block))
            site = self._site(lam, x, eta, gradient := self._design.tdot(r))
            if not (now := model.violation(site, 0)) < math.inf:
                return None
            # Where a newcomer is needed at once, the path has outrun the forecast.
            looks = len(x) > size and model.violation(site, size) > tol
            model.touch(site, 0.0 if looks else now / worst)
            if now <= tol:
                return self._settle(site, gradient, r)
            if now > 10 * worst and not looks:
                return None
            ahead, worst = 0.0, math.inf if looks else now
        return None

    def _predictor(self, x: Vector) -> Vector:
        eta = self._design.dot(x)
        return eta if self._loss.offset is None else eta + self._loss.offset

    def _site(self, lam: float, x: Vector, eta: Vector, gradient: Vector) -> Site:
        if self._ridge is not None:
            gradient = gradient + lam * self._ridge[self.members] * x
        return Site(lam, x, eta, gradient)

    def _settle(self, site: Site, gradient: Vector, r: Vector) -> Guess:
        r = r.copy()  # A loss may write its next gradient in the same place.
        self._last = Guess(site.lam, site.x, float(self._loss.bound.value(site.eta)), gradient, r)
        return self._last

    def _grow(self, x: Vector, new: Indices) -> Vector:
        """Take in new members, and return x on them all."""
        if len(new):
            self.members = np.concatenate([self.members, new])
            self._design = self._loss.design.view(self.members, self._design)
            self._model.add(self.members, len(new), self._design)
        missing = len(self.members) - len(x)
        return np.concatenate([x, np.zeros(missing)]) if missing else x
