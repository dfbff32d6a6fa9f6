"""Columns that are changed on their way from a file: exposures, and text with a chosen base."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from mmcore.data import match_labels
from mmcore.io import Table, resolve


def log_exposure(table: Table, name: str) -> pl.Series:
    """Return the offset that a column of exposures stands for."""
    values = table.numbers(name).cast(float)
    if not (is_sound := (values > 0).to_numpy()).all():
        row = int(is_sound.argmin())
        raise ValueError(
            f"the exposure {name!r} must be above 0, but {table.place(row)} has {values[row]:g}; "
            "drop such rows"
        )
    return values.log().alias(f"log({name})")


def lazy_log_exposure(frame: Any, name: str) -> Any:
    """`log_exposure` for a Dask frame."""
    if frame[name].dtype.kind not in "iuf" or not frame[name].min().compute() > 0:
        raise ValueError(f"the exposure {name!r} must be a number above 0 in every row")
    return frame[name].map_partitions(np.log, meta=(name, float)).rename(f"log({name})")


def read_bases(specs: Sequence[str] | None) -> dict[str, str]:
    """Return the level that each --base names, by its column's name as that was typed."""
    bases = {}
    for spec in specs or []:
        name, _, level = spec.partition("=")
        if not (name and level):
            raise ValueError(f"write a base level as --base NAME=LEVEL; got {spec!r}")
        if name in bases:
            raise ValueError(f"--base is given twice for {name!r}")
        bases[name] = level
    return bases


def with_bases(X: pl.DataFrame, bases: dict[str, str], notes: list[str]) -> pl.DataFrame:
    """Return the features with these levels first, and so with no dummy."""
    for name, base in bases.items():
        try:
            column = X[resolve(name, X.columns, notes)]
        except ValueError as error:
            raise ValueError(f"among the features, {error}") from None
        levels = column.unique().sort() if isinstance(column.dtype, pl.Enum) else None
        cells = column.cast(pl.String)
        order = sorted(set(cells)) if levels is None else levels.to_list()
        X = X.with_columns(cells.cast(pl.Enum(with_base_first(order, base, name))))
    return X


def with_base_first(levels: list[str], base: str, column: str) -> list[str]:
    if (place := int(match_labels([base], levels)[0])) < 0:
        shown = ", ".join(map(repr, levels[:10])) + ", ..." * (len(levels) > 10)
        raise ValueError(f"--base {base} is not in the column {column!r}, which has {shown}")
    return [levels[place], *levels[:place], *levels[place + 1 :]]
