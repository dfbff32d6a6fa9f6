"""CSV and its kin. polars parses; this finds out what to tell it, and explains its failures."""

import csv
import io
import math
import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from mmcore.io.cells import MISSING
from mmcore.io.layout import SEPARATORS, Layout, find_layout, records
from mmcore.io.limits import require_room
from mmcore.io.numbers import LITERAL, Parser, decimal_mark
from mmcore.io.overrides import Overrides
from mmcore.io.table import NoRows, Table
from mmcore.io.totals import without_totals


def read_delimited(data: bytes, said: Overrides, notes: list[str], unit: str = "line") -> Table:
    """Read UTF-8 text whose lines end in line feeds."""
    layout = find_layout(data, said)
    if said.sep is None and layout.sep != "," and len(layout.names) > 1:
        notes.append(f"{SEPARATORS.get(layout.sep, layout.sep)}-separated")
    keys, data = column_keys(layout, notes, unit), _with_quotes_marked(data, layout)

    def line_of(row: int) -> int:
        return next(islice(records(data, layout.sep, layout.skip), row, None)).line

    def first(rows: int | None) -> Table:
        text = data if rows is None else data[: _length_of(data, line_of(rows) - 1)]
        parser = Parser(said, layout.sep, lambda row: f"{unit} {line_of(row)}", [*notes])
        frame = _read_plain(text, layout, keys, parser)
        if frame is None:
            frame = parser.columns(_read_text(text, layout, keys, unit))
        if re.search(rb"(?<![\d.])0\d", text[: 2**19]):
            kinds = zip(layout.names, frame.dtypes, strict=True)
            numeric = [name * kind.is_numeric() for name, kind in kinds]
            parser.note_codes(numeric, [row for row in layout.sample if len(row) == len(keys)])
        return Table(frame, parser)

    return trim(without_totals(first), said.keep_index)


def column_keys(layout: Layout, notes: list[str], unit: str) -> list[str]:
    """Return a distinct key for each column, which is its name if it has one."""
    require_room(0, columns=len(layout.names))
    if layout.titles:
        notes.append(f"skipped {layout.titles} {unit}{'s' * (layout.titles > 1)} above the header")
    if not layout.sample:
        raise NoRows("it has a header but no rows")
    keys = [name or f"\0{j}" for j, name in enumerate(layout.names)]
    if len(set(keys)) < len(keys):
        name = Counter(keys).most_common(1)[0][0]
        raise ValueError(f"it has more than one column named {name!r}; rename one")
    return keys


def _length_of(data: bytes, lines: int) -> int:
    return sum(map(len, islice(io.BytesIO(data), lines)))


def _with_quotes_marked(data: bytes, layout: Layout) -> bytes:
    """Mark each quoted "NA" or the like, since parsers do not tell it from a bare one."""
    if b'"' not in data:
        return data
    start, edge = _length_of(data, layout.skip), re.escape(layout.sep) + r"\n "
    gaps = "|".join(map(re.escape, filter(None, MISSING)))
    quoted = re.compile(rf'"(?<![^{edge}]")(?=(?:{gaps})"(?![^{edge}]))'.encode(), re.IGNORECASE)
    if not quoted.search(data, start):
        return data
    return data[:start] + quoted.sub(f'"{LITERAL}'.encode(), data[start:])


def _parse(
    data: bytes, layout: Layout, schema: dict[str, type[pl.DataType]], comma: bool
) -> pl.DataFrame:
    return pl.read_csv(
        data,
        has_header=False,
        separator=layout.sep,
        skip_lines=layout.skip,
        schema=schema,
        decimal_comma=comma,
    )


def _read_plain(
    data: bytes, layout: Layout, keys: list[str], parser: Parser
) -> pl.DataFrame | None:
    """Parse numbers directly, which is far quicker, if the file is tidy enough for that."""
    if layout.sep == " " or any(len(row) != len(keys) for row in layout.sample):
        return None
    said, cells = parser.said, pl.Series([cell for row in layout.sample for cell in row])
    is_label = np.array([said.levels_of(key) is not None for key in keys])
    cells = cells.set(pl.Series(np.tile(is_label, len(layout.sample))), "")
    mark = said.decimal or ("." if layout.sep == "," else decimal_mark(cells[:20_000], None))
    body = _length_of(data, layout.skip)
    if mark is None or (mark == "," and (layout.sep == "," or data.find(b".", body) >= 0)):
        return None
    numbers = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    is_number: Any = numbers.is_not_null().to_numpy().reshape(-1, len(keys)).all(axis=0)
    is_text = (~is_number).tolist()
    schema: dict[str, type[pl.DataType]] = {
        key: pl.String if text else pl.Float64 for key, text in zip(keys, is_text, strict=True)
    }
    try:
        frame = _parse(data, layout, schema, mark == ",")
    except pl.exceptions.PolarsError:
        return None
    text = [key for key, flag in zip(keys, is_text, strict=True) if flag]
    totals = (series.sum() for series in frame.get_columns() if series.dtype == pl.Float64)
    if not math.isfinite(sum(totals)):  # NaN and inf need a closer look.
        return None
    known = replace(parser, notes=[], mark=mark or None)
    if text:
        is_doubtful = mark == "." and not said.decimal
        if is_doubtful and any(frame[key].str.contains(r"\d,\d").any() for key in text):
            return None
        try:
            frame = frame.with_columns(known.columns(frame[text]))
        except ValueError:
            return None
    parser.mark = known.mark
    parser.notes += ["decimal comma"] * (mark == "," and not said.decimal) + known.notes
    return frame


def _read_text(data: bytes, layout: Layout, keys: list[str], unit: str) -> pl.DataFrame:
    schema: dict[str, type[pl.DataType]] = dict.fromkeys(keys, pl.String)
    require_room(0, cells=4 * len(keys) * data.count(b"\n"))
    if layout.sep != " " and (layout.sep + ' "').encode() not in data:
        try:
            return _parse(data, layout, schema, False)
        except pl.exceptions.PolarsError:
            pass
    # Aligned columns, spaces before quotes and ragged rows are evened out a record at a time.
    writer = csv.writer(tidied := io.StringIO(), lineterminator="\n", quoting=csv.QUOTE_ALL)
    for line, end, cells in records(data, layout.sep, layout.skip):
        is_short = len(cells) < len(keys) and (layout.sep == " " or end > line) and any(cells)
        if is_short or any(map(str.strip, cells[len(keys) :])):
            raise ValueError(
                f"{unit} {line} has {len(cells)} cells but the header has {len(keys)}; check its "
                "quotes and separators, or pass --sep or --header"
            )
        writer.writerow((cells + [""] * len(keys))[: len(keys)])
    return _parse(tidied.getvalue().encode(), layout._replace(sep=",", skip=0), schema, False)


def trim(table: Table, keep_index: bool) -> Table:
    """Leave out empty rows, empty columns and an unnamed index."""
    columns, notes = table.frame.get_columns(), table.notes
    if all(series.has_nulls() for series in columns):
        empty = np.logical_and.reduce([series.is_null().to_numpy() for series in columns])
        if empty.any():
            notes.append(f"skipped {empty.sum()} empty row{'s' * int(empty.sum() > 1)}")
            table = table.where(~empty)
            columns = table.frame.get_columns()
    kept = [series for series in columns if series.null_count() < len(series)]
    if not kept:
        raise ValueError("it has a header but no values")
    if blank := [series.name for series in columns if series.null_count() == len(series)]:
        named = "".join(f" {name!r}" for name in blank[:10] if name[0] != "\0")
        notes.append(f"skipped {len(blank)} empty column{'s' * (len(blank) > 1)}{named}")
    count = len(kept)
    if _is_unnamed(kept[0].name) and keep_index:
        kept[0], count = kept[0].alias("index"), 0
    elif _is_unnamed(kept[0].name) and kept[0].n_unique() > len(kept[0]) / 10:
        notes.append("skipped the unnamed index column")
        del kept[0]
    if nameless := [series.name for series in kept if series.name[0] == "\0"]:
        raise ValueError(
            f"column {int(nameless[0][1:]) + 1} has values but no name; name or remove it"
        )
    return table if len(kept) == count == len(columns) else replace(table, frame=pl.DataFrame(kept))


def _is_unnamed(name: str) -> bool:
    return name[0] == "\0" or name == "Unnamed: 0"
