"""Fits one number of components at every lam of a grid."""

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
# Enough to rank fits by.
_ROUGH = Budget(1e-3, 20)
# Past this many slopes per row, a likelihood flatters its fit.
_CROWDED = 0.2


def default_grid(family: Family, count: int) -> Vector:
    """Return lams from where a strong feature enters, down to a third of where noise does."""
    model = family.model
    slopes = model.penalty(1.0).entry_slopes()[model.n_free :]
    typical = np.median(slopes) if len(slopes) else 1.0
    typical = typical if 0 < typical < 1e100 else 1.0
    score = 1.0 if family.is_scaled else 1 / family.unit
    return score / typical * np.geomspace(0.7, 0.3 / family.n**0.5, count)


def is_saturated(state: State) -> bool:
    """Say whether a fit has so many parameters for its rows that its likelihood means little."""
    return bool(
        (state.sizes > 0.9 * state.support).any() or state.n_parameters > 0.6 * state.support.sum()
    )


def pass_over_crowded(rows: list[Candidate], n: float) -> list[Candidate]:
    """Let a crowded fit keep its score only if it is the best of all once corrected for that."""
    crowding, corrected = _crowding(rows, n)
    barred = (crowding > _CROWDED) & (corrected > corrected.min())
    return [
        row._replace(score=np.inf) if bar else row for row, bar in zip(rows, barred, strict=True)
    ]


def _crowding(rows: list[Candidate], n: float) -> tuple[Vector, Vector]:
    """Return each fit's most slopes per row of a component, and its small-sample score.

    In that, a component with m rows pays for its d slopes m/(m − d) times over, as under AICc.
    """
    crowding, corrected = np.empty((2, len(rows)))
    for i, (_, _, score, mixture) in enumerate(rows):
        sizes = np.count_nonzero(mixture.coefs, axis=1)
        loads = np.minimum(sizes / (n * mixture.proportions), 0.99)
        crowding[i], corrected[i] = loads.max(), score + np.log(n) * sizes @ (loads / (1 - loads))
    return crowding, corrected


def sweep(
    family: Family,
    k: int,
    lams: Vector,
    criterion: str,
    n_starts: int,
    budget: Budget,
    seed: np.random.SeedSequence,
) -> list[Candidate]:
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
            rivals.append(best_of_starts(family, lam, k, seed.spawn(n_starts), rough))
        runs.append(min(rivals, key=rank))
        if any(rank(runs[-1])[:2]) and i > 0 and i % _STARTS_EVERY == 0:
            break
    for i in range(len(runs) - 2, -1, -1):
        if not any(rank(runs[i + 1])[:2]):
            runs[i] = min(runs[i], follow(runs[i + 1], lams[i]), key=rank)

    def candidate(i: int) -> Candidate:
        mixture = report(family, runs[i], lams[i], k)
        score = np.inf if any(rank(runs[i])[:2]) else getattr(mixture, criterion)
        return Candidate(k, mixture.lam, score, mixture)

    runs = [after_pilot(family, lam, run, rough) for lam, run in zip(lams, runs, strict=False)]
    rows, finished = [candidate(i) for i in range(len(runs))], set[int]()
    while True:  # Finish the two that can still win, until neither changes.
        crowding, corrected = _crowding(rows, family.n)
        roomy = np.where(crowding > _CROWDED, np.inf, [row.score for row in rows])
        if not (contenders := {int(roomy.argmin()), int(corrected.argmin())} - finished):
            return rows
        for i in contenders:
            runs[i] = finish(family, runs[i], budget)
            rows[i] = candidate(i)
        finished |= contenders
