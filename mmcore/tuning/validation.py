"""Cross-validation: fits on training rows, scored on the rest, in memory or on a cluster."""

import numbers
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from mmcore.contracts import Indices, Loss, Vector
from mmcore.engine.certificate import Status
from mmcore.regression.data import Data, as_codes
from mmcore.regression.results import Path
from mmcore.regression.settings import Settings, check_count
from mmcore.regression.solver import Solver
from mmcore.regression.source import Source
from mmcore.tuning.folds import check_fold, deal, make_folds
from mmcore.tuning.parallel import run_jobs

if TYPE_CHECKING:
    from mmcore.regression.cluster.data import ClusterData


class Fold(Protocol):
    def training(self) -> Source:
        """Return the training rows."""

    def score(self, loss: Loss, path: Path) -> tuple[Vector, float]:
        """Return the mean loss on the test rows at each lam, and their total weight."""


class FoldResult(NamedTuple):
    scores: Vector
    weight: float
    statuses: list[Status]


def validate(number: int, fold: Fold, settings: Settings, lams: Vector) -> FoldResult:
    """Fit a path to a fold's training rows alone, and score it."""
    try:
        training = fold.training()
        if isinstance(training, Data):
            settings.loss.check_target(training.y)
        solver = Solver(training, settings)
    except ValueError as error:
        raise ValueError(
            f"the training rows of fold {number} cannot be fitted: {error}; use fewer folds, "
            "or a criterion such as 'bic'"
        ) from error
    path = solver.path(lams)
    return FoldResult(*fold.score(settings.loss, path), [c.status for c in path.certificates])


class _MemoryFold(NamedTuple):
    data: Data
    train: Indices
    test: Indices

    def training(self) -> Source:
        return self.data.take(self.train)

    def score(self, loss: Loss, path: Path) -> tuple[Vector, float]:
        data = self.data
        rows, score = loss.held_out(data.y, data.weights, data.strata, self.train, self.test)
        etas = data.take(rows).predictors(path.intercepts, path.coefs)
        return np.array([score(eta) for eta in etas]), data.weights[self.test].sum()


class _ClusterFold(NamedTuple):
    train: Source
    test: Source

    def training(self) -> Source:
        return self.train

    def score(self, loss: Loss, path: Path) -> tuple[Vector, float]:
        def scores(data: Data) -> Vector:
            bound = loss.bind(data.y, data.weights)
            return np.array([bound.value(e) for e in data.predictors(path.intercepts, path.coefs)])

        return self.test.average(scores), self.test.total


Runner = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterable[Any]]


def split(
    data: Source, loss: Loss, cv: Any, groups: Any, seed: int | None, n_jobs: int | None
) -> tuple[Source, list[Fold], Runner]:
    """Return the rows, their folds, and the way to run jobs on them side by side."""
    if isinstance(data, Data):
        pairs = make_folds(data, loss, cv, groups, seed)
        return data, [_MemoryFold(data, *pair) for pair in pairs], partial(run_jobs, n_jobs=n_jobs)
    cluster: ClusterData = data  # type: ignore[assignment]
    if isinstance(cv, numbers.Number):
        count, entropy = check_count(cv, "cv", 2), np.random.default_rng(seed).integers(2**32)
        cluster = cluster if groups is None else cluster.labelled("cv_groups", groups)
        select = partial(_dealt, loss, count, int(entropy))
    else:
        if hasattr(cv, "split") or groups is not None:
            raise TypeError(
                "with Dask data, cv must be a number (with or without cv_groups), or a list of "
                "(train, test) row indices, because a splitter would need every row"
            )
        n = cluster.n_given
        pairs = [check_fold(k, pair, np.ones(n), None) for k, pair in enumerate(cv)]
        roles, count = np.zeros((n, len(pairs), 2), bool), len(pairs)
        for k, (train, test) in enumerate(pairs):
            roles[train, k, 0] = roles[test, k, 1] = True
        cluster, select = cluster.labelled("cv", roles), partial(_listed)
    sides = [[cluster.where(partial(select, k, side)) for side in (0, 1)] for k in range(count)]
    return cluster, [_ClusterFold(*pair) for pair in sides], cluster.rounds.together


def _dealt(
    loss: Loss, count: int, seed: int, fold: int, side: int, number: int, data: Data, groups: Any
) -> Indices:
    """Deal each block by itself; or send each group, wherever its rows are, where it hashes to."""
    n, rng = len(data.y), np.random.default_rng([seed, number])
    if groups is None:
        classes = loss.fold_classes(data.y)
        labels = deal(min(count, n), np.zeros(n) if classes is None else classes, None, rng)
        labels = rng.permutation(count)[labels]
    else:
        levels, codes = as_codes(groups, "cv_groups", n)
        hashes = [zlib.crc32(str(level).encode(), seed) * 0x9E3779B1 >> 32 for level in levels]
        labels = np.array(hashes)[codes] % count
    return np.flatnonzero((labels == fold) == side)


def _listed(fold: int, side: int, number: int, data: Data, roles: Any) -> Indices:
    return np.flatnonzero(roles[:, fold, side])
