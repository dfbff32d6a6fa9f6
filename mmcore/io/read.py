"""Reads a table, whatever it was saved as."""

import csv

import polars as pl

from mmcore.io.delimited import read_delimited
from mmcore.io.excel import read_excel
from mmcore.io.overrides import Overrides
from mmcore.io.parquet import read_parquet
from mmcore.io.raw import as_utf8, read_bytes
from mmcore.io.svmlight import SparseTable, looks_like_svmlight, read_svmlight
from mmcore.io.table import Table

FORMATS = ("text", "excel", "parquet", "svmlight")
_MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel"}


def read_table(path: str, said: Overrides) -> Table | SparseTable:
    """Read a file, or standard input for "-". Its content decides its format, not its name."""
    notes: list[str] = []
    try:
        data = read_bytes(path)
        kind = said.format or _MAGIC.get(data[:4])
        if kind == "parquet":
            return read_parquet(data, said, notes)
        if kind == "excel":
            return read_excel(data, said, notes)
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
