"""What a model asks of its rows, wherever they are kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from mmcore.contracts import Indices, Loss, Vector
from mmcore.regression.design import Moments
from mmcore.regression.fidelity import DataFidelity
from mmcore.regression.frames import Coding

if TYPE_CHECKING:
    from mmcore.regression.data import Data


class Columns(NamedTuple):
    """Coordinate j stands for the column (X − shift)[:, source[j]]·scale[j] − center[j]."""

    source: Indices
    scale: Vector
    center: Vector
    shift: Vector


class Source(ABC):
    """Checked rows: in memory, or in blocks on a cluster."""

    coding: Coding | None
    classes: NDArray[Any] | None
    strata_levels: tuple[Any, ...] | None
    offset_name: str | None
    """None if there is no offset, and empty if it has no name."""

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        return self.coding.names if self.coding else None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of features."""

    @property
    @abstractmethod
    def total(self) -> float:
        """The sum of the weights."""

    @property
    @abstractmethod
    def features(self) -> set[str]:
        """What a majorizer must support to work on these rows."""

    @abstractmethod
    def weighted(self, loss: Loss) -> "Source":
        """Drop the rows of weight 0, which must not even decide whether a column is constant."""

    @abstractmethod
    def moments(self) -> Moments:
        """Return the statistics of each column, having refused any entry that is not finite."""

    @abstractmethod
    def fidelity(self, loss: Loss, columns: Columns) -> DataFidelity:
        """Return the mean loss as a function of the coefficients of `columns`."""

    @abstractmethod
    def average(self, statistic: Callable[["Data"], Any]) -> Any:
        """Return a weighted mean over rows, given a function that finds it on some in memory."""

    def average_without_columns(self, statistic: Callable[["Data"], Any]) -> Any:
        """`average` a statistic that never looks at X, which then need not be read."""
        return self.average(statistic)
