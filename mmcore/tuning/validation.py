"""Cross-validation: fits on training rows, scored on the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Matrix, Vector
from mmcore.data import Fold, Scores
from mmcore.engine import Status
from mmcore.model import Settings
from mmcore.solver import Relaxing, Solution, Solver
from mmcore.tuning.scoring import Scoring, UndefinedScore


class FoldResult(NamedTuple):
    scores: Scores
    statuses: list[Status]


def validate(
    number: int,
    fold: Fold,
    settings: Settings,
    lams: Vector,
    shares: Sequence[float],
    scoring: Scoring,
) -> list[FoldResult]:
    """Fit a path to a fold's training rows alone, and score it at each share of relaxing."""
    try:
        solver = Solver(fold.training(), settings)
    except ValueError as error:
        raise ValueError(
            f"the training rows of fold {number} cannot be fitted: {error}; use fewer folds, "
            "or a criterion such as 'bic'"
        ) from error
    fits, results = Relaxing(solver, solver.path(lams)), []
    for found in map(fits.at, shares):
        try:
            scores = scoring.on(fold, settings.loss, *_last_that_exist(solver, found))
        except UndefinedScore as error:
            raise ValueError(
                f"the score {scoring.name!r} is undefined on the test rows of fold {number}: "
                f"{error}; use fewer folds, or scoring='loss'"
            ) from None
        results.append(FoldResult(scores, [each.status for each in found.certificates]))
    return results


def _last_that_exist(solver: Solver, found: Solution) -> tuple[Vector, Matrix]:
    """Where a fit ran off is an accident, so the last one that exists is scored in its place."""
    ran_off = [each.status is Status.UNBOUNDED for each in found.certificates]
    if not any(ran_off):
        return found.intercepts, found.coefs
    intercepts, coefs = found.intercepts.copy(), found.coefs.copy()
    last = solver.model.from_coordinates(solver.base[0])
    for i in np.argsort(-found.lams, kind="stable"):
        if ran_off[i]:
            intercepts[i], coefs[i] = last
        last = intercepts[i], coefs[i]
    return intercepts, coefs
