"""Sure independence screening (Fan and Lv), and its iterated form (Fan, Samworth and Wu)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, Indices, Loss, Majorizer, Penalty
from mmcore.engine.result import Immutable
from mmcore.regression.data import Data
from mmcore.regression.features import as_matrix, is_lazy
from mmcore.regression.model import Model
from mmcore.regression.results import Fit
from mmcore.regression.settings import Adaptive, Settings, check_count
from mmcore.regression.tables import Summarised
from mmcore.tuning.api import check_candidates, search, warn_about
from mmcore.tuning.marginal import marginal_gains
from mmcore.tuning.results import Tuning

_MOST_ROUNDS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Screening(Immutable, Summarised):
    """The columns that passed, in rising order, and the `tuning` on them, given on all columns."""

    selected: Indices
    tuning: Tuning
    n_rounds: int

    @property
    def best(self) -> Fit:
        """The tuned fit. Its non-zero coefficients are among the `selected`."""
        return self.tuning.best

    def summary(self, max_rows: int = 30) -> str:
        """Return what was screened, and the summary of the tuning."""
        return f"{self._heading()}\n{self.tuning.summary(max_rows)}"

    def _heading(self) -> str:
        rounds = f"{self.n_rounds} round{'s' * (self.n_rounds > 1)}"
        return f"screened {len(self.best.coef)} features down to {len(self.selected)} in {rounds}"

    def __repr__(self) -> str:
        return f"Screening({len(self.selected)} selected, best={self.best!r})"


def screen(
    X: Any,
    y: ArrayLike,
    *,
    size: int | None = None,
    iterate: bool = True,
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
) -> Screening:
    """Keep the `size` features that lower the loss most one at a time, and `tune` on those.

    Iterated screening first keeps two thirds of `size`. It then refills the places that the tuned
    fit leaves empty, with the features that add most to those that it chose, until that changes
    nothing. So it finds features that matter only jointly. Features with a `penalty_factor` of 0
    are always kept, and do not count. Scores are optimistic, since every row helped to screen.

    Args:
        size: By default ⌊n/(4·log n)⌋ for survival data, and ⌊n/log n⌋ for the rest.
    """
    given = dict(locals())
    if is_lazy(X):
        raise TypeError("screen needs the rows in memory; use tune, or call .compute() on the data")
    data, candidates = check_candidates(given)
    assert isinstance(data, Data)
    with np.errstate(all="ignore"):
        model = Model(data, candidates[0])
        if size is None:
            n = max(model.data.shape[0], 2)
            size = max(1, int(n / (math.log(n) * (4 if data.y.ndim == 2 else 1))))
        size = min(check_count(size, "size"), model.size - model.n_free)
        # All of these are coordinates of the model, the intercept included.
        free = np.arange(model.n_free)
        kept, seen, room = free, set(), max(1, 2 * size // 3) if iterate else size
        for n_rounds in range(1, _MOST_ROUNDS + 1):
            ranked = np.argsort(-marginal_gains(model, kept), kind="stable")
            fresh = ranked[~np.isin(ranked, kept)][: room + len(free) - len(kept)]
            passed = np.union1d(kept, fresh)
            columns = np.sort(model.columns.source[passed[model.lead :]])
            if len(columns) == 0:
                raise ValueError("every column of X is constant or left out; nothing to screen")
            narrow = replace(data, X=as_matrix(data.X[:, columns])[0], coding=None)
            settings = [_narrowed(each, columns) for each in candidates]
            tuning, folds = search(narrow, settings, given, data.shape[1])
            chosen = np.isin(model.columns.source[passed], columns[tuning.best.coef != 0])
            kept, room = np.union1d(free, passed[chosen]), size
            seen.add(kept.tobytes())
            is_full = len(kept) - len(free) == size
            if not iterate or is_full or len(seen) < n_rounds:
                break
    tuning = _widened(tuning, columns, data)
    warn_about(tuning, folds)
    return Screening(columns, tuning, n_rounds)


def _narrowed(settings: Settings, columns: Indices) -> Settings:
    init = settings.init and (settings.init[0], settings.init[1][columns])
    return replace(settings, penalty_factor=settings.penalty_factor[columns], init=init)


def _widened(tuning: Tuning, columns: Indices, data: Data) -> Tuning:
    path, p = tuning.path, data.shape[1]
    coefs, factors = np.zeros((len(path), p)), np.zeros((3, p))
    coefs[:, columns], factors[:, columns] = path.coefs, path._setup.factors
    setup = replace(path._setup, coding=data.coding, factors=factors)
    others = tuple(_widened(each, columns, data) for each in tuning.candidates)
    return replace(tuning, path=replace(path, coefs=coefs, _setup=setup), candidates=others)
