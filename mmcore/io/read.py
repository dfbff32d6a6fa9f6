"""Reads a table, whatever it was saved as."""

import csv
import io
import re
import zipfile
from dataclasses import replace

import polars as pl

from mmcore.io.delimited import read_delimited
from mmcore.io.limits import require_room
from mmcore.io.numbers import from_text
from mmcore.io.raw import as_utf8, read_bytes
from mmcore.io.svmlight import SparseTable, looks_like_svmlight, read_svmlight
from mmcore.io.table import Overrides, Table, tidy

FORMATS = ("text", "excel", "parquet", "svmlight")
_MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel"}


def read_table(path: str, said: Overrides) -> Table | SparseTable:
    """Read a file, or standard input for "-". Its content decides its format, not its name."""
    notes: list[str] = []
    try:
        data = read_bytes(path)
        kind = said.format or _MAGIC.get(data[:4])
        if kind == "parquet":
            return _read_parquet(data, said, notes)
        if kind == "excel":
            return _read_excel(data, said, notes)
        data = as_utf8(data, said.encoding, notes)
        if kind == "svmlight" or (kind is None and looks_like_svmlight(data)):
            return read_svmlight(data, notes + ["svmlight"] * (kind is None))
        return read_delimited(data, said, notes)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from error
    except (
        ValueError,
        csv.Error,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        name = "standard input" if path == "-" else path
        raise ValueError(f"cannot read {name}: {error}") from error


def _read_parquet(data: bytes, said: Overrides, notes: list[str]) -> Table:
    lazy = pl.scan_parquet(io.BytesIO(data))
    width = len(lazy.collect_schema())
    require_room(0, cells=width * lazy.select(pl.len()).collect().item(), columns=width)
    frame = lazy.collect()
    if not said.keep_index and (
        index := [c for c in frame.columns if c.startswith("__index_level_")]
    ):
        notes.append("skipped the unnamed index column")
        frame = frame.drop(index)
    frame.columns = list(map(tidy, frame.columns))
    frame = frame.with_columns(
        pl.selectors.float().fill_nan(None), pl.selectors.decimal().cast(float)
    )

    def place(row: int) -> str:
        return f"row {row + 1}"

    if frame.is_empty():
        raise ValueError("it has no rows")
    if not (text := frame.select(pl.selectors.string())).is_empty():
        frame = frame.with_columns(from_text(text, said, ",", place, notes))
    return Table(frame, place, notes)


def _read_excel(data: bytes, said: Overrides, notes: list[str]) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _require_small_workbook(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if said.sheet is not None and said.sheet not in book.sheet_names:
            raise ValueError(f"it has no sheet {said.sheet!r}; its sheets are {book.sheet_names}")
        names = book.sheet_names if said.sheet is None else [said.sheet]
        sheet = next((each for each in map(book.get_sheet_by_name, names) if each.height > 1), None)
        if sheet is None:
            raise ValueError("it has no sheet with a table")
        rows = sheet.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"it is not an Excel workbook, or is damaged ({error})") from None
    if len(names) > 1:
        notes.append(f"took the sheet {sheet.name!r} of {len(names)}")
    # As text, a sheet gets the same care over titles, gaps and typos as any other table.
    csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(
        [
            repr(cell).removesuffix(".0")
            if isinstance(cell, float)
            else re.sub(r"[\r\n]+", " ", str(cell))
            for cell in row
        ]
        for row in rows
    )
    return read_delimited(text.getvalue().encode(), replace(said, sep="\t"), notes, unit="row")


def _require_small_workbook(data: bytes) -> None:
    """Check its unpacked size, and the area that each sheet claims, all of which is allocated."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_room(2 * sum(member.file_size for member in archive.infolist()))
        for name in filter(re.compile(r"xl/worksheets/.*xml$").match, archive.namelist()):
            with archive.open(name) as member:
                area = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if area:
                width = sum((letter - 64) * 26**k for k, letter in enumerate(area[1][::-1]))
                require_room(0, cells=3 * width * int(area[2]))
