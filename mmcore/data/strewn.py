"""Units whose rows may be in any block. A shuffle joins their sums, away from the client."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Matrix, Vector
from mmcore.data.units import OverUnits, RowScores, Units, summed_by
from mmcore.workers import Question, Rounds, numbered, regroup

Labelled = Callable[[int, Any], tuple[Any, Vector, NDArray[Any]] | None]
"""Gives any rows of a block as the loss sees them, with the weight and the unit of each."""

_Sums = tuple[NDArray[Any], Matrix]


class Strewn(Units):
    def __init__(self, blocks: Sequence[Any], labelled: Labelled, count: int) -> None:
        self._blocks, self._labelled, self.count = blocks, labelled, count

    def total(self, scores: RowScores, statistic: OverUnits) -> Vector:
        return over_units(self._blocks, self._labelled, scores, statistic)


def over_units(
    blocks: Sequence[Any], labelled: Labelled, scores: RowScores, statistic: OverUnits
) -> Vector:
    """Return `Units.total`, in one pass."""
    deal = partial(_deal, labelled, scores, len(blocks))
    replies = regroup(blocks, deal, partial(_gather, statistic), len(blocks))
    return Rounds(replies).ask(Question(numbered, lambda reply: reply[1], np.add))


def by_place(places: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
    """Yield each place that some rows have, and those rows."""
    order = np.argsort(places, kind="stable")
    distinct, starts = np.unique(places[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def _deal(
    labelled: Labelled, scores: RowScores, count: int, number: int, block: Any
) -> Iterator[tuple[int, _Sums]]:
    from pandas.util import hash_array

    if (found := labelled(number, block)) is not None:
        rows, weights, labels = found
        with np.errstate(all="ignore"):
            labels, sums = _summed(labels, np.column_stack([weights, scores(rows)]))
        # A number must go to one place, whichever type a block has given it.
        keys = labels + 0.0 if labels.dtype.kind in "biuf" else labels.astype(str).astype(object)
        for place, some in by_place(hash_array(keys) % count):
            yield place, (labels[some], sums[some])


def _gather(statistic: OverUnits, number: int, pieces: list[_Sums]) -> Vector:
    sums = _summed(*map(np.concatenate, zip(*pieces, strict=True)))[1]
    return statistic(sums[:, 0], sums[:, 1:])


def _summed(labels: NDArray[Any], values: Matrix) -> _Sums:
    distinct, codes = np.unique(labels, return_inverse=True)
    return distinct, summed_by(codes, values)
