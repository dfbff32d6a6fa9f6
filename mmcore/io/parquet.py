"""Parquet, whose types are trusted."""

import io
import json
from dataclasses import replace

import polars as pl

from mmcore.io.limits import require_room
from mmcore.io.numbers import Parser
from mmcore.io.overrides import Overrides
from mmcore.io.table import Table, tidy
from mmcore.io.totals import without_totals
from mmcore.io.typed import from_stored_text


def read_parquet(data: bytes, said: Overrides, notes: list[str]) -> Table:
    lazy = pl.scan_parquet(io.BytesIO(data))
    width = len(lazy.collect_schema())
    require_room(0, cells=width * lazy.select(pl.len()).collect().item(), columns=width)
    frame = lazy.collect()
    if frame.is_empty():
        raise ValueError("it has no rows")
    frame.columns = list(map(tidy, frame.columns))
    frame = frame.with_columns(
        pl.selectors.float().fill_nan(None), pl.selectors.decimal().cast(float)
    )

    def first(rows: int | None) -> Table:
        parser, some = Parser(said, ",", lambda row: f"row {row + 1}", [*notes]), frame[:rows]
        text = some.select(pl.selectors.string()).get_columns()
        return Table(some.with_columns(from_stored_text(each, parser) for each in text), parser)

    table = without_totals(first)
    if said.keep_index:
        return table
    if unnamed := [name for name in frame.columns if name.startswith("__index_level_")]:
        table.notes.append("skipped the unnamed index column")
    index = [name for name in _pandas_index(data) if name not in unnamed]
    return replace(table, frame=table.frame.drop(unnamed), index=index)


def _pandas_index(data: bytes) -> list[str]:
    try:
        columns = json.loads(pl.read_parquet_metadata(io.BytesIO(data))["pandas"])["index_columns"]
        return [tidy(name) for name in columns if isinstance(name, str)]
    except (LookupError, TypeError, ValueError):
        return []
