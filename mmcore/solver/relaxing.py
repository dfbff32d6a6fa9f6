"""Relaxed fits: a blend of a penalised fit and the unpenalised refit on its features.

This is Meinshausen's (2007) relaxed lasso, in the form of Hastie, Tibshirani and Tibshirani (2020).
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import L1, STEEPEST, PenaltyTerm, Vector, cached_property
from mmcore.engine import Certificate, Status
from mmcore.solver.abreast import in_waves, needs_passes, working_set_at
from mmcore.solver.path import Solution, Solver
from mmcore.solver.problem import Method
from mmcore.solver.working_set import WorkingSet

T = TypeVar("T")

_WORST_FIRST = Status.UNBOUNDED, Status.STALLED, Status.MAX_ITER, Status.CONVERGED


class _Refit(NamedTuple):
    intercept: float
    coef: Vector
    certificate: Certificate


class Relaxing:
    """A solver's fits at some lams, to be blended in any share with one refit of each support."""

    def __init__(self, solver: Solver, penalised: Solution) -> None:
        self._solver, self._penalised = solver, penalised

    def at(self, share: float) -> Solution:
        """Return the fits with this share of the refit. Their objectives are still F's values."""
        model, found = self._solver.model, self._penalised
        if share == 0 or model.divisor == 0:
            return found
        intercepts, coefs, certificates = zip(*self._refits, strict=True)
        # In this form, a slope that both fits hold at a bound stays exactly there.
        blended = found._replace(
            intercepts=found.intercepts + share * (np.array(intercepts) - found.intercepts),
            coefs=found.coefs + share * (np.array(coefs) - found.coefs),
            certificates=tuple(map(_of_both, found.certificates, certificates)),
        )
        if (bounds := model.settings.bounds) is not None:
            blended = blended._replace(coefs=np.array(coefs) if share == 1 else blended.coefs)
            blended.coefs.clip(*bounds, out=blended.coefs)
        points = [*map(model.to_coordinates, blended.intercepts, blended.coefs)]
        losses = np.array(self._from_each(points, lambda working, _: working.loss.value(working.b)))
        costs = [
            self._solver.penalties.at(lam).value(b)
            for lam, b in zip(found.lams, points, strict=True)
        ]
        return blended._replace(objectives=losses + costs, losses=losses)

    def _from_each(self, points: list[Vector], work: Callable[[WorkingSet, int], T]) -> list[T]:
        """Return some work on a working set at each point, which is also given its place."""
        method = self._working.method

        def in_turn(i: int) -> T:
            self._working.move_to(points[i])
            return work(self._working, i)

        def abreast(i: int) -> T:
            return work(working_set_at(method, points[i], is_near=True), i)

        if needs_passes(method.model):
            return [*chain.from_iterable(in_waves(method.model, abreast, points))]
        return [*map(in_turn, range(len(points)))]

    @cached_property
    def _working(self) -> WorkingSet:
        model = self._solver.model
        method = Method.of(model, max_iter=model.settings.max_iter)
        return WorkingSet(model, method, len(self._penalised.lams))

    @cached_property
    def _refits(self) -> list[_Refit]:
        """The refit at each lam. Each support is fitted once, from the largest lam that has it."""
        model, found = self._solver.model, self._penalised
        starts: dict[bytes, Vector] = {}
        supports = {}
        for i in np.argsort(-found.lams, kind="stable"):
            b = model.to_coordinates(found.intercepts[i], found.coefs[i])
            supports[i] = key = np.flatnonzero(self._selected(b)).tobytes()
            starts.setdefault(key, b)
        points = [*starts.values()]
        refits = self._from_each(points, lambda working, i: self._refit(working, points[i]))
        known = dict(zip(starts, refits, strict=True))
        return [known[supports[i]] for i in range(len(supports))]

    def _selected(self, b: Vector) -> NDArray[np.bool_]:
        """Say which penalised coordinates the refit may use."""
        model, partition = self._solver.model, self._solver.model.coordinates.partition
        if model.settings.orthonormal and partition is not None:
            b = partition.spread(partition.norms(b))
        return b[model.n_free :] != 0

    def _refit(self, working: WorkingSet, start: Vector) -> _Refit:
        model, selected = self._solver.model, self._selected(start)
        barriers, ones = np.where(selected, 0.0, STEEPEST), np.ones(len(selected))
        box = model.coordinates.box
        term = PenaltyTerm(L1, model.n_free, barriers, ones, np.zeros(model.size), box)
        certificate = working.solve_finely(term, model.settings.tol).certificate
        intercept, coef = model.from_coordinates(working.expanded())
        freed = model.from_coordinates(start)[1].all(axis=0)
        model.centre_outputs(np.atleast_2d(intercept), coef[None], [freed])
        return _Refit(intercept, coef, certificate)


def _of_both(penalised: Certificate, refit: Certificate) -> Certificate:
    """Return the worse of two certificates, with the work of both."""
    worse = min(penalised, refit, key=lambda each: _WORST_FIRST.index(each.status))
    scope = f"{penalised.scope}, and of the unpenalised refit; the relaxed fit is their blend"
    if not worse.converged:
        which = "penalised fit" if worse is penalised else "unpenalised refit"
        scope = f"how the {which} ended, which is part of a relaxed fit"
    return replace(
        worse,
        stationarity=max(penalised.stationarity, refit.stationarity),
        n_iter=penalised.n_iter + refit.n_iter,
        n_map_evals=penalised.n_map_evals + refit.n_map_evals,
        scope=scope,
    )
