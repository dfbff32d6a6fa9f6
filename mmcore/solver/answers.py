"""The answers along a path, and their way back to the user's units."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Fidelity, Indices, Matrix, Vector
from mmcore.engine import Certificate, Result
from mmcore.kernels import scatter
from mmcore.model import Model


class Solution(NamedTuple):
    """The answers in the user's units, and in the user's order of lams."""

    lams: Vector
    coefs: Matrix
    intercepts: Vector
    objectives: Vector
    certificates: tuple[Certificate, ...]
    traces: tuple[Vector, ...]
    losses: Vector


class Batch(NamedTuple):
    """The answers at one lam or several in a row, on shared coordinates."""

    coordinates: Indices
    b: Matrix
    objectives: list[float]
    certificates: list[Certificate]
    traces: list[Vector]
    losses: list[float]

    def take(self, places: Sequence[int]) -> "Batch":
        """Return some of the answers, in their order."""
        if len(places) == len(self.b):
            return self
        lists: Any = ([own[place] for place in places] for own in self[2:])
        return Batch(self.coordinates, self.b[list(places)], *lists)


def batch_of(coordinates: Indices, result: Result, loss: Fidelity) -> Batch:
    assert result.objective is not None
    trace, value = result.trace.objective, loss.value(result.x)
    return Batch(
        coordinates, result.x[None], [result.objective], [result.certificate], [trace], [value]
    )


def _restore_ties(slopes: Matrix) -> None:
    """Make equal the sizes in each row that only the way back to the user's units has parted."""
    for row in slopes:
        used = row.nonzero()[0]
        order = used[np.abs(row[used]).argsort()]
        sizes = np.abs(row[order])
        is_new = np.diff(sizes, prepend=-np.inf) > 1e-15 * sizes
        row[order] = np.copysign(sizes[is_new][is_new.cumsum() - 1], row[order])


def assemble(model: Model, lams: Vector, order: Indices, batches: list[Batch]) -> Solution:
    """Convert to the user's units, and to the user's order of lams."""
    shape = len(lams), *model.data.schema.shape
    coefs, intercepts = np.zeros(shape), np.zeros(shape[:-1])
    first = 0
    for coordinates, b, *_ in batches:
        rows = order[first : first + len(b)]
        intercepts[rows], columns, slopes = model.coordinates.to_user(coordinates, b)
        if model.settings.is_coupled and not model.settings.standardize:
            _restore_ties(slopes)
        scatter(slopes, rows, columns, coefs.reshape(len(lams), -1))
        first += len(b)
    model.centre_outputs(intercepts, coefs, lams == 0)
    pick = itemgetter(*order.argsort().tolist(), 0)  # Given two or more, it returns a tuple.

    def in_order(field: str) -> tuple[Any, ...]:
        return pick([*chain.from_iterable(map(attrgetter(field), batches))])[:-1]

    return Solution(
        lams.copy(),
        coefs,
        intercepts,
        np.array(in_order("objectives")),
        in_order("certificates"),
        in_order("traces"),
        np.array(in_order("losses")),
    )
