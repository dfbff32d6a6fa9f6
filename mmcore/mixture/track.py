"""Fits one number of components to one set of rows, at every lam of a grid."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Vector
from mmcore.mixture.family import Family
from mmcore.mixture.guard import saturation
from mmcore.mixture.penalty import MixturePenalty
from mmcore.mixture.search import Budget, Run, best_of_starts, descend, from_sample
from mmcore.workers import together

# Fresh starts are tried at every so many lams; the lams between start from their neighbours.
_STARTS_EVERY = 4
# With under this many parameters per row, the fit at lam 0 leads to good fits all the way up. So
# past a few components, where starts are dear, it stands in for those at other lams.
_ROOMY, _FEW = 0.2, 3
# The share of those starts that go on. It is small because other lams get starts too.
_FINALISTS = 0.2
# Enough to rank fits by.
_ROUGH = Budget(1e-3, 20)


class Effort(NamedTuple):
    """How hard to look, and whether to keep away from saturated fits."""

    n_starts: int
    entropy: Any
    budget: Budget
    guard: bool

    @property
    def rough(self) -> Budget:
        return Budget(max(self.budget.tol, _ROUGH.tol), min(self.budget.max_iter, _ROUGH.max_iter))


class Track:
    """The best run so far at each lam, under `MixturePenalty.pilot`, and only roughly converged."""

    def __init__(self, family: Family, k: int, effort: Effort) -> None:
        self.family, self.k, self.effort = family, k, effort
        self.runs: dict[float, Run] = {}
        self._ranks: dict[float, tuple[bool, bool, float]] = {}

    def is_sound(self, lam: float) -> bool:
        """Say whether there is a run at lam that has neither collapsed nor saturated."""
        return lam in self.runs and not any(self._ranks[lam][:2])

    def cover(self, lams: list[float], unpenalised: Budget) -> None:
        """Go down the falling `lams` until fits saturate, and back up, keeping the better at each.

        A lam of 0 gets the very starts of `fit_mixture`, and the `unpenalised` budget.
        """
        effort, k = self.effort, self.k
        if self.family.sampled is not None:
            (rough := Track(self.family.sampled, k, effort)).cover(lams, unpenalised)
            together(self._carry_over, [(*each, unpenalised) for each in rough.runs.items()])
            return
        if 0 in lams:
            seeds = np.random.SeedSequence(effort.entropy).spawn(effort.n_starts)
            self._offer(0.0, best_of_starts(self.family, np.zeros(k), seeds, unpenalised))
        is_roomy = k * (self.family.model.size + 1) < _ROOMY * self.family.n
        rising = sorted(lam for lam in lams if lam > 0)
        if not (k > _FEW and is_roomy and self.is_sound(0.0)):
            self._go_down(rising[::-1])
            rising = [lam for lam in rising if lam in self.runs]
            for below, lam in pairwise(rising):
                self.reach(lam, [below])
        # The path up from lam 0 is followed for as long as it leads to better fits.
        for below, lam in pairwise([0.0, *rising] if self.is_sound(0.0) else []):
            if not self._offer(lam, self.follow(self.runs[below], lam)):
                break

    def reach(self, lam: float, neighbours: list[float]) -> None:
        """Try for a better run at lam, from each of the sound ones at some other lams."""
        for neighbour in filter(self.is_sound, neighbours):
            self._offer(lam, self.follow(self.runs[neighbour], lam))

    def follow(self, run: Run, lam: float | Vector) -> Run:
        """Return the run at another lam that starts where this one ended."""
        penalty = MixturePenalty.pilot(self.family, np.full(run.n_components, lam))
        return descend(self.family, penalty, run.result.x, self.effort.rough)

    def _carry_over(self, lam: float, rough: Run, unpenalised: Budget) -> None:
        self._offer(lam, from_sample(self.family, rough, self.effort.rough if lam else unpenalised))

    def _go_down(self, lams: list[float]) -> None:
        effort = self.effort
        seed = np.random.SeedSequence(effort.entropy, spawn_key=[self.k])
        for i, lam in enumerate(lams):
            if i > 0:
                self._offer(lam, self.follow(self.runs[lams[i - 1]], lam))
            if i == 0 or (self.k > 1 and i % _STARTS_EVERY == 0):
                starts = np.full(self.k, lam), seed.spawn(effort.n_starts), effort.rough
                self._offer(lam, best_of_starts(self.family, *starts, share=_FINALISTS))
            if i > 0 and i % _STARTS_EVERY == 0 and not self.is_sound(lam):
                return

    def _offer(self, lam: float, run: Run) -> bool:
        """Keep a run if it is the best at its lam, and say whether it was."""
        state = run.state(self.family)
        counts = state.components.sizes, state.support, state.components.n_parameters
        rank = run.has_collapsed, self.effort.guard and bool(saturation(*counts)), state.objective
        if is_best := lam not in self.runs or rank < self._ranks[lam]:
            self.runs[lam], self._ranks[lam] = run, rank
        return is_best
