"""What a model asks of its rows, wherever they are kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from mmcore.contracts import Baseline, BoundLoss, Indices, Loss, Matrix, ProfiledLoss, Vector
from mmcore.data.arrow import materialised
from mmcore.data.rows import Data
from mmcore.data.schema import Schema
from mmcore.data.units import Clusters, Units
from mmcore.data.vectors import as_codes
from mmcore.design import CHUNK, Columns, Moments
from mmcore.fidelity import DataFidelity

Selector = Callable[[int, Data, Any], Indices]
"""Picks rows of a block, given its number, its rows and their labels."""

Measure = Callable[[BoundLoss, Vector, int], float]
"""Gives a number for a fit, given the loss on some rows, their η and the fit's place in a path."""


class BlockFolds(NamedTuple):
    """Folds that each block can find alone: a selector of training and of test rows for each."""

    selectors: list[tuple[Selector, Selector]]
    labels: Any
    """None, or something for each row that the selectors need."""

    name: str
    """The argument from which the labels came."""


class FoldPlan(Protocol):
    """A way to deal rows into folds, whether or not all of them can be seen at once."""

    def at_once(self, data: Data) -> list[tuple[Indices, Indices]]: ...
    def by_block(self, count_rows: Callable[[], int]) -> BlockFolds: ...


class Scores(NamedTuple):
    values: Vector

    weight: float
    """The total weight of the test rows."""

    trend: tuple[float, float] = 0.0, 1.0
    """See `Loss.held_out_trend`."""


class Fold(Protocol):
    def training(self) -> "Source":
        """Return the training rows."""

    def testing(self) -> "Source":
        """Return the test rows."""

    def score(self, intercepts: Vector, coefs: Matrix) -> Scores:
        """Return the score of each fit on the test rows."""


class Split(NamedTuple):
    whole: "Source"
    folds: Sequence[Fold]
    run: Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterable[Any]]
    """Gives `function(*job)` for jobs on the folds, run side by side."""

    has_idle_thread: bool = False
    """Whether they run on threads of this process, of which one could take another job for free."""


class Source(ABC):
    """Checked rows: in memory, or in blocks on a cluster."""

    @property
    @abstractmethod
    def schema(self) -> Schema: ...

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    @property
    @abstractmethod
    def total(self) -> float:
        """The sum of the weights."""

    @property
    @abstractmethod
    def features(self) -> set[str]:
        """What a majorizer must support to work on these rows."""

    @abstractmethod
    def local(self) -> Data:
        """Return the rows themselves, for a caller that has used `require_memory`."""

    def sample(self) -> "Source":
        """Return rows in memory that are like these and have their weight: all, if they can be."""
        return self

    def sharing_cores(self, *, is_passes: bool) -> AbstractContextManager[None]:
        """Return a context for work that is mostly passes over the rows, or else BLAS's algebra."""
        return nullcontext()

    @abstractmethod
    def weighted(self, loss: Loss) -> "Source":
        """Drop the rows of weight 0, which must not even decide whether a column is constant."""

    @abstractmethod
    def moments(self) -> Moments:
        """Return the statistics of each column, having refused any entry that is not finite."""

    @abstractmethod
    def fidelity(self, loss: Loss, columns: Columns) -> DataFidelity[Any]:
        """Return the mean loss as a function of the coefficients of `columns`."""

    @abstractmethod
    def average(self, statistic: Callable[[Data], Any]) -> Any:
        """Return a weighted mean over rows, given a function that finds it on some in memory."""

    def average_without_columns(self, statistic: Callable[[Data], Any]) -> Any:
        """`average` a statistic that never looks at X, which then need not be read."""
        return self.average(statistic)

    def reduce(self, statistic: Callable[[Data], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """Return a statistic of all the rows, given how to find it on some, and to merge two."""
        return statistic(self.local())

    def at_fits(self, loss: Loss, measure: Measure, intercepts: Vector, coefs: Matrix) -> Vector:
        """Return a measure of each of some fits, which is a mean over rows as the loss is."""
        return self.average(partial(measured, loss, measure, intercepts, coefs))

    def nuisances(self, bound: ProfiledLoss, intercepts: Vector, coefs: Matrix) -> Vector:
        """Return the likeliest value of the loss's parameter under each fit."""
        return np.array([*map(bound.nuisance, each_predictor(self.local(), intercepts, coefs))])

    def baselines(
        self, bound: BoundLoss, intercepts: Vector, coefs: Matrix
    ) -> tuple[tuple[Baseline, ...] | None, ...]:
        """Return the baseline hazards of each fit, or None where the loss has none."""
        return (None,) * len(coefs)

    def in_clusters(self, labels: Any, sample_weight: Any) -> tuple["Source", Units]:
        """Return these rows and their clusters, given a label for each row that was given."""
        weights = np.ones(self.n_rows) if sample_weight is None else materialised(sample_weight)
        is_kept = np.asarray(weights, float).ravel() > 0
        codes = as_codes(labels, "cluster", len(is_kept))[1]
        return self, Clusters(self.local(), np.unique(codes[is_kept], return_inverse=True)[1])

    def split_rows(self) -> Units | None:
        """Return the rows as units, if the loss sees some of them in more than one block."""
        return None

    @abstractmethod
    def split(
        self, plan: FoldPlan, loss: Loss, n_jobs: int | None, *, is_thread_safe: bool = False
    ) -> Split:
        """Return the folds of cross-validation. `is_thread_safe` is said of the jobs to come."""


def each_predictor(data: Data, intercepts: Vector, coefs: Matrix) -> Iterator[Vector]:
    """Yield η for each fit, holding only a few at a time."""
    count = max(16, CHUNK // 4 // data.y.size)
    for first in range(0, len(coefs), count):
        yield from data.predictors(intercepts[first : first + count], coefs[first : first + count])


def measured(loss: Loss, measure: Measure, intercepts: Vector, coefs: Matrix, data: Data) -> Vector:
    bound, etas = data.bind(loss), each_predictor(data, intercepts, coefs)
    return np.array([measure(bound, eta, place) for place, eta in enumerate(etas)])
