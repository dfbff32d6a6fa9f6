"""Cross-validation: fits on training rows, scored on the rest."""

from typing import NamedTuple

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
    return FoldResult(fold.score(found.intercepts, found.coefs), statuses)
