"""What cross-validation measures on a fold's test rows. Lower is always better."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore import regression
from mmcore.contracts import CoupledLoss, Loss, Matrix, MultiLoss, Vector, likeliest
from mmcore.data import Data, Fold, Scores, classifies, require_memory
from mmcore.registry import name_of

Measure = Callable[[Loss, Data, Matrix], Any]
"""Gives a score for each row of a matrix of η, on some test rows."""


class Scoring(NamedTuple):
    """A score's name, and how it is found. With no `measure`, it is the loss's own."""

    name: str
    measure: Measure | None = None

    @property
    def is_built_in(self) -> bool:
        return self.name in _MEASURES

    def on(self, fold: Fold, loss: Loss, intercepts: Vector, coefs: Matrix) -> Scores:
        """Return the score of each fit on a fold."""
        if self.measure is None:
            return fold.score(intercepts, coefs)
        test = fold.testing()
        return Scores(test.average(partial(_on, self.measure, loss, intercepts, coefs)), test.total)


class UndefinedScore(ValueError):
    """A fold's test rows have no such score, whatever the fit."""


def check_scoring(scoring: Any, loss: Loss, X: Any) -> Scoring:
    """Return the score that is asked for, if it suits the loss and the place of the rows."""
    if callable(scoring):
        require_memory(X, "a function for scoring", "use a score that is a mean over rows, or ")
        name = getattr(scoring, "__name__", type(scoring).__name__)
        return Scoring(f"{name}()", partial(_by_function, scoring))
    if not isinstance(scoring, str) or scoring not in _MEASURES:
        raise ValueError(
            f"scoring must be one of {', '.join(_MEASURES)}, or a function of y, the prediction "
            f"and the weights; got {scoring!r}"
        )
    suitable = ["loss", "concordance"] if _takes_survival(loss) else ["loss", "mse", "mae"]
    suitable += ["auc", "error"][isinstance(loss, MultiLoss) :] * classifies(loss)
    if scoring not in suitable:
        raise ValueError(
            f"scoring={scoring!r} does not suit the loss {name_of('loss', loss)!r}; use one of "
            f"{', '.join(suitable)}"
        )
    if scoring in ("auc", "concordance"):
        others = "'error' or 'loss'" if scoring == "auc" else "'loss'"
        require_memory(X, f"scoring={scoring!r} ranks rows, and so", f"use {others}, or ")
    return Scoring(scoring, _MEASURES[scoring])


def familiar(name: str, scores: Any) -> tuple[str, Any]:
    """Return what a reader calls a score, and its values as they are usually quoted."""
    return _LABELS.get(name, name), 1 - scores if name in ("auc", "concordance") else scores


def _takes_survival(loss: Loss) -> bool:
    try:
        loss.encode_target(np.array([[1.0, 1.0], [2.0, 0.0]]))
    except (TypeError, ValueError):
        return False
    return isinstance(loss, CoupledLoss) or not loss.has_intercept


def _on(measure: Measure, loss: Loss, intercepts: Vector, coefs: Matrix, rows: Data) -> Vector:
    return np.asarray(measure(loss, rows, rows.predictors(intercepts, coefs)), float)


def _by_row(rows: Data, etas: Matrix) -> Matrix:
    """Return η for each fit, with a column for each output if there are several."""
    return etas.reshape(len(etas), len(rows.y), *rows.schema.shape[:-1])


def _chances(rows: Data) -> Vector:
    """Return a classifier's y as the share of the second class, whichever way it was coded."""
    return np.maximum(rows.y, 0.0)


def _mean_error(power: int, loss: Loss, rows: Data, etas: Matrix) -> list[float]:
    errors = (np.abs(rows.y - loss.mean(eta)) ** power for eta in _by_row(rows, etas))
    return [np.mean(rows.weights @ each) / rows.total for each in errors]


def _misclassified(loss: Loss, rows: Data, etas: Matrix) -> list[float]:
    shares = (
        rows.y if rows.schema.outputs else np.column_stack([1 - _chances(rows), _chances(rows)])
    )
    right = (shares[np.arange(len(shares)), likeliest(loss, eta)] for eta in _by_row(rows, etas))
    return [float((1 - each) @ rows.weights) / rows.total for each in right]


def _one_less_auc(loss: Loss, rows: Data, etas: Matrix) -> list[float]:
    """Return the weighted share of pairs of a 1 and a 0 in the wrong order; a tie is half."""
    ones, zeros = rows.weights * _chances(rows), rows.weights * (1 - _chances(rows))
    if not (ones.any() and zeros.any()):
        raise UndefinedScore("they hold only one class")

    def reversed_share(eta: Vector) -> float:
        ranks = np.unique(eta, return_inverse=True)[1]
        high, low = np.bincount(ranks, ones / ones.sum()), np.bincount(ranks, zeros / zeros.sum())
        return float(low @ (high.cumsum() - high / 2))

    return [*map(reversed_share, etas)]


def _one_less_concordance(loss: Loss, rows: Data, etas: Matrix) -> list[float]:
    # Where η is not a log hazard, it is a log time.
    risks = etas if rows.bind(loss).baseline(np.zeros(len(rows.y))) is not None else -etas
    agreement = partial(
        regression.concordance, rows.y, sample_weight=rows.weights, strata=rows.strata
    )
    try:
        agreement(np.zeros(len(rows.y)))
    except ValueError:
        raise UndefinedScore("none of them outlasts the failure of another") from None
    return [1 - agreement(risk) for risk in risks]


def _by_function(function: Callable[..., Any], loss: Loss, rows: Data, etas: Matrix) -> Vector:
    scores = np.empty(len(etas))
    for i, eta in enumerate(_by_row(rows, etas)):
        score = np.asarray(function(rows.y.copy(), loss.mean(eta), rows.weights.copy()))
        if score.shape != () or score.dtype.kind not in "biuf":
            raise TypeError(f"the scoring function must return one number; it returned {score!r}")
        scores[i] = score
    if not np.isfinite(scores).any():
        raise UndefinedScore("the function gives no finite number at any lam")
    return scores


_MEASURES: dict[str, Measure | None] = {
    "loss": None,
    "auc": _one_less_auc,
    "error": _misclassified,
    "concordance": _one_less_concordance,
    "mse": partial(_mean_error, 2),
    "mae": partial(_mean_error, 1),
}
_LABELS = {
    "auc": "AUC",
    "error": "error rate",
    "mse": "mean squared error",
    "mae": "mean absolute error",
}
