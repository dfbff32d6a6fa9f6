"""A search over lam, for each of some penalties, ratios and shares of relaxing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from operator import call
from typing import Any

import numpy as np

from mmcore.contracts import CoupledPenalty, Vector, warn
from mmcore.data import Source, Split, check_ratio, warn_if_misaligned
from mmcore.engine import ConvergenceWarning, Status, progress_bar
from mmcore.model import Settings
from mmcore.registry import entries, get_loss, get_penalty, is_built_in
from mmcore.regression import FitOptions, check_problem, pick, report_path, warn_unconverged
from mmcore.results import Path
from mmcore.solver import Grid, Relaxing, Solver
from mmcore.tuning.criteria import CRITERIA, require_likelihood, score_path, warn_unless_frequencies
from mmcore.tuning.folds import Folds
from mmcore.tuning.options import DEFAULT_FOLDS, TuneOptions
from mmcore.tuning.results import RAN_OFF, Tuning
from mmcore.tuning.scoring import Scoring, check_scoring
from mmcore.tuning.validation import FoldResult, validate

Outcome = tuple[Tuning, list[FoldResult]]


@dataclass(frozen=True)
class Search:
    """The settings of each candidate, and how to choose among them and their lams."""

    candidates: list[Settings]
    shares: list[float]
    """The values of `relax`, each of which is tried with every candidate."""

    criterion: str
    scoring: Scoring
    grid: Grid
    folds: Folds
    n_jobs: int | None
    progress: bool

    def run(self, data: Source, p: int) -> Outcome:
        """Return the best candidate's tuning and its folds, without warning of anything.

        p counts the features or groups from which a model is chosen, with any screened out.
        """
        split, paths = None, len(self.candidates)
        if self.criterion.startswith("cv"):
            is_safe = self._runs_only_built_ins()
            split = data.split(self.folds, self.folds.loss, self.n_jobs, is_thread_safe=is_safe)
            data, paths = split.whole, paths * (len(split.folds) + 1)
        with progress_bar(self.progress, "tuning", paths) as bar:
            advance = bar or (lambda share: None)
            outcomes = [
                outcome
                for each in self.candidates
                for outcome in self._try(Solver(data, each), split, p, advance)
            ]
        winner, results = min(outcomes, key=lambda outcome: outcome[0].scores.min())
        if len(outcomes) > 1:
            winner = replace(winner, candidates=tuple(tuning for tuning, _ in outcomes))
        return winner, results

    def _runs_only_built_ins(self) -> bool:
        """Say whether no one else's code could run on a fold. It might not be safe on threads."""
        given = [(s.loss, s.penalty, s.majorizer, s.accelerator) for s in self.candidates]
        chosen = [type(each) for each in chain(*given) if not isinstance(each, str | None)]
        automatic = [each.factory for each in entries("majorizer") + entries("accelerator")]
        return self.scoring.is_built_in and all(map(is_built_in, chosen + automatic))

    def _try(
        self, solver: Solver, split: Split | None, p: int, advance: Callable[[float], object]
    ) -> list[Outcome]:
        if self.criterion in ("aic", "bic", "ebic"):
            require_likelihood(solver.model)
        lams = self.grid.lams(solver)

        def on_all_rows() -> list[Path]:
            fits = Relaxing(solver, solver.path(lams, lambda count: advance(count / len(lams))))
            return [report_path(solver, fits, share) for share in self.shares]

        if split is None:
            return [(self._in_sample(solver, path, p), []) for path in on_all_rows()]
        task, results = (solver.settings, lams, self.shares, self.scoring), []
        jobs = [(validate, *each, *task) for each in enumerate(split.folds)]
        # Folds of tall least squares would all wait for the Gram matrix that the whole path makes.
        is_awaited = solver.model.loss.quadratic and solver.model.data.n_rows > solver.model.size
        if split.has_idle_thread and not is_awaited:
            paths = next(found := iter(split.run(call, [(on_all_rows,), *jobs])))
        else:
            paths, found = on_all_rows(), iter(split.run(call, jobs))
        for result in found:
            results.append(result)
            advance(1)
        return [
            (_pool(path, self.criterion, self.scoring.name, folds), folds)
            for path, *folds in zip(paths, *results, strict=True)
        ]

    def _in_sample(self, solver: Solver, path: Path, p: int) -> Tuning:
        scores, why = _usable(score_path(self.criterion, solver, path, p), path)
        return Tuning(path, self.criterion, scores, _passed_over=why)


def check_search(X: Any, y: Any, options: TuneOptions) -> tuple[Source, Search]:
    """Check all the options of `tune`."""
    if (criterion := options["criterion"]) not in CRITERIA:
        raise ValueError(f"criterion must be one of {', '.join(CRITERIA)}; got {criterion!r}")
    penalties = [get_penalty(each) for each in _listed(options["penalty"], "penalty")]
    ratios = [check_ratio(each) for each in _listed(options["l1_ratio"], "l1_ratio")]
    shares = [check_ratio(each, "relax") for each in _listed(options["relax"], "relax")]
    scoring = check_scoring(options["scoring"], get_loss(options["loss"]), X)
    if scoring.name != "loss" and not criterion.startswith("cv"):
        raise ValueError(
            f"scoring is measured on held-out rows, so it needs the criterion 'cv' or 'cv_1se', "
            f"not {criterion!r}"
        )
    strictest = max(penalties, key=lambda each: isinstance(each, CoupledPenalty))
    first = {"penalty": strictest, "l1_ratio": ratios[0], "relax": 0.0}
    data, settings = check_problem(X, y, pick(FitOptions, {**options, **first}))
    if not criterion.startswith("cv") and any(
        isinstance(each, CoupledPenalty) for each in penalties
    ):
        raise ValueError(
            f"{criterion} needs degrees of freedom, which a coupled penalty does not give; use cv"
        )
    groups, cv = options["cv_groups"], DEFAULT_FOLDS if options["cv"] is None else options["cv"]
    if groups is not None:
        warn_if_misaligned(**{"X": X} if hasattr(X, "iloc") else {"y": y}, cv_groups=groups)
    if not criterion.startswith("cv") and options["sample_weight"] is not None:
        warn_unless_frequencies(data.weighted(settings.loss), criterion)
    return data, Search(
        [replace(settings, penalty=p, l1_ratio=r) for p in penalties for r in ratios],
        shares,
        criterion,
        scoring,
        Grid.checked(options["lams"], options["n_lams"], options["lam_min_ratio"]),
        Folds(settings.loss, cv, groups, options["seed"]),
        options["n_jobs"],
        options["progress"],
    )


def warn_about(tuning: Tuning, folds: list[FoldResult]) -> None:
    """Warn of fits that failed, and of a choice at the edge."""
    warn_unconverged(tuning.path)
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
        warn(message, ConvergenceWarning)
    if edge := tuning._edge():
        warn(edge)


def _listed(value: Any, name: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if not values:
        raise ValueError(f"{name} is an empty list; give at least one")
    return values


def _pool(path: Path, criterion: str, scoring: str, results: list[FoldResult]) -> Tuning:
    folds, weights, trends = map(np.array, zip(*(each.scores for each in results), strict=True))
    scores = np.average(folds, axis=0, weights=weights)
    # What a fold scores merely for its share of the events says nothing of the fit.
    level, share = np.average(trends, axis=0, weights=weights)
    expected = trends[:, :1] + np.outer(trends[:, 1] / share, scores - level) if share else scores
    variance = np.average((folds - expected) ** 2, axis=0, weights=weights) / max(len(folds) - 1, 1)
    ran_off = np.array([[s is Status.UNBOUNDED for s in each.statuses] for each in results])
    scores, why = _usable(scores, path, ran_off.any(axis=0))
    return Tuning(
        path, criterion, scores, folds, np.sqrt(variance), _passed_over=why, scoring=scoring
    )


def _usable(scores: Any, path: Path, ran_off: Any = False) -> tuple[Vector, str]:
    """Pass over the lams whose fits failed, unless that would leave none, and say why."""
    statuses = np.array([each.status for each in path.certificates])
    scores, causes = np.where(np.isnan(scores), np.inf, scores), []
    faults = {
        f"where the fit {RAN_OFF}": statuses == Status.UNBOUNDED,
        "where the fit did not converge": statuses != Status.CONVERGED,
        "where the fit was nearly saturated, or had no score": scores == np.inf,
        f"where the fit to a fold {RAN_OFF}": np.broadcast_to(ran_off, scores.shape),
    }
    for count in (4, 3):
        if not (failed := np.any([*faults.values()][:count], axis=0)).all():
            scores = np.where(failed, np.inf, scores)
            break
    unexplained = scores == np.inf
    for cause, where in faults.items():
        if number := np.count_nonzero(unexplained & where):
            causes.append(f"{number} {cause}")
        unexplained &= ~where
    return scores, "; ".join(causes)
