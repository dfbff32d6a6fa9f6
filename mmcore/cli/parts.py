"""A table that is stored in parts, as a Dask frame."""

import glob
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from mmcore.cli.recoding import with_base_first
from mmcore.io import NoRows, Overrides, Table, holds_numbers, read_table


def is_parts(path: str) -> bool:
    return Path(path).is_dir() or (not Path(path).exists() and any(c in path for c in "*?["))


def list_parts(path: str) -> list[str]:
    """Return the files of a pattern, or the Parquet or else CSV files of a folder, in order.

    Part 10 comes after part 9.
    """
    patterns = [path]
    if Path(path).is_dir():
        patterns = [str(Path(glob.escape(path), name)) for name in ("*.parquet", "*.csv")]
    if not (paths := next(filter(None, map(glob.glob, patterns)), None)):
        raise ValueError(f"no file matches {' or '.join(patterns)}")
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda m: m[0].zfill(20), path))


class Parts:
    """Parquet parts, which Dask reads; or any others, each read as it would be by itself."""

    def __init__(self, pattern: str, said: Overrides) -> None:
        try:
            import dask.dataframe as dd
        except ImportError as error:
            raise ImportError("fitting parts needs Dask; install the extra 'dask'") from error
        self._paths, self._said = [str(Path(each).resolve()) for each in list_parts(pattern)], said
        others = [path for path in self._paths if not _is_parquet(path)]
        if 0 < len(others) < len(self._paths):
            raise ValueError(f"{others[0]} is not Parquet, as the other parts of the table are")
        self.notes: list[str] = []
        self._first: Table | None = None
        if not others:
            self._frame = dd.read_parquet(self._paths)
            self.columns = list(self._frame.columns)
        elif first := next(filter(None, (_read(path, said) for path in others)), None):
            self._first, self.columns, self.notes = first, first.frame.columns, first.notes
        else:
            raise ValueError(f"no part of {pattern} has a row")

    def frame(self, columns: Sequence[str], *, allows_gaps: bool) -> Any:
        """Return some columns. The first part with rows says which of them hold text."""
        import dask.dataframe as dd

        if (first := self._first) is None:
            return self._frame[list(columns)]
        is_text = {name: not holds_numbers(first.frame[name]) for name in columns}
        labels = {name: () for name in columns if is_text[name]} | dict(self._said.labels)
        said = replace(self._said, labels=labels, decimal=self._said.decimal or first.parser.mark)
        read = partial(_as_pandas, said, is_text, allows_gaps)
        return dd.from_map(read, self._paths, meta=_empty(is_text), enforce_metadata=False)

    def with_levels(self, X: Any, declared: Collection[str], bases: Mapping[str, str]) -> Any:
        """Return features whose categories are in the order that they have in a single file."""
        import dask
        import pandas as pd

        names = [name for name in X.columns if name in declared or X[name].dtype == "category"]
        texts = [X[name].map_partitions(_as_text, meta=(name, "string")) for name in names]
        stored = pl.read_parquet_schema(self._paths[0]) if self._first is None else {}
        found = dask.compute(*(each.dropna().unique() for each in texts))
        for name, text, levels in zip(names, texts, map(sorted, found), strict=True):
            if isinstance(kind := stored.get(name), pl.Enum):
                order = {level: place for place, level in enumerate(kind.categories)}
                levels.sort(key=lambda level: order.get(level, len(order)))
            if name in bases:
                levels = with_base_first(levels, bases[name], name)
            X = X.assign(**{name: text.astype(pd.CategoricalDtype(levels))})
        return X


def _is_parquet(path: str) -> bool:
    try:
        with open(path, "rb") as part:
            return part.read(4) == b"PAR1"
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from error


def _read(path: str, said: Overrides) -> Table | None:
    """Return a part, or None if it is only a header."""
    try:
        table = read_table(path, said)
    except ValueError as error:
        if isinstance(error.__cause__, NoRows):
            return None
        raise
    if not isinstance(table, Table):
        raise ValueError(f"{path} is an svmlight file, which cannot be a part of a table")
    return table


def _empty(is_text: Mapping[str, bool]) -> Any:
    import pandas as pd

    kinds = {name: "string" if text else float for name, text in is_text.items()}
    return pd.DataFrame(columns=list(kinds)).astype(kinds)


def _as_pandas(said: Overrides, is_text: Mapping[str, bool], allows_gaps: bool, path: str) -> Any:
    if (table := _read(path, said)) is None:
        return _empty(is_text)
    try:
        if absent := [name for name in is_text if name not in table.frame.columns]:
            raise ValueError(f"the column {absent[0]!r} is missing or empty")
        table = table if allows_gaps else table.complete(list(is_text), False)
        frame = pl.DataFrame(
            table.frame[name].cast(pl.String) if text else table.numbers(name).cast(float)
            for name, text in is_text.items()
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return frame.to_pandas().astype({name: "string" for name in is_text if is_text[name]})


def _as_text(series: Any) -> Any:
    """Spell a column's values as polars does."""
    cells = pl.from_pandas(series).cast(pl.String).to_pandas().astype("string")
    return cells.set_axis(series.index)
