"""The front door for choosing lam."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, Loss, Majorizer, Penalty
from mmcore.engine.certificate import ConvergenceWarning, Status
from mmcore.registry.lookup import get_penalty
from mmcore.regression.grid import make_grid
from mmcore.regression.reporting import progress_bar, warn_unconverged
from mmcore.regression.results import Fit, Path
from mmcore.regression.settings import Adaptive, Settings, check_arguments, check_ratio
from mmcore.regression.solver import Solver
from mmcore.regression.source import Source
from mmcore.tuning.criteria import CRITERIA, require_likelihood, score_path
from mmcore.tuning.results import Tuning
from mmcore.tuning.validation import Fold, FoldResult, split, validate


def tune(
    X: Any,
    y: ArrayLike,
    *,
    criterion: str = "cv",
    cv: Any = 5,
    cv_groups: ArrayLike | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    lams: ArrayLike | None = None,
    n_lams: int = 100,
    lam_min_ratio: float | None = None,
    progress: bool = False,
    loss: str | Loss = "gaussian",
    penalty: str | Penalty | Sequence[str | Penalty] = "lasso",
    l1_ratio: float | Sequence[float] = 1.0,
    penalty_factor: ArrayLike | Adaptive | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    majorizer: str | Majorizer = "auto",
    accelerator: str | Accelerator | None = "auto",
    lla_steps: int | None = None,
    init: ArrayLike | Fit | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Tuning:
    """Fit a path, and choose its lam. See `fit_path` and `fit` for the other arguments.

    A lam is passed over if its fit did not converge, or if that of any fold ran off. A choice at
    the edge of the grid gives a warning.

    Args:
        criterion: "cv"; "cv_1se", the largest lam within one standard error of that; "gcv"; or,
            for a loss with a likelihood, "aic", "bic" or "ebic".
        cv: A number of folds, which are stratified where the loss has classes; a scikit-learn
            splitter; or a list of (train, test) row indices.
        cv_groups: A label for each row. Rows with one label stay in one fold.
        seed: For dealing rows into folds.
        n_jobs: The folds to fit at once, through joblib. The answer does not depend on it.
        penalty: One, or a list to search together with lam. Likewise `l1_ratio`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 20))
        >>> y = 2 * X[:, 3] + rng.standard_normal(100)
        >>> np.flatnonzero(tune(X, y, penalty="mcp", criterion="ebic").best.coef)
        array([3])
    """
    given = dict(locals())
    data, candidates = check_candidates(given)
    with np.errstate(all="ignore"):
        tuning, folds = search(data, candidates, given, data.shape[1])
    warn_about(tuning, folds)
    return tuning


def check_candidates(given: Mapping[str, Any]) -> tuple[Source, list[Settings]]:
    """Check the arguments of `tune`, and return the settings of each penalty and ratio."""
    if given["criterion"] not in CRITERIA:
        raise ValueError(
            f"criterion must be one of {', '.join(CRITERIA)}; got {given['criterion']!r}"
        )
    penalties = [get_penalty(each) for each in _listed(given, "penalty")]
    ratios = [check_ratio(each) for each in _listed(given, "l1_ratio")]
    data, first = check_arguments({**given, "penalty": penalties[0], "l1_ratio": ratios[0]})
    return data, [replace(first, penalty=p, l1_ratio=r) for p in penalties for r in ratios]


def search(
    data: Source, candidates: list[Settings], given: Mapping[str, Any], p: int
) -> tuple[Tuning, list[FoldResult]]:
    """Return the best candidate's tuning and its folds, without warning of anything.

    p counts the features from which a model is chosen, with any that were screened out.
    """
    criterion, folds, run = given["criterion"], list[Fold](), None
    if criterion.startswith("cv"):
        how = (given[name] for name in ("cv", "cv_groups", "seed", "n_jobs"))
        data, folds, run = split(data, candidates[0].loss, *how)
    outcomes = []
    with progress_bar(given["progress"], "tuning", len(candidates) * (len(folds) + 1)) as advance:
        for settings in candidates:
            solver, results = Solver(data, settings), []
            if criterion in ("aic", "bic", "ebic"):
                require_likelihood(solver.model)
            lams = make_grid(solver, given["lams"], given["n_lams"], given["lam_min_ratio"])
            path = solver.path(lams, advance and (lambda count: advance(count / len(lams))))  # noqa: B023
            if run is None:
                scores = score_path(criterion, solver.model, path, p)
                tuning = Tuning(path, criterion, _usable(scores, path))
            else:
                for result in run(validate, [(*each, settings, lams) for each in enumerate(folds)]):
                    results.append(result)
                    if advance is not None:
                        advance(1)
                tuning = _pool(path, criterion, results)
            outcomes.append((tuning, results))
    winner, results = min(outcomes, key=lambda outcome: outcome[0].scores.min())
    if len(outcomes) > 1:
        winner = replace(winner, candidates=tuple(tuning for tuning, _ in outcomes))
    return winner, results


def warn_about(tuning: Tuning, folds: list[FoldResult]) -> None:
    """Warn the caller's caller of fits that failed, and of a choice at the edge."""
    warn_unconverged(tuning.path, stacklevel=4)
    converged = [each.converged for each in tuning.path.certificates]
    failures = [
        status
        for fold in folds
        for status, is_new in zip(fold.statuses, converged, strict=True)
        if status is not Status.CONVERGED and (is_new or status is not Status.UNBOUNDED)
    ]
    if failures:
        kinds = " or ".join(sorted(set(failures)))
        cure = (
            "Their lams are passed over." if kinds == Status.UNBOUNDED else "Raise max_iter or tol."
        )
        message = f"{len(failures)} fits to training folds ended {kinds}. {cure}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if edge := tuning._edge():
        warnings.warn(edge, UserWarning, stacklevel=3)


def _listed(given: Mapping[str, Any], name: str) -> list[Any]:
    value = given[name]
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if not values:
        raise ValueError(f"{name} is an empty list; give at least one")
    return values


def _pool(path: Path, criterion: str, results: list[FoldResult]) -> Tuning:
    folds = np.array([result.scores for result in results])
    weights = np.array([result.weight for result in results])
    scores = np.average(folds, axis=0, weights=weights)
    variance = np.average((folds - scores) ** 2, axis=0, weights=weights) / max(len(folds) - 1, 1)
    ran_off = np.array([[s is Status.UNBOUNDED for s in each.statuses] for each in results])
    return Tuning(
        path, criterion, _usable(scores, path, ran_off.any(axis=0)), folds, np.sqrt(variance)
    )


def _usable(scores: Any, path: Path, ran_off: Any = False) -> Any:
    """Pass over the lams whose fits failed, unless that would leave none."""
    scores = np.where(np.isnan(scores), np.inf, scores)
    converged = np.array([each.converged for each in path.certificates]) & (scores < np.inf)
    for sound in (converged & np.logical_not(ran_off), converged):
        if sound.any():
            return np.where(sound, scores, np.inf)
    return scores
