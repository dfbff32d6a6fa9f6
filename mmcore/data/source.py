"""What a model asks of its rows, wherever they are kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from mmcore.contracts import Baseline, BoundLoss, Indices, Loss, Matrix, Vector
from mmcore.data.rows import Data
from mmcore.data.schema import Schema
from mmcore.design import Columns, Moments
from mmcore.fidelity import DataFidelity

Selector = Callable[[int, Data, Any], Indices]
"""Picks rows of a block, given its number, its rows and their labels."""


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

    def baselines(
        self, bound: BoundLoss, intercepts: Vector, coefs: Matrix
    ) -> tuple[tuple[Baseline, ...] | None, ...]:
        """Return the baseline hazards of each fit, or None where the loss has none."""
        return (None,) * len(coefs)

    @abstractmethod
    def split(self, plan: FoldPlan, loss: Loss, n_jobs: int | None) -> Split:
        """Return the folds of cross-validation."""
