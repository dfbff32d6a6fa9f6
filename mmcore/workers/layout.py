"""Lines up Dask arrays and frames, so that each block holds the same rows of every one."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from mmcore.contracts import warn
from mmcore.workers.shuffles import shuffled_together, shuffles_in

Sizes = tuple[int, ...]


class Aligned(NamedTuple):
    parts: list[list[Any]]
    """The blocks of X, and then those of each other argument."""

    is_shuffled: bool
    """Whether the rows within a block may come in another order each time that it is made."""


def blocks_of(collection: Any) -> list[Any]:
    """Return a collection's blocks of whole rows, as delayed objects."""
    if not isinstance(collection, da.Array):
        # Fully optimised, a frame merges its partitions, and differently for each set of columns.
        return list(collection.simplify().to_delayed(optimize_graph=False))
    if collection.ndim > 1 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return list(collection.to_delayed(optimize_graph=not shuffles_in(collection)).ravel())


def align(X: Any, others: Mapping[str, Any]) -> Aligned:
    """Return the blocks of X and of each other argument, cut again where they differ from X's."""
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but it has {X.ndim} dimensions")
    given = {name: values for name, values in others.items() if values is not None}
    found = shuffled_together(X, given) or {"X": blocks_of(X)}
    count, shuffles, sizes = len(found["X"]), shuffles_in(found["X"][0]), None
    for name, values in given.items():
        if name not in found and np.isscalar(values):
            found[name] = [values] * count
        elif name not in found:
            sizes = sizes or _sizes(X)
            found[name] = _recut(values, name, sizes)
            if shuffles_in(found[name][0]) != shuffles:
                warn(
                    f"X and {name} did not go through one shuffle together, and a shuffle leaves "
                    "rows in no fixed order, so they may be mispaired; take both as columns of one "
                    "Dask frame, not as arrays, or call .persist() on that frame first"
                )
    return Aligned([found.get(name, [None] * count) for name in ("X", *others)], bool(shuffles))


def map_rows(function: Callable[[Any, Any], Any], X: Any, offset: Any, sample: Any) -> Any:
    """Return the Dask array of `function(rows of X, their offset)`, given a sample of it."""
    pairs = zip(*align(X, {"offset": offset}).parts, strict=True)
    results = [dask.delayed(function, traverse=False)(*pair) for pair in pairs]
    sizes = X.chunks[0] if isinstance(X, da.Array) else [np.nan] * len(results)
    arrays = [
        da.from_delayed(result, (n, *sample.shape[1:]), sample.dtype)
        for result, n in zip(results, sizes, strict=True)
    ]
    return da.concatenate(arrays, allow_unknown_chunksizes=True)


def _sizes(collection: Any) -> Sizes:
    if isinstance(collection, da.Array) and not np.isnan(collection.chunks[0]).any():
        return tuple(collection.chunks[0])
    if hasattr(collection, "dtypes") and collection.ndim == 2:  # A file need yield only one column.
        collection = collection[collection.columns[0]]
    return dask.compute(*(dask.delayed(np.shape)(block)[0] for block in blocks_of(collection)))


def _recut(values: Any, name: str, sizes: Sizes) -> list[Any]:
    if dask.is_dask_collection(values):
        blocks, own = blocks_of(values), _sizes(values)
    else:
        values = np.asarray(values)
        own = values.shape[:1]
    if sum(own) != sum(sizes):
        raise ValueError(f"{name} has {sum(own)} rows but X has {sum(sizes)}; they must match")
    edges, own_edges = np.cumsum([0, *sizes]), np.cumsum([0, *own])
    if not dask.is_dask_collection(values):
        return [dask.delayed(part, traverse=False) for part in np.split(values, edges[1:-1])]
    if own == sizes:
        return blocks
    parts = []
    for start, stop in pairwise(edges.tolist()):
        first = min(int(np.searchsorted(own_edges, start, "right")) - 1, len(blocks) - 1)
        last = max(int(np.searchsorted(own_edges, stop)), first + 1)
        skip = start - int(own_edges[first])
        parts.append(dask.delayed(_cut)(blocks[first:last], skip, skip + stop - start))
    return parts


def _cut(blocks: list[Any], start: int, stop: int) -> Any:
    return np.concatenate([np.asarray(block) for block in blocks])[start:stop]
