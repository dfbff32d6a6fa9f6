"""Sparse rows, written as "label index:value index:value ...\"."""

import re
from dataclasses import dataclass
from typing import Any

import polars as pl

from mmcore.io.limits import require_room

_ROW = re.compile(
    rb"\s*(#.*\n\s*)*([-+.\deE]+\s*\n\s*)*[-+.\deE]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\d]"
)


@dataclass(frozen=True)
class SparseTable:
    """Column j of `X` is the file's index j, and is called xj. `first` is 0 or 1."""

    X: Any
    y: Any
    first: int
    notes: list[str]


def looks_like_svmlight(data: bytes) -> bool:
    return bool(_ROW.match(data[:4096]))


def read_svmlight(data: bytes, notes: list[str]) -> SparseTable:
    from scipy import sparse

    require_room(0, cells=4 * data.count(b":"))
    words = pl.col("text").str.replace("#.*", "").str.extract_all(r"\S+")
    lines = (
        pl.DataFrame({"text": data.decode().split("\n")})
        .with_row_index("line", offset=1)
        .with_columns(words)
        .filter(pl.col("text").list.len() > 0)
        .with_row_index("row")
    )
    if lines.is_empty():
        raise ValueError("it is empty")
    labels = lines.with_columns(pl.col("text").list.first())
    y = _parse(labels, labels["text"], pl.Float64, "a label")
    entries = lines.with_columns(pl.col("text").list.slice(1)).explode("text").drop_nulls()
    entries = entries.filter(~pl.col("text").str.starts_with("qid:"))
    halves = entries["text"].str.splitn(":", 2).struct
    columns = _parse(entries, halves[0], pl.UInt64, "index:value")
    values = _parse(entries, halves[1], pl.Float64, "index:value")
    require_room(0, columns=(width := int(columns.max(initial=0)) + 1) - 1)
    X = sparse.csc_array(
        (values, (entries["row"].to_numpy(), columns.astype(int))), (len(y), width)
    )
    if X.nnz < len(values):
        twice = entries.filter(entries.select("row", index=columns).is_duplicated())
        raise ValueError(
            f"line {twice['line'][0]} gives one index twice, as in {twice['text'][0]!r}"
        )
    return SparseTable(X, y, int(columns.min(initial=1) > 0), notes)


def _parse(source: pl.DataFrame, cells: pl.Series, kind: type[pl.DataType], what: str) -> Any:
    parsed = cells.cast(kind, strict=False)
    if not (good := parsed.is_finite().fill_null(False)).all():
        bad = source.filter(~good)
        raise ValueError(f"line {bad['line'][0]} has {bad['text'][0]!r} where {what} should be")
    return parsed.to_numpy()
