"""Guesses the answer at each lam, by predicting and correcting with one quadratic model.

A step costs little more than its arithmetic, for it is searched along only if it has gone badly.
Only the true gradient, in double precision, says when a guess will do.
"""

from typing import NamedTuple

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.fidelity import RowFidelity
from mmcore.solver.following.lookout import Lookout
from mmcore.solver.following.overshoot import is_wild, shortened
from mmcore.solver.following.pace import Pace
from mmcore.solver.following.quadratic import Quadratic, Site, UnitPenalty

# The least share of a round's first lam that its last may be, with entrants to foresee.
_DEEPEST = 0.7


class Guess(NamedTuple):
    """A point on the members so far, with the loss there, and its gradients in b and in η."""

    lam: float
    b: Vector
    value: float
    gradient: Vector
    r: Vector


class Follower:
    """Works on `members` that only grow."""

    def __init__(
        self,
        loss: RowFidelity,
        penalty: UnitPenalty,
        model: Quadratic,
        lookout: Lookout,
        members: Indices,
    ) -> None:
        self._loss, self._model, self._lookout = loss, model, lookout
        # Under a concave penalty the answers jump, and so their trend foretells nothing.
        self._is_continuous, self._penalties = penalty.is_continuous, penalty.penalties
        self.pace = Pace()
        self.members, self._design = members, loss.design.view(members)
        model.add(members, len(members), self._design)
        self._set_pace()

    @property
    def stake(self) -> int:
        """The model's `work` so far, if the answers jump, for then guesses are often lost."""
        return 0 if self._is_continuous else self._model.work

    def place(self, b: Vector, lam: float, new: Indices) -> Guess:
        """Stand at the answer for a lam, given on the first members, and take in some more."""
        x = self._grow(b[None], new)
        etas = self._predictors(x)
        (r,), values = self._loss.bound._along(etas)
        gradient = self._design.tdot(r)
        self._site = Site(lam, x[0], etas[0], gradient)
        self._model.touch(self._site, None)
        self.pace.restart()
        self._last = Guess(lam, x[0], values(1)[0], gradient, r)
        return self._last

    def advance(self, lams: list[float], most: int, tol: float) -> list[Guess] | None:
        """Take a round of steps, and return any answers at the first few lams, or None if lost.

        No more than `most` lams are tried, unless the model `is_abreast`. The rest are for taking
        in what they will need.
        """
        model, pace = self._model, self._set_pace()
        tried = np.array(lams[: pace.count(lams if model.is_abreast else lams[:most], tol)])
        if not len(X := model.steps(tried, tol)):
            return None
        etas, size = self._predictors(X), X.shape[1]
        R, values = self._loss.bound._along(etas)
        if self._lookout.is_watching and (len(X) > 1 or not pace.is_correcting):
            X = self._grow(X, self._look(R, lams, int(np.count_nonzero(X[-1] != 0))))
        gradients = np.ascontiguousarray(self._design.tdot_rows(R))
        violations, passed = model.violations(tried, X, gradients, 0), 0
        while passed < len(X) and violations[passed] <= tol:
            passed += 1
        k = min(passed, len(X) - 1)
        # Where a newcomer is needed at once, the path has outrun the forecast.
        is_outrun = passed == k and X.shape[1] > size
        is_outrun = is_outrun and model.violations(tried, X, gradients, size)[k] > tol
        sites = [*map(Site, lams, X, etas, gradients)]
        if passed == k and (nearer := self._step_back(sites[: k + 1], violations[k])):
            sites[k:], rate = [nearer], pace.step_back(k)
        else:
            rate = pace.record(violations[: k + 1], tol, is_outrun)
        if rate is None:
            return None
        self._site = sites[k]
        model.glimpse(iter(sites))
        model.touch(self._site, rate)
        kept = R if passed == len(R) else R[:passed].copy()  # A view would keep the rest alive.
        guesses = [*map(Guess, lams, X, values(passed), gradients, kept)]
        self._last = guesses[-1] if guesses else self._last
        return guesses

    def _step_back(self, sites: list[Site], violation: float) -> Site | None:
        """Return a site to use in place of the last of a round's, if that has overshot."""
        loss, before, site = self._loss, sites[-2] if sites[1:] else self._site, sites[-1]
        if loss.quadratic or not self._is_continuous:
            return None
        if not ((len(sites) == 1 and violation > self.pace.left) or is_wild(before, violation)):
            return None
        term = self._penalties.take(self.members).at(site.lam)
        return shortened(RowFidelity(self._design, loss.bound, loss.offset), term, before, site)

    def _set_pace(self) -> Pace:
        """Entrants can be foreseen for only a few lams, and for none if the answers jump."""
        is_whole = len(self.members) == self._loss.size
        longest = self._model.reach if is_whole or self._is_continuous else 1
        is_abreast = self._model.is_abreast
        self.pace.allow(longest, self._model.deepest if is_whole or is_abreast else _DEEPEST)
        if is_abreast:
            self.pace.lengthen()
        return self.pace

    def _look(self, R: Matrix, lams: list[float], used: int) -> Indices:
        """Return the entrants that this round and the next will need, given its gradients in η."""
        lam, later = lams[len(R) - 1], lams[len(R) :] or lams[-1:]
        count = self.pace.span(later)
        goal, following = R[-1], later[count - 1]
        r, before = (R[-2], lams[len(R) - 2]) if len(R) > 1 else (self._last.r, self._last.lam)
        if self._is_continuous and lam < before:
            goal = goal + (goal - r) * min((following - lam) / (lam - before), 1.5 * count)
        return self._lookout.entrants(goal, following, self._model.block, used)

    def _predictors(self, X: Matrix) -> Matrix:
        """Return η at each row of X."""
        etas = self._design.dot_rows(X)
        if self._loss.offset is not None:
            etas = etas + self._loss.offset
        return np.ascontiguousarray(etas)

    def _grow(self, X: Matrix, new: Indices) -> Matrix:
        """Take in new members, and return the rows of X on them all."""
        if len(new):
            self.members = np.concatenate([self.members, new])
            self._design = self._loss.design.view(self.members, self._design)
            self._model.add(self.members, len(new), self._design)
        missing = len(self.members) - X.shape[1]
        return np.concatenate([X, np.zeros((len(X), missing))], axis=1) if missing else X
