"""Lines up Dask arrays and frames, so that each block holds the same rows of every one."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

Sizes = tuple[int, ...]


def blocks_of(collection: Any) -> list[Any]:
    """Return a collection's blocks of whole rows, as delayed objects."""
    if not isinstance(collection, da.Array):
        # Fully optimised, a frame merges its partitions, and differently for each set of columns.
        return list(collection.simplify().to_delayed(optimize_graph=False))
    if collection.ndim > 1 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return list(collection.to_delayed().ravel())


def align(X: Any, others: Mapping[str, Any]) -> list[list[Any]]:
    """Return the blocks of X and of each other argument, cut again where they differ from X's."""
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but it has {X.ndim} dimensions")
    parts, sizes = [blocks_of(X)], None
    for name, values in others.items():
        if values is None:
            parts.append([None] * len(parts[0]))
        else:
            sizes = sizes or _sizes(X)
            parts.append(_recut(values, name, sizes))
    return parts


def map_rows(function: Callable[[Any, Any], Any], X: Any, offset: Any, dtype: Any) -> Any:
    """Return the Dask vector of `function(rows of X, their offset)`."""
    pairs = zip(*align(X, {"offset": offset}), strict=True)
    results = [dask.delayed(function, traverse=False)(*pair) for pair in pairs]
    sizes = X.chunks[0] if isinstance(X, da.Array) else [np.nan] * len(results)
    vectors = [da.from_delayed(r, (n,), dtype) for r, n in zip(results, sizes, strict=True)]
    return da.concatenate(vectors, allow_unknown_chunksizes=True)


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
