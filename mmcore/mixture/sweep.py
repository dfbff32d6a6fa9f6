"""Scores one number of components along a grid, which it extends for as long as an end wins."""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Vector
from mmcore.data import Data, Source
from mmcore.mixture.family import Family
from mmcore.mixture.guard import Entry
from mmcore.mixture.report import report
from mmcore.mixture.results import Mixture
from mmcore.mixture.search import Run, after_pilot, finish, without_a_slope
from mmcore.mixture.track import Effort, Track

# The default grid grows by this ratio, and by at most so many points: a factor of about 1000.
_RATIO, _MOST_ADDED = 1.4, 20
# Scores this close are tied, if rows have a mean weight of 1.
_TIE = 0.01
# The slopes that are tried for removal, smallest first.
_PRUNED = 4
# The most times that each component's own lam is searched.
_ROUNDS = 2


class Fold(NamedTuple):
    training: Family
    test: Source


class Plan(NamedTuple):
    """A search, but for the number of components."""

    family: Family
    folds: list[Fold]
    criterion: str
    lams: list[float]
    """Falling."""

    is_open: bool
    """Whether more lams may be added."""

    separate_lams: bool
    effort: Effort

    @property
    def tie(self) -> float:
        return _TIE * self.family.model.data.total / self.family.model.data.n_rows


def default_grid(family: Family, count: int) -> Vector:
    """Return lams from where a strong feature enters, down to a third of where noise does."""
    slopes = family.penalties.at(1.0).entry_slopes()[family.model.n_free :]
    typical = np.median(slopes) if len(slopes) else 1.0
    typical = typical if 0 < typical < 1e100 else 1.0
    score = 1.0 if family.is_scaled else 1 / family.unit
    return score / typical * np.geomspace(0.7, 0.3 / family.n**0.5, count)


def winning_end(entries: list[Entry], tie: float) -> int:
    """Return −1 or 1 if a better lam may lie below or above those of the entries, or else 0."""
    if len(entries) < 2:
        return 0
    lowest, *between, highest = sorted(entries, key=lambda entry: entry.mixture.lam)
    others = min((entry.usable for entry in between), default=np.inf)
    if lowest.mixture.lam > 0 and lowest.usable + tie < min(others, highest.usable):
        return -1
    top = highest.mixture
    can_shrink = top.coefs[:, top._setup.factors[0] > 0].any()
    return int(can_shrink and highest.usable + tie < min(others, lowest.usable))


def sweep(plan: Plan, k: int) -> list[Entry]:
    """Return the fits with k components, by falling lam; then any whose components' lams differ."""
    search = _Sweep(plan, k)
    search.finish_contenders()
    for _ in range(_MOST_ADDED * plan.is_open):
        if not search.extend():
            break
        search.finish_contenders()
    search.prune()
    entries = [search.entries[lam] for lam in sorted(search.entries, reverse=True)]
    return entries + (search.part_lams() if plan.separate_lams else [])


class _Sweep:
    def __init__(self, plan: Plan, k: int) -> None:
        self.plan, self.k, self.family, self.effort = plan, k, plan.family, plan.effort
        self.whole = Track(plan.family, k, plan.effort)
        self.folds = [Track(fold.training, k, plan.effort) for fold in plan.folds]
        self.runs: dict[float, Run] = {}
        self.entries: dict[float, Entry] = {}
        self._finished: set[float] = set()
        self.whole.cover(plan.lams + [0.0] * (plan.is_open and self._is_tall()), self.effort.budget)
        lams = sorted(self.whole.runs, reverse=True)
        covers = [(track, lams, self.effort.rough) for track in self.folds]
        list(self.family.each(Track.cover, covers))
        for lam, (run, entry) in zip(lams, self.family.each(self._real, [*zip(lams)]), strict=True):
            self.runs[lam], self.entries[lam] = run, entry
        if len(lams) > 1 and lams[-1] == 0 and self.whole.is_sound(lams[-2]):
            # A path may lead to a better maximum than the starts found.
            run = self.whole.follow(self.whole.runs[lams[-2]], 0.0)
            if (entry := self._entry(run)).corrected < self.entries[0.0].corrected - plan.tie:
                self.runs[0.0], self.entries[0.0] = run, entry

    def finish_contenders(self) -> None:
        """Take the two fits that can still win all the way to `tol`, until neither changes."""
        entries = self.entries
        while True:
            roomy = min(entries, key=lambda lam: entries[lam].roomy)
            if not (contenders := {roomy, self._leader} - self._finished):
                return
            for lam in contenders:
                self.runs[lam] = finish(self.family, self.runs[lam], self.effort.budget)
                entries[lam] = self._entry(self.runs[lam], entries[lam].score)
            self._finished |= contenders

    def extend(self) -> bool:
        """Add a lam beyond whichever end of the positive ones wins. Say whether one was added."""
        lams = sorted(lam for lam in self.entries if lam > 0)
        way = winning_end([self.entries[lam] for lam in lams], self.plan.tie)
        end = lams[0] if way < 0 else lams[-1]
        if not way or (way < 0 and 0 in self.entries and self._is_full(self.runs[end])):
            return False
        lam = end * _RATIO**way
        for track in self.whole, *self.folds:
            track.reach(lam, [end, 0.0] if way < 0 else [end])
        if is_new := lam in self.whole.runs:
            self.runs[lam], self.entries[lam] = self._real(lam)
        return is_new

    def prune(self) -> None:
        """Restart the best fit without one of its smallest slopes, for as long as that helps.

        Where a concave penalty is flat, nothing pulls a slope to 0 once it is in.
        """
        lam = self._leader
        knots = self.runs[lam].penalty.term.function.knots
        if self.folds or self.entries[lam].flaw or (knots and len(knots) == 1):
            return
        while True:
            for trial in without_a_slope(self.family, self.runs[lam], _PRUNED, self.effort.rough):
                bar = self.entries[lam].corrected - self.plan.tie
                if self._entry(trial).corrected < bar:
                    run = finish(self.family, trial, self.effort.budget)
                    if (entry := self._entry(run)).corrected < bar:
                        self.runs[lam], self.entries[lam] = run, entry
                        break
            else:
                return

    def part_lams(self) -> list[Entry]:
        """Give one component after another the best lam of the grid, with the others' held."""
        best, pilot, found = self.entries[self._leader], self.whole.runs[self._leader], []
        for turn in range(_ROUNDS * pilot.n_components):
            if best.flaw or pilot.n_components == 1:
                break
            if tried := self._vary(pilot, turn % pilot.n_components):
                start, run, _ = min(tried, key=lambda each: each[2].corrected)
                entry = self._entry(finish(self.family, run, self.effort.budget))
                if entry.corrected < best.corrected - self.plan.tie:
                    best, pilot = entry, start
                    found.append(entry)
        return found

    @property
    def _leader(self) -> float:
        """The lam whose fit is the best, once charged for crowding."""
        return min(self.entries, key=lambda lam: self.entries[lam].corrected)

    def _vary(self, pilot: Run, r: int) -> list[tuple[Run, Run, Entry]]:
        """Walk component r's lam down the grid, and up; return each pilot, run and entry."""
        own, grid, tried = pilot.penalty.lams[r], np.sort(list(self.entries)), []
        is_varied = np.arange(pilot.n_components) == r
        for walk in grid[grid < own][::-1], grid[grid > own]:
            last = pilot
            for lam in walk:
                last = self.whole.follow(last, np.where(is_varied, lam, pilot.penalty.lams))
                run = after_pilot(self.family, last, self.effort.rough)
                if last.n_components < pilot.n_components or (entry := self._entry(run)).flaw:
                    break
                tried.append((last, run, entry))
        return tried

    def _real(self, lam: float) -> tuple[Run, Entry]:
        """Return the run under the real penalty that a lam's pilot leads to, and its entry."""
        run = after_pilot(self.family, self.whole.runs[lam], self.effort.rough)
        return run, self._entry(run)

    def _entry(self, run: Run, last_score: float | None = None) -> Entry:
        """Score a run. A held-out score is of the folds' fits, so a `last_score` still holds."""
        mixture = report(self.family, run, self.k)
        if self.folds:
            score = self._held_out(float(mixture.lam)) if last_score is None else last_score
        else:
            score = getattr(mixture, self.plan.criterion)
        entry = Entry(self.k, mixture, score)
        if run.has_collapsed:
            entry = entry.collapsed()
        elif not score < np.inf:
            entry = entry._replace(flaw="its fit to a training fold collapsed or saturated")
        return entry.guarded(self.family.n, charged=not self.folds) if self.effort.guard else entry

    def _held_out(self, lam: float) -> float:
        """Return −2 times the log-likelihood of each fold's test rows, summed over the folds."""
        score = 0.0
        for track, (training, test) in zip(self.folds, self.plan.folds, strict=True):
            if not track.is_sound(lam):
                return np.inf
            run = after_pilot(training, track.runs[lam], self.effort.rough)
            mixture = report(training, run, self.k)
            score -= 2 * test.reduce(partial(_log_likelihood, mixture), operator.add)
        return score if np.isfinite(score) else np.inf

    def _is_tall(self) -> bool:
        """Say whether the rows can carry every slope in every component."""
        model = self.family.model
        return model.is_tall and self.k * (model.size + 1) < self.family.n

    def _is_full(self, run: Run) -> bool:
        """Say whether no slope is 0, so that a smaller lam has nothing to gain over a lam of 0."""
        return bool(run.state(self.family).components.b[:, self.family.model.n_free :].all())


def _log_likelihood(mixture: Mixture, rows: Data) -> float:
    etas = rows.predictors(mixture.intercepts, mixture.coefs)
    return float(rows.weights @ mixture._posterior(etas, rows.y)[0])
