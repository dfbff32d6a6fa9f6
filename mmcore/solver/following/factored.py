"""The model for a penalty on single coefficients: a Hessian and its factor, in single precision."""

import math
from dataclasses import replace

import numpy as np

from mmcore.contracts import Indices, Matrix, PenaltyTerm, Vector
from mmcore.design import Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import Pieces, RoughSet, no_box, violation
from mmcore.solver.following.quadratic import Quadratic, Site

# A fresh Hessian cuts the violation by about this much in a step.
_FRESH_RATE = 0.01
# It costs about one step for so many members.
_MEMBERS_PER_STEP = 30


class Factored(Quadratic):
    """The Hessian gets BFGS updates, and is recomputed once slow steps have cost as much.

    `term` is the penalty at lam 1. Its pieces grow in both directions with lam.
    """

    def __init__(self, loss: RowFidelity, term: PenaltyTerm) -> None:
        self._loss, self._term = loss, term
        self._has_ridge = bool(term.ridge.any())
        self._sizes = replace(term, ridge=0 * term.ridge) if self._has_ridge else term
        self._system: RoughSet | None = None

    def add(self, members: Indices, count: int, design: Design) -> None:
        pieces = (term := self._sizes.take(members)).pieces()
        assert pieces is not None
        self._unit_pieces = Pieces(pieces.ends[None], pieces.levels[None], pieces.bends[None])
        self._ridge = self._term.ridge[members]
        self._box = no_box(len(members)) if term.box is None else term.box
        self._design, self._lam, self.block = design, math.nan, 20 + len(members) // 12
        self.work += count * len(members)

    def touch(self, site: Site, rate: float | None) -> None:
        is_true = self._loss.quadratic and not self._has_ridge
        if self._system is not None and rate is not None and not is_true:
            self._learn(self._system, site, rate)
        if self._system is None:
            H = self._loss.bound.hessian(site.eta)
            self._curvature, self._waste = H if callable(H) else np.fmax(H, 0.0), 0.0
            most = min(self._loss.size, 5 * self._design.n // 4 + 256)
            self._system = RoughSet(self._rows(0, site.lam), most)
        elif self._system.size < len(site.x):
            self._system.extend(self._rows(self._system.size, site.lam))
        self._site = site
        self._steps = {site.lam: (site.x, np.zeros(len(site.x)))}  # each x, with H·(x − site.x)

    def step(self, lam: float, tol: float) -> Vector | None:
        assert self._system is not None
        (last, image), level = next(reversed(self._steps.values())), self._gradient_at(lam)
        x, gradient = last.copy(), level + image
        if len(self._system.solve(x, gradient, self._at(lam), tol=tol / 10, box=self._box)):
            self._steps[lam] = x, gradient - level
            return x
        if last is not self._site.x or not self._system.is_altered:
            return None
        self._system = None  # A fresh one is at least convex.
        self.touch(self._site, None)
        return self.step(lam, tol)

    def violation(self, site: Site, first: int) -> float:
        return violation(first, site.x, site.gradient, *self._unit_pieces, self._box, site.lam)

    def _learn(self, system: RoughSet, site: Site, rate: float) -> None:
        if rate > 0:
            lost = 1.05 - math.log(max(rate, _FRESH_RATE)) / math.log(_FRESH_RATE)
            self._waste += math.inf if rate > 0.7 else lost
        if self._waste * _MEMBERS_PER_STEP < (size := system.size):
            change = site.gradient[:size] - self._gradient_at(site.lam)
            system.match_secant(site.x[:size] - self._site.x, self._steps[site.lam][1], change)
        else:
            self._system = None

    def _gradient_at(self, lam: float) -> Vector:
        """Return the site's at another lam. The Hessian keeps the old ridge, as if in the loss."""
        site = self._site
        if not self._has_ridge:
            return site.gradient
        return site.gradient + (lam - site.lam) * self._ridge[: len(site.x)] * site.x

    def _rows(self, first: int, lam: float) -> Matrix:
        rows = self._design.rough_gram(self._curvature, first)
        if self._has_ridge:
            np.einsum("ii->i", rows[:, first:])[:] += lam * self._ridge[first:]
        return rows  # type: ignore[return-value]

    def _at(self, lam: float) -> Pieces:
        if lam != self._lam:
            ends, levels, bends = self._unit_pieces
            self._lam, self._pieces = lam, Pieces(lam * ends, lam * levels, bends)
        return self._pieces
