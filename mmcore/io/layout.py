"""Finds the separator and the header of delimited text, from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from mmcore.io.cells import is_number
from mmcore.io.limits import LONGEST_LINE, require_room
from mmcore.io.overrides import Overrides
from mmcore.io.table import tidy

SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}
# The most of a table that is looked at: lines, and bytes unless that is too few lines.
_LINES, _BYTES = 200, 2**19


class Record(NamedTuple):
    line: int  # on which it starts, from 1
    end: int
    cells: list[str]


class Layout(NamedTuple):
    sep: str
    names: list[str]
    skip: int  # lines before the first row of data
    sample: list[list[str]]
    titles: int  # lines of text above the header


def records(data: bytes, sep: str, skip: int = 0) -> Iterator[Record]:
    """Yield the records of some text, slowly. Blank lines are records too."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    lines = islice(io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", "\n"), skip, None)
    reader = csv.reader(
        map(str.strip, lines) if sep == " " else lines, delimiter=sep, skipinitialspace=True
    )
    line = skip + 1
    for cells in reader:
        yield Record(line, skip + reader.line_num, cells)
        line = skip + reader.line_num + 1


def find_layout(data: bytes, said: Overrides) -> Layout:
    """Return the reading under which most cells are numbers in columns of one length."""
    head, start = _head(data), 0
    if hint := re.match(rb'"?sep=(.)"?\n', head):  # Excel's way to name it
        start = 1
    given = said.sep or (hint and hint[1].decode())
    if not given and _is_one_column_of_decimals(head, said.decimal):
        given = ";"
    require_room(
        0, columns=max(head.count(sep.encode()) for sep in ",;\t|") // (head.count(b"\n") + 1)
    )
    readings = {}
    for sep in (
        [given] if given else [each for each in SEPARATORS if each.encode() in head] or [","]
    ):
        rows = [row for row in records(head, sep, start) if any(map(str.strip, row.cells))]
        if not rows:
            raise ValueError("it is empty")
        readings[sep] = rows
    merits = {sep: _merit(rows) - 0.01 * (sep == " ") for sep, rows in readings.items()}
    sep, *others = sorted(merits, key=merits.__getitem__, reverse=True)
    if others and merits[others[0]] == merits[sep] > 0:
        raise ValueError(f"its separator could be {sep!r} or {others[0]!r}; pass --sep")
    if merits[sep] <= 0 and not given:  # There is but one column.
        sep = next(each for each in "\t|;," if each.encode() not in head or each == ",")
        readings[sep] = [row for row in records(head, sep, start) if any(map(str.strip, row.cells))]
    return find_header(sep, readings[sep], said.header)


def _head(data: bytes) -> bytes:
    end = 0
    for count in range(_LINES):
        if (end := data.find(b"\n", end) + 1) == 0:
            if len(data) > 4 * LONGEST_LINE and b"\n" not in data[-LONGEST_LINE:]:
                raise ValueError(f"it has a line past the limit of {LONGEST_LINE >> 20} MiB")
            return data
        if end > _BYTES and count >= 2 and data.rfind(b"\n", 0, end - 1) > _BYTES / 2:
            break
    return data[:end]


def _is_one_column_of_decimals(head: bytes, mark: str | None) -> bool:
    """Say whether lines such as 2,5 under a single name are numbers, not row names and values."""
    name, *lines = [line.strip() for line in head.splitlines() if line.strip()] or [b""]
    if mark == "." or b"," in name or b"," not in head:
        return False
    if not all(re.fullmatch(rb"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in lines):
        return False
    if not mark and all(line.startswith(b"%d," % k) for k, line in enumerate(lines, 1)):
        raise ValueError(
            "its commas could be separators or decimal marks; pass --decimal, or --sep and --header"
        )
    return True


def _width(rows: list[Record]) -> int:
    """Return the commonest number of cells; of equals, that of the later rows."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _merit(rows: list[Record]) -> float:
    width = _width(rows)
    even = [row.cells for row in rows if len(row.cells) == width]
    cells = [cell.strip() for row in even[-20:] for cell in row[:200]]
    has_header = any(
        # A lone cell is as likely to be a title, or a header that this separator fails to split.
        max(width - 1, 2) <= len(row.cells) <= width and not any(map(is_number, row.cells[:3]))
        for row in rows[:20]
    )
    return (width > 1) * (
        len(even) / len(rows) + sum(map(is_number, cells)) / len(cells) + has_header
    )


def find_header(sep: str, rows: list[Record], line: int | None) -> Layout:
    width = _width(rows)
    if line == 0:
        names = [f"x{j + 1}" for j in range(width)]
        return Layout(sep, names, rows[0].line - 1, [row.cells for row in rows], 0)
    filled = [len(row.cells) - row.cells.count("") for row in rows]

    def heads(k: int) -> bool:
        if line is not None:
            return rows[k].line == line
        is_remark = rows[k].cells[0].startswith("#") and len(rows[k].cells) != width
        return not is_remark and len(rows[k].cells) >= width - 1 and 2 * filled[k] > max(filled)

    if (k := next(filter(heads, range(len(rows))), None)) is None:
        raise ValueError(
            f"line {line} holds no header" if line else "it has no header; pass --header"
        )
    names = [tidy(cell) for cell in rows[k].cells]
    names[0] = names[0].removeprefix("# ")
    named = [name for name in names if name]
    is_count = named == [str(j) for j in range(len(named))]  # as pandas names an array's columns
    if line is None and all(map(is_number, named)) and not is_count:
        raise ValueError(
            f"line {rows[k].line} holds numbers where column names should be; pass --header 0 if "
            "there are no names, or --header LINE"
        )
    sample = [row.cells for row in rows[k + 1 :]]
    if sample and len(names) == width - 1:
        # Either each row ends in a separator, or it starts with R's row name.
        names = [*names, ""] if not any(row[-1].strip() for row in sample) else ["", *names]
    return Layout(sep, names, rows[k].end, sample, k)
