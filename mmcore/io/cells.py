"""What a column of text is: categories, or something that must not silently become them."""

import re
from collections import Counter
from collections.abc import Callable

MISSING = ("", "na", "n/a", "nan", "-nan", "null", "<na>", "#n/a", "#na", "?", ".")
"""The spellings of a missing value, in lower case."""

# Text becomes dummies of its own accord only up to this many levels.
MOST_LEVELS = 100
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d.*)?")
# A number with a unit, a currency or grouped digits.
_DRESSED = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+−]?\d[\d.,'’\s]*\s*[%$€£¥)]?")


def is_number(cell: str) -> bool:
    """Say whether a cell is a plain number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.strip()))


def has_leading_zero(cell: str) -> bool:
    """Say whether a cell is a whole number such as 007, which is how codes are written."""
    return len(cell := cell.strip()) > 1 and cell[0] == "0" and cell.isdecimal()


def most_levels(rows: int) -> int:
    """Return how many levels a column may have before it is taken for an identifier."""
    return min(MOST_LEVELS, max(rows // 2, 4))


def require_few_levels(name: str, count: int, rows: int) -> None:
    if count > (most := most_levels(rows)):
        why = "" if most == MOST_LEVELS else " for so few rows"
        raise ValueError(
            f"column {name!r} looks like an identifier, with {count} different values in {rows} "
            f"rows, where the limit is {most} levels{why}; drop it, or declare it categorical"
        )


def require_categories(name: str, levels: Counter[str], place: Callable[[str], str]) -> None:
    """Refuse a text column that looks like numbers, dates or identifiers.

    `levels` counts its cells, and `place` describes where the first with some text is.
    """
    numbers = set(filter(is_number, levels))
    if len(numbers) == len(levels):
        raise ValueError(
            f"column {name!r} holds numbers stored as text; convert it to numbers, or declare it "
            "categorical"
        )
    if 2 * sum(levels[number] for number in numbers) >= levels.total():
        odd = next(level for level in levels if level not in numbers)
        raise ValueError(
            f"column {name!r} holds numbers, but {place(odd)} has {odd!r}; correct that "
            "cell, or declare the column categorical"
        )
    for pattern, kind, cure in (
        (_DATE, "dates or times", "turn it into a number, such as days since a start"),
        (_DRESSED, "numbers with units or grouped digits", "save it as plain numbers"),
    ):
        if 2 * len(like := list(filter(pattern.fullmatch, levels))) > len(levels):
            example = next((level for level in like if level not in numbers), like[0])
            raise ValueError(
                f"column {name!r} looks like {kind} ({place(example)} has "
                f"{example!r}); {cure}, drop it, or declare it categorical"
            )
    require_few_levels(name, len(levels), levels.total())
