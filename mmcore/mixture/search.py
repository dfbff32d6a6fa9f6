"""Starts, and the choice among the runs that they lead to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmcore.contracts import L1, PenaltyTerm, Vector
from mmcore.engine import Result, Status, chain, run
from mmcore.mixture.blocks import Blocks
from mmcore.mixture.likelihood import Family, Parameters, State
from mmcore.registry import get_accelerator
from mmcore.solver import absorbs
from mmcore.workers import run_jobs

# The iterations that every start gets.
_SHORT_RUN = 4


class Budget(NamedTuple):
    tol: float
    max_iter: int


class Run(NamedTuple):
    """Where a start has got to, perhaps with fewer components than it began with."""

    penalties: list[PenaltyTerm]
    result: Result
    has_collapsed: bool

    @property
    def rank(self) -> tuple[bool, float]:
        assert self.result.objective is not None
        return self.has_collapsed, self.result.objective

    def state(self, family: Family) -> State:
        return Blocks(family, self.penalties).at(self.result.x)


def descend(family: Family, penalties: list[PenaltyTerm], x: Vector, budget: Budget) -> Run:
    """Run the engine from x. If a component dies, run it again on the others."""
    blocks, chosen = Blocks(family, penalties), family.model.settings.accelerator
    accelerator = None if chosen is None else get_accelerator(chosen)
    result = run(
        blocks.algorithm(), x, accelerator=accelerator, tol=budget.tol, max_iter=budget.max_iter
    )
    if result.certificate.status is not Status.UNBOUNDED:
        return Run(penalties, result, False)
    if (left := blocks.survivors(result.x)) is not None:
        return descend(family, [penalties[r] for r in left[0]], family.pack(left[1]), budget)
    certificate = replace(result.certificate, stationarity=blocks.stationarity(result.x))
    return Run(penalties, replace(result, certificate=certificate), True)


def pilot_penalty(family: Family, lam: float) -> PenaltyTerm:
    """Return the penalty under which starts are tried: the lasso, if the real one needs a pilot."""
    term = family.penalties.at(lam)
    return (
        replace(term, function=L1)
        if family.model.settings.adaptive or absorbs(family.model)
        else term
    )


def after_pilot(family: Family, lam: float, pilot: Run, budget: Budget) -> Run:
    """Return the real fit, given the best under `pilot_penalty`."""
    term, adaptive = family.penalties.at(lam), family.model.settings.adaptive
    if pilot.has_collapsed or not (adaptive or absorbs(family.model)):
        return pilot
    sizes = np.abs(pilot.state(family).penalised[:, term.n_free :]) * term.unit
    factors = np.minimum(sizes ** -(adaptive.gamma if adaptive else 0.0), 1e100)
    return descend(
        family, [replace(term, strength=term.strength * f) for f in factors], pilot.result.x, budget
    )


def best_of_starts(
    family: Family,
    lam: float,
    n_components: int,
    seeds: Sequence[np.random.SeedSequence],
    budget: Budget,
    n_jobs: int | None = 1,
    share: float = 0.4,
) -> Run:
    """Give every start a short run, and the best `share` a full one. A collapsed run ranks last."""
    term, seeds = pilot_penalty(family, lam), seeds[: 1 if n_components == 1 else None]
    short = Budget(budget.tol, min(budget.max_iter, _SHORT_RUN))
    jobs = [(family, term, n_components, number, seed, short) for number, seed in enumerate(seeds)]
    waiting = sorted(run_jobs(_try_start, jobs, n_jobs), key=lambda each: each.rank)
    count = max(2, round(share * len(seeds)))
    for first in range(0, len(waiting), count):
        finalists = [(family, each, budget) for each in waiting[first : first + count]]
        best = min(run_jobs(finish, finalists, n_jobs), key=lambda each: each.rank)
        if not best.has_collapsed:
            break
    return best


def finish(family: Family, short: Run, budget: Budget) -> Run:
    """Carry a run on, to a larger budget."""
    if short.has_collapsed:
        return short
    left = Budget(budget.tol, budget.max_iter - short.result.certificate.n_iter)
    full = descend(family, short.penalties, short.result.x, left)
    if len(full.penalties) < len(short.penalties):
        return full
    return full._replace(result=chain([short.result, full.result]))


def _try_start(
    family: Family,
    term: PenaltyTerm,
    k: int,
    number: int,
    seed: np.random.SeedSequence,
    budget: Budget,
) -> Run:
    """Fit each component to a labelling of the rows, and take a short run from there.

    Even starts label at random, as the thesis does. Odd ones split the null fit's residuals at
    their quantiles, the first plainly and the rest after a random tilt.
    """
    rng, rows, n = np.random.default_rng(seed), family.rows, len(family.weights)
    labels = rng.permutation(n) % k
    if number % 2:
        residuals = family.loss.gradient(family.data.y, rows.at(family.model.null.b).eta)
        if number > 1:
            tilt = np.zeros(family.model.size)
            pulls = np.abs(rows.design.tdot(family.weights * residuals)) + 1e-100
            tilt[
                rng.choice(len(tilt), p=pulls**2 / (pulls @ pulls)) if pulls.max() > 1e-99 else 0
            ] = 1.0
            residuals = residuals * np.sign(rows.design.dot(tilt) + rng.normal(0, 0.3, n))
        labels = np.argsort(np.argsort(residuals)) * k // n
    shares = np.where(labels == np.arange(k)[:, None], 0.9, 0.1 / max(k - 1, 1))
    shares *= family.weights / shares.sum(axis=0)
    blank = Parameters(
        np.full(k, 1 / k), np.full(k, family.dispersion), np.tile(family.model.null.b, (k, 1))
    )
    # A weaker lasso leaves the components room to differ, before the real penalty prunes them.
    loose = Blocks(family, [replace(term, function=L1, strength=term.strength / 2)] * k)
    start = blank._replace(b=loose.regress(loose.at(family.pack(blank)), shares))
    return descend(family, [term] * k, family.pack(start), budget)
