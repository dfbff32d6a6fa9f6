"""Keeps rows paired through Dask's shuffles, which `merge`, `sort_values` and `set_index` make.

A shuffle leaves the rows of a partition in the order of their arrival. Two columns of one frame
that are computed apart are shuffled apart, and so come out in different orders.
"""

import operator
from collections.abc import Mapping
from typing import Any

import dask


def shuffles_in(collection: Any) -> set[Any]:
    """Return the keys of the barriers at which a collection's shuffles wait."""
    graph = collection.__dask_graph__() if dask.is_dask_collection(collection) else ()
    return {
        key
        for key in graph
        if str(key[0] if isinstance(key, tuple) else key).startswith(
            ("barrier-", "shuffle-barrier")
        )
    }


def shuffled_together(X: Any, others: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return, from one graph, the blocks of a shuffled frame and of the columns that go with it."""
    if not _is_frame(X) or not (count := len(shuffles_in(X))):
        return {}
    frames = {"X": X}
    for name, values in others.items():
        is_alike = _is_frame(values) and values.npartitions == X.npartitions
        if is_alike and len(shuffles_in(values)) == len(shuffles_in(_bundle(X, values))) == count:
            frames[name] = values
    whole = _bundle(*frames.values())
    # Simplifying spares the columns that are not used, but must not part the shuffles.
    if len(shuffles_in(simpler := whole.simplify())) == count:
        whole = simpler
    blocks, pick = whole.to_delayed(optimize_graph=False), dask.delayed(operator.getitem)
    return {name: [pick(block, place) for block in blocks] for place, name in enumerate(frames)}


def _is_frame(values: Any) -> bool:
    return dask.is_dask_collection(values) and hasattr(values, "map_partitions")


def _bundle(first: Any, *rest: Any) -> Any:
    """Return a collection whose partitions are tuples of those of some frames."""
    options = {"enforce_metadata": False, "align_dataframes": False, "transform_divisions": False}
    return first.map_partitions(_as_tuple, *rest, meta=first._meta, **options)


def _as_tuple(*partitions: Any) -> tuple[Any, ...]:
    return partitions
