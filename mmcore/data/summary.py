"""What one pass finds out about the rows of Dask blocks, and the few that it brings home."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from mmcore.contracts import Vector
from mmcore.data.blocks import Block, Reader
from mmcore.data.rows import Data
from mmcore.data.survey import witness_of
from mmcore.design import Moments, store

SAMPLE_ENTRIES = 2**21
"""The most numbers in the rows that come to the client, to which each block gives equally."""

# What a row takes beside its entries of X: y, its weight, and the vectors that a fit works on.
_ROW_OVERHEAD = 8
# The most distinct targets that are tallied.
_MOST_TARGETS = 1024


class Summary(NamedTuple):
    n: int
    total: float
    moments: Moments
    features: set[str]
    witness: Vector

    sample: tuple[Data, ...]
    """Random rows of each block, which between them have all of its weight."""

    counts: tuple[Vector, ...]
    """How many rows each of those stands for."""

    targets: Data | None
    """If they are few, the distinct rows of y and the offset, with the weight of each and no X."""

    def merge(self, other: Self) -> Self:
        """Pool by Chan's formula, which stays accurate when a mean dwarfs the spread."""
        total, a, b = self.total + other.total, self.moments, other.moments
        share, gap = other.total / total, b.mean - a.mean
        variance = a.variance + share * (b.variance - a.variance) + share * (1 - share) * gap**2
        return type(self)(
            self.n + other.n,
            total,
            Moments(a.mean + share * gap, variance, a.varies | b.varies | (gap != 0)),
            self.features | other.features,
            witness_of(np.concatenate([self.witness, other.witness])),
            self.sample + other.sample,
            self.counts + other.counts,
            self.targets and other.targets and _tally(stacked([self.targets, other.targets])),
        )


def summarise(read: Reader, entries: float, numbered: tuple[int, Block]) -> Summary | None:
    """Check a block thoroughly and sum it up, with a sample of about so many entries."""
    number, block = numbered
    if (rows := read.labelled(number, block, thorough=True)) is None:
        return None
    data = rows[0]
    features = data.features | ({"weights"} if block[2] is not None else set())
    sample = _sample(data, entries, np.random.default_rng(number))
    counts = np.full(len(sample.y), len(data.y) / len(sample.y))
    found = (
        data.total,
        data.moments(),
        features,
        witness_of(data.y),
        (sample,),
        (counts,),
        _tally(data),
    )
    return Summary(len(data.y), *found)


def stacked(parts: Sequence[Data]) -> Data:
    """Return the rows of several parts, one after another."""
    arrays = [part.X.array for part in parts]
    if any(part.X.is_sparse for part in parts):
        from scipy import sparse

        X = sparse.vstack([sparse.csr_array(array) for array in arrays])
    else:
        X = np.concatenate(arrays)
    own: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("y", "weights", "offset", "strata")
        if getattr(parts[0], name) is not None
    }
    return replace(parts[0], X=store(X), **own)


def without_columns(data: Data) -> Data:
    return replace(data, X=store(np.empty((len(data.y), 0))))


def _sample(data: Data, entries: float, rng: np.random.Generator) -> Data:
    n = len(data.y)
    count = max(1, int(entries / (data.X.array.size / n + _ROW_OVERHEAD)))
    if count >= n:
        return data
    sample = data.take(np.sort(rng.choice(n, count, replace=False)))
    return replace(sample, weights=sample.weights * (data.total / sample.total))


def _tally(data: Data) -> Data | None:
    table = np.column_stack(
        [each for each in (data.y, data.offset, data.strata) if each is not None]
    )
    # Column by column, which is far quicker than sorting whole rows.
    codes = np.zeros(len(table), np.int64)
    for column in table.T:
        values, own = np.unique(column, return_inverse=True)
        _, firsts, codes = np.unique(codes * len(values) + own, True, True)
        if len(firsts) > _MOST_TARGETS:
            return None
    weights = np.bincount(codes, data.weights).astype(float)
    return replace(without_columns(data).take(firsts), weights=weights)
