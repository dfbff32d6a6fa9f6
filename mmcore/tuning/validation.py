"""Cross-validation: fits on training rows, scored on the rest."""

from typing import NamedTuple

import numpy as np

from mmcore.contracts import Vector
from mmcore.data import Fold, Scores
from mmcore.engine import Status
from mmcore.model import Settings
from mmcore.solver import Solver


class FoldResult(NamedTuple):
    scores: Scores
    statuses: list[Status]


def validate(number: int, fold: Fold, settings: Settings, lams: Vector) -> FoldResult:
    """Fit a path to a fold's training rows alone, and score it."""
    try:
        solver = Solver(fold.training(), settings)
    except ValueError as error:
        raise ValueError(
            f"the training rows of fold {number} cannot be fitted: {error}; use fewer folds, "
            "or a criterion such as 'bic'"
        ) from error
    found = solver.path(lams)
    statuses = [certificate.status for certificate in found.certificates]
    intercepts, coefs = found.intercepts, found.coefs
    if Status.UNBOUNDED in statuses:
        # Where a fit ran off is an accident, so the last one that exists is scored in its place.
        last = solver.model.from_coordinates(solver.base[0])
        for i in np.argsort(-lams, kind="stable"):
            if statuses[i] is Status.UNBOUNDED:
                intercepts[i], coefs[i] = last
            last = intercepts[i], coefs[i]
    return FoldResult(fold.score(intercepts, coefs), statuses)
