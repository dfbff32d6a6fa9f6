"""Fits one number of components at every lam of a grid."""

from typing import NamedTuple

import numpy as np

from mmcore.contracts import Vector
from mmcore.mixture.likelihood import Family, State
from mmcore.mixture.results import Candidate, report
from mmcore.mixture.search import (
    Budget,
    Run,
    after_pilot,
    best_of_starts,
    descend,
    finish,
    pilot_penalty,
)

# Fresh starts are tried at every so many lams; the lams between start from their neighbours.
_STARTS_EVERY = 4
# The share of those starts that go on. It is small because other lams get starts too.
_FINALISTS = 0.2
# Enough to rank fits by.
_ROUGH = Budget(1e-3, 20)
# Past this many slopes per row, a likelihood flatters its fit.
_CROWDED = 0.2


def default_grid(family: Family, count: int) -> Vector:
    """Return lams from where a strong feature enters, down to a third of where noise does."""
    model = family.model
    slopes = family.penalties.at(1.0).entry_slopes()[model.n_free :]
    typical = np.median(slopes) if len(slopes) else 1.0
    typical = typical if 0 < typical < 1e100 else 1.0
    score = 1.0 if family.is_scaled else 1 / family.unit
    return score / typical * np.geomspace(0.7, 0.3 / family.n**0.5, count)


def is_saturated(state: State) -> bool:
    """Say whether a fit has so many parameters for its rows that its likelihood means little."""
    return bool(
        (state.sizes > 0.9 * state.support).any() or state.n_parameters > 0.6 * state.support.sum()
    )


class Entry(NamedTuple):
    """A candidate, its most slopes per row of a component, and its small-sample score."""

    candidate: Candidate
    crowding: float
    corrected: float


def weigh(candidate: Candidate, state: State) -> Entry:
    """Make a component with m rows pay for its d slopes m/(m − d) times over, as under AICc.

    m counts the rows that it holds. That is not n·π, since a penalty weighted by π lowers π.
    """
    loads = np.minimum(state.sizes / state.support, 0.99)
    surcharge = np.log(state.family.n) * state.sizes @ (loads / (1 - loads))
    return Entry(candidate, float(loads.max()), candidate.score + float(surcharge))


def pass_over_crowded(entries: list[Entry]) -> list[Candidate]:
    """Let a crowded fit keep its score only if it is the best of all once corrected for that."""
    least = min(entry.corrected for entry in entries)
    return [
        row._replace(score=np.inf) if crowding > _CROWDED and corrected > least else row
        for row, crowding, corrected in entries
    ]


def sweep(
    family: Family,
    k: int,
    lams: Vector,
    criterion: str,
    n_starts: int,
    budget: Budget,
    seed: np.random.SeedSequence,
) -> list[Entry]:
    """Go down the falling `lams` until fits saturate, and back up, keeping the better at each."""
    runs: list[Run] = []
    rough = Budget(max(budget.tol, _ROUGH.tol), min(budget.max_iter, _ROUGH.max_iter))

    def rank(run: Run) -> tuple[bool, bool, float]:
        return run.has_collapsed, is_saturated(run.state(family)), run.rank[1]

    def follow(neighbour: Run, lam: float) -> Run:
        penalties = [pilot_penalty(family, lam)] * len(neighbour.penalties)
        return descend(family, penalties, neighbour.result.x, rough)

    for i, lam in enumerate(lams):
        rivals = [follow(runs[-1], lam)] if runs else []
        if not runs or (k > 1 and i % _STARTS_EVERY == 0):
            rivals.append(
                best_of_starts(family, lam, k, seed.spawn(n_starts), rough, share=_FINALISTS)
            )
        runs.append(min(rivals, key=rank))
        if any(rank(runs[-1])[:2]) and i > 0 and i % _STARTS_EVERY == 0:
            break
    for i in range(len(runs) - 2, -1, -1):
        if not any(rank(runs[i + 1])[:2]):
            runs[i] = min(runs[i], follow(runs[i + 1], lams[i]), key=rank)

    def entry(i: int) -> Entry:
        mixture = report(family, runs[i], lams[i], k)
        score = np.inf if any(rank(runs[i])[:2]) else getattr(mixture, criterion)
        return weigh(Candidate(k, mixture.lam, score, mixture), runs[i].state(family))

    runs = [after_pilot(family, lam, run, rough) for lam, run in zip(lams, runs, strict=False)]
    rows, finished = [entry(i) for i in range(len(runs))], set[int]()
    while True:  # Finish the two that can still win, until neither changes.
        roomy = [np.inf if row.crowding > _CROWDED else row.candidate.score for row in rows]
        corrected = [row.corrected for row in rows]
        if not (contenders := {int(np.argmin(roomy)), int(np.argmin(corrected))} - finished):
            return rows
        for i in contenders:
            runs[i] = finish(family, runs[i], budget)
            rows[i] = entry(i)
        finished |= contenders
