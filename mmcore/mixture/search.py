"""Starts, and the choice among the runs that they lead to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Vector
from mmcore.engine import Result, Status, chain, run
from mmcore.mixture.blocks import Blocks
from mmcore.mixture.family import Family, Parameters
from mmcore.mixture.likelihood import State
from mmcore.mixture.penalty import MixturePenalty
from mmcore.registry import get_accelerator
from mmcore.workers import run_jobs

ACCELERATOR = "squarem"
"""The default."""

# The iterations that every start gets.
_SHORT_RUN = 4


class Budget(NamedTuple):
    tol: float
    max_iter: int


class Run(NamedTuple):
    """Where a start has got to, perhaps with fewer components than it began with."""

    penalty: MixturePenalty
    result: Result
    has_collapsed: bool

    @property
    def rank(self) -> tuple[bool, float]:
        assert self.result.objective is not None
        return self.has_collapsed, self.result.objective

    @property
    def n_components(self) -> int:
        return len(self.penalty.lams)

    def state(self, family: Family) -> State:
        return Blocks(family, self.penalty).at(self.result.x)


def descend(family: Family, penalty: MixturePenalty, x: Vector, budget: Budget) -> Run:
    """Run the engine from x. If a component dies, run it again on the others."""
    blocks, chosen = Blocks(family, penalty), family.model.settings.accelerator
    accelerator = None if chosen is None else get_accelerator(chosen)
    result = run(
        blocks.algorithm(), x, accelerator=accelerator, tol=budget.tol, max_iter=budget.max_iter
    )
    if result.certificate.status is not Status.UNBOUNDED:
        return Run(penalty, result, False)
    if (left := blocks.survivors(result.x)) is not None:
        return descend(family, penalty.take(left[0]), family.pack(left[1]), budget)
    certificate = replace(result.certificate, stationarity=blocks.stationarity(result.x))
    return Run(penalty, replace(result, certificate=certificate), True)


def from_sample(family: Family, rough: Run, budget: Budget) -> Run:
    """Carry a run on a cluster's sample over to all its rows."""
    assert family.sampled is not None
    found, own, whole = family.sampled.unpack(rough.result.x), family.sampled.model, family.model
    b = np.array([whole.to_coordinates(*own.from_coordinates(each)) for each in found.b])
    start = family.pack(found._replace(b=b))
    return descend(family, MixturePenalty.pilot(family, rough.penalty.lams), start, budget)


def finish(family: Family, short: Run, budget: Budget) -> Run:
    """Carry a run on, to a larger budget."""
    if short.has_collapsed:
        return short
    left = Budget(budget.tol, budget.max_iter - short.result.certificate.n_iter)
    full = descend(family, short.penalty, short.result.x, left)
    if full.n_components < short.n_components:
        return full
    return full._replace(result=chain([short.result, full.result]))


def after_pilot(family: Family, pilot: Run, budget: Budget) -> Run:
    """Return the real fit, given the best under `MixturePenalty.pilot`."""
    if pilot.has_collapsed or not (family.needs_pilot and pilot.penalty.lams.any()):
        return pilot
    penalty = MixturePenalty.stated(family, pilot.penalty.lams)
    if adaptive := family.model.settings.adaptive:
        b = pilot.state(family).components.penalised[:, family.model.n_free :]
        penalty = penalty.times(
            np.minimum((np.abs(b) * penalty.term.unit) ** -adaptive.gamma, 1e100)
        )
    return descend(family, penalty, pilot.result.x, budget)


def without_a_slope(family: Family, whole: Run, count: int, budget: Budget) -> Iterator[Run]:
    """Yield the runs that start with one of the `count` smallest penalised slopes at 0."""
    state, n_free = whole.state(family), family.model.n_free
    sizes = np.abs(state.components.penalised[:, n_free:]) * np.sqrt(state.masses)[:, None]
    for r, j in sorted(np.argwhere(sizes).tolist(), key=lambda place: sizes[*place])[:count]:
        b = state.components.b.copy()
        b[r, n_free + j] = 0.0
        yield descend(family, whole.penalty, family.pack(state.parameters._replace(b=b)), budget)


def best_of_starts(
    family: Family,
    lams: Vector,
    seeds: Sequence[np.random.SeedSequence],
    budget: Budget,
    n_jobs: int | None = 1,
    share: float = 0.4,
) -> Run:
    """Give every start a short run, and the best `share` a full one. A collapsed run ranks last.

    There is a component for each of the `lams`.
    """
    if family.sampled is not None:
        rough = best_of_starts(family.sampled, lams, seeds, budget, n_jobs, share)
        return from_sample(family, rough, budget)
    penalty, seeds = MixturePenalty.pilot(family, lams), seeds[: 1 if len(lams) == 1 else None]
    short = Budget(budget.tol, min(budget.max_iter, _SHORT_RUN))
    jobs = [(family, penalty, number, seed, short) for number, seed in enumerate(seeds)]
    waiting = sorted(run_jobs(_try_start, jobs, n_jobs), key=lambda each: each.rank)
    count = max(2, round(share * len(seeds)))
    for first in range(0, len(waiting), count):
        finalists = [(family, each, lams, budget) for each in waiting[first : first + count]]
        best = min(run_jobs(_conclude, finalists, n_jobs), key=lambda each: each.rank)
        if not best.has_collapsed:
            break
    return best


def _conclude(family: Family, short: Run, lams: Vector, budget: Budget) -> Run:
    """Finish a run. If lams differ, then deal them out afresh for as long as that lowers F."""
    best = finish(family, short, budget)
    while np.ptp(lams) and not best.has_collapsed:
        from scipy.optimize import linear_sum_assignment

        state = best.state(family)
        terms = [MixturePenalty.pilot(family, np.full(best.n_components, lam)).rows for lam in lams]
        costs = np.array([term.value(state.components.penalised) for term in terms]).T
        dealt = lams[linear_sum_assignment(costs * state.multipliers[:, None])[1]]
        if (dealt == best.penalty.lams).all():
            break
        other = descend(family, MixturePenalty.pilot(family, dealt), best.result.x, budget)
        if not other.rank < best.rank:
            break
        best = other
    return best


def _try_start(
    family: Family,
    penalty: MixturePenalty,
    number: int,
    seed: np.random.SeedSequence,
    budget: Budget,
) -> Run:
    """Fit each component to a labelling of the rows, and take a short run from there.

    Even starts label at random, as the thesis does. Odd ones split the null fit's residuals at
    their quantiles, the first plainly and the rest after a random tilt.
    """
    rng, design = np.random.default_rng(seed), family.rows.design
    n, k = len(family.weights), len(penalty.lams)
    labels = rng.permutation(n) % k
    if number % 2:
        residuals = family.null_scores
        if number > 1:
            tilt = np.zeros(family.model.size)
            pulls = np.abs(design.tdot(family.weights * residuals)) + 1e-100
            tilt[
                rng.choice(len(tilt), p=pulls**2 / (pulls @ pulls)) if pulls.max() > 1e-99 else 0
            ] = 1.0
            residuals = residuals * np.sign(design.dot(tilt) + rng.normal(0, 0.3, n))
        labels = np.argsort(np.argsort(residuals)) * k // n
    shares = np.where(labels == np.arange(k)[:, None], 0.9, 0.1 / max(k - 1, 1))
    shares *= family.weights / shares.sum(axis=0)
    blank = Parameters(
        np.full(k, 1 / k), np.full(k, family.dispersion), np.tile(family.model.null.b, (k, 1))
    )
    penalty = penalty.take(rng.permutation(k))
    # A weaker lasso leaves the components room to differ, before the real penalty prunes them.
    start = Blocks(family, penalty.lasso().times(0.5)).coefficients(family.pack(blank), shares)
    return descend(family, penalty, start, budget)
