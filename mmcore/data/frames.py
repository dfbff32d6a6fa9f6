"""Turns a pandas or polars frame into numbers, and a later frame into the same numbers."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Matrix, as_floats, cached_property
from mmcore.data.arrow import from_arrow
from mmcore.data.labels import is_present, match_labels
from mmcore.io import require_categories


@dataclass(frozen=True)
class Coding:
    """A frame's columns. Each with `levels` becomes a dummy for every level but the first."""

    columns: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each feature."""
        return tuple(name for column in self.columns for name in self.features_of(column))

    def features_of(self, column: str) -> list[str]:
        if column not in self.levels:
            return [column]
        return [f"{column}={level}" for level in self.levels[column][1:]]

    @cached_property
    def owners(self) -> Indices:
        """The place in `columns` of each feature's own column."""
        widths = [len(self.levels[each]) - 1 if each in self.levels else 1 for each in self.columns]
        return np.repeat(np.arange(len(widths)), widths)

    def narrowed(self, features: Indices) -> tuple["Coding", Indices]:
        """Return the coding of only the columns behind some features, and all of its features."""
        places = np.unique(self.owners[features])
        columns = tuple(self.columns[place] for place in places)
        levels = {name: self.levels[name] for name in columns if name in self.levels}
        return Coding(columns, levels), np.flatnonzero(np.isin(self.owners, places))


def encode(frame: Any, coding: Coding | None) -> tuple[Matrix, Coding]:
    """Return the features of a frame, by a given coding or by one found from the frame itself."""
    if coding is not None and not coding.columns:
        return np.empty((len(frame), 0)), coding
    _require_distinct([str(label) for label in frame.columns])
    frame = frame if coding is None else by_name(frame, coding)
    labels = {str(label): label for label in frame.columns}
    plain = {dtype: _is_numeric(dtype) for dtype in set(frame.dtypes)}
    odd = [name for name, dtype in zip(labels, frame.dtypes, strict=True) if not plain[dtype]]
    if coding is None:
        found = {name: _find_levels(name, frame[labels[name]]) for name in odd}
        coding = Coding(tuple(labels), {name: v for name, v in found.items() if v is not None})
        _require_distinct(coding.names)
    if not odd and not coding.levels:
        return _numbers(frame), coding
    X, place = np.empty((len(frame), len(coding.names)), order="F"), 0
    for name, label in labels.items():
        if (levels := coding.levels.get(name)) is not None:
            codes = _codes(name, frame[label], levels)
            X[:, place : place + len(levels) - 1] = codes[:, None] == np.arange(1, len(levels))
        elif name in odd:
            X[:, place] = as_floats(np.array(_cells(name, frame[label])), f"X's column {name!r}")
        else:
            X[:, place] = _numbers(frame[label])
        place += 1 if levels is None else len(levels) - 1
    return X, coding


def by_name(frame: Any, coding: Coding) -> Any:
    """Return the columns of a frame that a coding names, in its order."""
    labels = {str(label): label for label in frame.columns}
    if missing := [name for name in coding.columns if name not in labels]:
        raise ValueError(f"X lacks the column {missing[0]!r}, on which the model was fitted")
    return frame if coding.columns == tuple(labels) else frame[[*map(labels.get, coding.columns)]]


def numeric_coding(frame: Any) -> Coding:
    """Return the coding of a frame that may hold only numbers, since its rows cannot be seen."""
    for name, dtype in zip(frame.columns, frame.dtypes, strict=True):
        if not _is_numeric(dtype):
            raise TypeError(
                f"X's column {name!r} has type {dtype}, but a Dask frame must hold numbers; drop "
                "it, or code it with dask.dataframe.get_dummies"
            )
    return Coding(tuple(map(str, frame.columns)), {})


def _require_distinct(names: Any) -> None:
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        raise ValueError(f"X has more than one column named {name!r}; rename or drop one")


def _is_numeric(dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):  # polars
        return bool(dtype.is_numeric()) or str(dtype) == "Boolean"
    return dtype.kind in "biuf" or str(dtype).startswith("decimal")


def _numbers(table: Any) -> Matrix:
    if hasattr(table, "iloc"):  # pandas, whose missing values need not be NaN
        try:
            return table.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):  # Arrow's decimals cannot hold a NaN.
            return table.astype(float).to_numpy()
    return as_floats(table.to_numpy(), "X")


def _cells(name: str, series: Any) -> list[Any]:
    cells = series.to_list()
    if not all(map(is_present, set(cells))):
        row = list(map(is_present, cells)).index(False)
        raise ValueError(f"X's column {name!r} has no value in row {row}; drop it or fill it in")
    return cells


def _find_levels(name: str, series: Any) -> tuple[str, ...] | None:
    """Return a column's levels, the base first, or None if its objects are all numbers."""
    if str(series.dtype).startswith("dictionary"):
        series = from_arrow(name, series.array.__arrow_array__())
    kind = str(series.dtype).lower()
    if not kind.startswith(("object", "str", "categor", "enum", "large_string")):
        raise TypeError(
            f"X's column {name!r} has type {series.dtype}; turn it into a number, such as days "
            "since a start, or drop it"
        )
    cells = _cells(name, series)
    seen = set(cells)
    if kind.startswith(("category", "enum")):  # These declare an order.
        return tuple(str(level) for level in series.dtype.categories.to_list() if level in seen)
    if not kind.startswith("categorical"):
        if all(isinstance(level, int | float | Decimal | np.number | np.bool_) for level in seen):
            return None
        require_categories(name, list(map(str, cells)), lambda row: f"row {row}")
    return tuple(sorted(set(map(str, seen))))


def _codes(name: str, series: Any, levels: tuple[str, ...]) -> Any:
    codes = match_labels(cells := _cells(name, series), levels)
    if (codes < 0).any():
        row = int(codes.argmin())
        raise ValueError(
            f"X's column {name!r} has the level {cells[row]!r} in row {row}, which the fit never "
            f"saw; its levels are {', '.join(map(repr, levels[:10]))}{', ...' * (len(levels) > 10)}"
        )
    return codes
