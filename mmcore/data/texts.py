"""The levels of a frame's column that is not plain numbers, which may be seen a part at a time."""

from collections import Counter
from decimal import Decimal
from typing import Any, NamedTuple, Self

import numpy as np

from mmcore.data.arrow import from_arrow
from mmcore.data.labels import is_present
from mmcore.io import require_categories


class Texts(NamedTuple):
    """What is in some rows of a column."""

    counts: Counter[str]
    """How often each text occurs, in the order in which they first do."""

    places: dict[str, tuple[str, int]]
    """The part, and the row of it, where each first occurs."""

    order: tuple[str, ...] | None
    """Any order of levels that the column's type declares."""

    is_categorical: bool

    is_numbers: bool
    """Whether it holds objects that are all numbers."""

    @classmethod
    def of(cls, name: str, series: Any, part: str = "") -> Self:
        """Look through a pandas or polars series, whose rows are described as in `part`."""
        if str(series.dtype).startswith("dictionary"):
            series = from_arrow(name, series.array.__arrow_array__())
        require_text_type(name, series.dtype)
        kind, cells = str(series.dtype).lower(), cells_of(name, series)
        is_categorical, order = kind.startswith(("categor", "enum")), None
        if kind.startswith(("category", "enum")):
            order = tuple(map(str, series.dtype.categories.to_list()))
        is_numbers = not is_categorical and all(
            isinstance(cell, int | float | Decimal | np.number | np.bool_) for cell in set(cells)
        )
        texts = list(map(str, cells))
        rows = dict(zip(reversed(texts), reversed(range(len(texts))), strict=True))
        places = {text: (part, row) for text, row in rows.items()}
        return cls(Counter(texts), places, order, is_categorical, is_numbers)

    def merge(self, later: Self) -> Self:
        order = None
        if self.order is not None and later.order is not None:
            order = tuple(dict.fromkeys(self.order + later.order))
        return type(self)(
            self.counts + later.counts,
            later.places | self.places,
            order,
            self.is_categorical and later.is_categorical,
            self.is_numbers and later.is_numbers,
        )

    def levels(self, name: str) -> tuple[str, ...] | None:
        """Return the levels, the base first, or None if the column is numbers after all."""
        if self.is_numbers:
            return None
        if self.order is not None:
            return tuple(level for level in self.order if level in self.counts)
        if not self.is_categorical:
            require_categories(
                name, self.counts, lambda text: "{}row {}".format(*self.places[text])
            )
        return tuple(sorted(self.counts))


def require_text_type(name: str, dtype: Any) -> None:
    kinds = "object", "str", "categor", "enum", "large_string", "dictionary"
    if not str(dtype).lower().startswith(kinds):
        raise TypeError(
            f"X's column {name!r} has type {dtype}; turn it into a number, such as days since a "
            "start, or drop it"
        )


def cells_of(name: str, series: Any) -> list[Any]:
    """Return a series as a list, having refused a missing value."""
    cells = series.to_list()
    if not all(map(is_present, set(cells))):
        row = list(map(is_present, cells)).index(False)
        raise ValueError(f"X's column {name!r} has no value in row {row}; drop it or fill it in")
    return cells
