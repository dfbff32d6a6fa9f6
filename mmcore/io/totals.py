"""Finds the row of totals with which a spreadsheet often ends, and which is no observation.

Such a row is known by its numbers: they are the sums of those above. The evidence is weighed in
digits, as minus the log10 of the chance that a real row would match so well. A label lowers how
much is needed, but is never enough by itself, since a firm may be called Total.
"""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmcore.io.table import Table

_WORDS = re.compile(
    r"\b(totals?|totale|totaux|totaal|totalt|totais|totales|sum|sums|summe|summa|suma|soma|somme|"
    r"somma|som|gesamt\w*|insgesamt|razem|ogółem|toplam|celkem|spolu|összesen|yhteensä|i alt|"
    r"ukupno|skupaj|jumlah|tổng|итого|всего|сумма|разом|усього|σύνολο|المجموع|الإجمالي|مجموع|סה.כ|"
    r"mean|average|avg|moyenne|mittelwert|durchschnitt|promedio|media|média|gemiddelde|среднее)\b|"
    r"合計|合计|总计|總計|総計|합계|총계|平均|평균|कुल|รวม|∑|Σ$",
    re.IGNORECASE,
)
# The most rows of summaries, and the most columns that are looked at.
_ROWS, _COLUMNS = 3, 200
# The digits of evidence that are needed with no label, and with a cell that is out of place.
_SURE, _LIKELY = 4.0, 2.5


class _Verdict(NamedTuple):
    is_summary: bool
    label: str | None


def without_totals(first: Callable[[int | None], Table]) -> Table:
    """Return a table less any last rows of totals, given a way to read its first rows, or all.

    The rest is read again, since a label such as "Total" makes text of a column of numbers.
    """
    table = first(None)
    if table.parser.said.keep_totals:
        return table
    columns = _telling_columns(table.frame)
    tail = range(max(table.frame.height - 50, 3), table.frame.height)
    rows = [i for i in tail if any(column[i] is not None for column in columns)][-_ROWS:]
    while rows:
        verdicts = [_judge(columns, rows[0], row) for row in rows]
        if all(verdict.is_summary for verdict in verdicts):
            where, many = " and ".join(map(table.place, rows)), len(rows) > 1
            table = first(rows[0])
            table.notes.append(
                f"left out {where}, which hold{'s' * (not many)} totals (see --keep-totals)"
            )
            break
        if len(rows) == 1 and verdicts[0].label:
            table.notes.append(
                f"kept {table.place(rows[0])}, which is labelled {verdicts[0].label!r} but does "
                "not hold the totals"
            )
        del rows[0]
    return table


def _telling_columns(frame: pl.DataFrame) -> list[pl.Series]:
    """Return the first columns, where a label stands, and others from across a wide table."""
    spread = np.linspace(0, frame.width - 1, min(frame.width, _COLUMNS)).astype(int)
    return [frame.to_series(int(j)) for j in np.union1d(spread, range(min(frame.width, 5)))]


def _judge(columns: list[pl.Series], count: int, row: int) -> _Verdict:
    """Say whether a row sums up the first `count`."""
    sums, means, beyond, others = [], 0, 0, 0
    label, is_odd, is_intruder = None, False, False
    for column in columns:
        above, cell = column[:count], column[row]
        values = _numbers(above)
        if cell is None:
            is_odd |= not above.has_nulls()
        elif (value := _number(cell)) is None:
            if isinstance(cell, str) and not (above.cast(pl.String) == cell).any():
                label = cell if _WORDS.search(cell) else label
                is_intruder |= values is not None
                is_odd |= values is not None or 2 * above.n_unique() <= count
        elif values is not None and (value or values.sum()):
            if (digits := _evidence(values, value)) is not None:
                sums.append(digits)
            elif abs(value - float(values.mean())) <= _unit(value) / 2:  # type: ignore[arg-type]
                means += 1
            else:
                others += 1
                beyond += abs(value) > 2 * float(values.abs().max())  # type: ignore[arg-type]
    # Columns may be copies of each other in other units, so all but the best count for half.
    weight = (sum(sums) + max(sums, default=0.0)) / 2
    if label:
        is_backed = weight >= 1 or means + beyond > (others - beyond) or is_intruder
        return _Verdict(is_backed, label)
    needed = (_LIKELY if is_odd else _SURE) + min(others, 3)
    return _Verdict(len(sums) >= others / (1 + is_odd) and weight >= needed, None)


def _numbers(column: pl.Series) -> pl.Series | None:
    """Return the numbers of a column, if nearly all of its cells are numbers."""
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        values = column.cast(pl.Float64).drop_nulls()
    elif column.dtype in (pl.String, pl.Categorical):
        cells = column.cast(pl.String).drop_nulls()
        if len(cells) == 0 or _number(cells[len(cells) // 2]) is None:
            return None
        cells = cells.str.to_lowercase().replace({"true": "1", "false": "0"})
        values = cells.str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls()
        values = values if 10 * len(values) >= 9 * len(cells) else values[:0]
    else:
        return None
    return values if len(values) else None


def _number(cell: object) -> float | None:
    text = str(cell).lower().replace("true", "1").replace("false", "0").replace(",", ".")
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _evidence(column: pl.Series, value: float) -> float | None:
    """Return the digits of evidence that `value` is the sum of a column, or None if it is not."""
    total = float(column.sum())
    if abs(value - total) > 0.5 * (len(column) ** 0.5 + 1):
        return None
    values: NDArray[np.float64] = column.to_numpy()
    unit, largest = min(map(_unit, values[:: len(values) // 50 + 1])), np.abs(values).max()
    # The total may be rounded, or be that of numbers which were rounded afterwards.
    own = min(_unit(value), max(unit, 1e-3 * abs(value)))
    slack = own / 2 + (unit < 1) * unit * len(values) ** 0.5 / 2 + 1e-12 * np.abs(values).sum()
    if abs(value - total) > slack:
        return None
    if (count := np.count_nonzero(values)) < 3:
        return 0.0
    chance = max(own, 2 * abs(value - total)) / max(abs(total), values.std(), 1e-300)
    if abs(total) > largest:
        chance *= largest / abs(total) / (count + 1)
    return max(-math.log10(chance), 0.0)


def _unit(value: float) -> float:
    """Return the place of a number's last digit, which is at most 1."""
    digits, _, power = f"{value:.12e}".partition("e")
    return min(10.0 ** (int(power) - len(digits.partition(".")[2].rstrip("0"))), 1.0)
