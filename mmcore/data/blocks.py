"""The door for one block of a Dask collection, which runs wherever that block is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Loss, RowError, Vector
from mmcore.data.features import as_matrix, require_finite
from mmcore.data.frames import encode_compactly
from mmcore.data.rows import Data
from mmcore.data.schema import Schema
from mmcore.data.source import Selector
from mmcore.data.survey import in_block
from mmcore.data.vectors import as_codes, as_column, as_offset, as_target, as_weights
from mmcore.design import Stored

Block = tuple[Any, ...]
"""X, y, weights, offset, strata and labels, as they were given. X is None if it is left unread."""

Labelled = tuple[Data, Any]
"""Rows, with None or a label for each."""


class BlockRows(Data):
    """Rows whose strata keep the codes that they have among all the blocks."""

    def take(self, rows: Indices) -> Data:
        own = {name: getattr(self, name) for name in ("y", "weights", "offset", "strata")}
        taken = {name: values[rows] for name, values in own.items() if values is not None}
        return replace(self, X=self.X.take(rows), **taken)

    def __sizeof__(self) -> int:
        """Dask goes by this when it decides what to spill to disk."""
        entries = self.X.array.size * (2 if self.X.is_sparse else 1)
        return 8 * (entries + self.y.size + len(self.weights))


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns a block into checked rows that have weight, with strata coded as in `schema`.

    A block alone may lack a class, so its target is read together with a `witness`: a few values
    that show the range of the whole target.
    """

    loss: Loss
    witness: NDArray[Any]
    schema: Schema
    is_shuffled: bool = False

    select: Selector | None = None
    features: Indices | None = None
    """The only ones that are wanted, if not all are."""

    def __call__(self, number: int, block: Block) -> Data | None:
        return None if (found := self.labelled(number, block)) is None else found[0]

    def labelled(self, number: int, block: Block, *, thorough: bool = False) -> Labelled | None:
        """Return any rows, with their labels."""
        if (found := self.whole(number, block, thorough=thorough)) is None:
            return None
        (data, labels), n = found, len(block[1])
        rows = np.arange(n) if self.select is None else self.picked(self.select, number, *found)
        if len(rows := rows[data.weights[rows] > 0]) == 0:
            return None
        if self.features is not None and block[0] is not None:
            data = data.select(self.features)
        if len(rows) == n:
            return data, labels
        return data.take(rows), None if labels is None else labels[rows]

    def whole(self, number: int, block: Block, *, thorough: bool = False) -> Labelled | None:
        """Return every row, wanted or not. Only a `thorough` reading looks for NaN in X."""
        if (n := len(block[1])) == 0:
            return None
        try:
            data = self._checked(n, *block[:-1])
            if thorough:
                require_finite(data.X, self.schema.feature_names)
        except (TypeError, ValueError) as error:
            raise in_block(number, error) from None
        return data, None if block[-1] is None else np.asarray(block[-1])

    def picked(self, select: Selector, number: int, data: Data, labels: Any) -> Indices:
        """Return the rows that a selector picks, which are the same in whatever order they come."""
        if not self.is_shuffled or labels is not None:
            return select(number, data, labels)
        order = _own_order(data)
        return np.sort(order[select(number, data.take(order), None)])

    def _checked(self, n: int, X: Any, y: Any, weights: Any, offset: Any, strata: Any) -> Data:
        matrix, outputs = self._matrix(np.empty((n, 0)) if X is None else X), self.schema.outputs
        target = read_target(self.loss, self.witness, as_column(y, "y", n, several=True))
        schema = replace(self.schema, n_features=matrix.shape[1], strata_levels=None)
        rest = as_weights(weights, n), as_offset(offset, n, outputs), self._strata(strata, n)
        return BlockRows(schema, matrix, target, *rest)

    def _matrix(self, X: Any) -> Stored:
        coding = self.schema.coding
        return as_matrix(encode_compactly(X, coding) if coding and hasattr(X, "columns") else X)[0]

    def _strata(self, strata: Any, n: int) -> Indices | None:
        if strata is None:
            return None
        places = {level: place for place, level in enumerate(self.schema.strata_levels or ())}
        levels, codes = as_codes(strata, "strata", n)
        # A stratum is unknown only if its rows have no weight, and so are about to be dropped.
        return np.array([places.get(level, 0) for level in levels])[codes]


def read_target(loss: Loss, witness: NDArray[Any], y: NDArray[Any]) -> Vector:
    """Return some of y, coded as all of it would be."""
    return as_target(np.concatenate([y, witness]), loss)[0][: len(y)]


def find_bad_row(loss: Loss, witness: NDArray[Any], numbered: tuple[int, Block]) -> None:
    """Refuse a row of y that is itself to blame for a witness being refused."""
    number, (_, y, *_) = numbered
    try:
        if n := len(y):
            read_target(loss, witness, as_column(y, "y", n, several=True))
    except RowError as error:
        if error.row < n:
            raise in_block(number, error) from None


def _own_order(data: Data) -> Indices:
    """Return an order that only the rows' values decide, so that each pass deals the same folds."""
    marks = data.X.array @ np.cos(np.arange(data.X.shape[1]))
    given = (each for each in (data.strata, data.offset, data.weights, data.y) if each is not None)
    # Equal rows may get marks that differ in their last bit, so those are compared last.
    return np.lexsort(np.column_stack([marks, *given]).T)
