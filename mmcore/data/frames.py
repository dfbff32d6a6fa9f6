"""Turns a pandas or polars frame into numbers, and a later frame into the same numbers."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Matrix, as_floats, cached_property
from mmcore.data.labels import match_labels
from mmcore.data.texts import Texts, cells_of, require_text_type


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
    if coding is None:
        odd = text_columns(frame)
        coding = coding_of(frame, {name: Texts.of(name, frame[odd[name]]) for name in odd})
    frame = by_name(frame, coding)
    if not coding.levels and all(map(_is_numeric, set(frame.dtypes))):
        return _numbers(frame), coding
    X = np.zeros((len(frame), len(coding.names)), order="F")
    for rows, features, values in _entries(frame, coding):
        X[rows, features] = values
    return X, coding


def encode_compactly(frame: Any, coding: Coding) -> Any:
    """Return a frame's features by a given coding, as a sparse matrix if they are mostly 0."""
    if len(coding.names) <= 2 * len(coding.columns):
        return encode(frame, coding)[0]
    from scipy import sparse

    every = np.arange(len(frame))
    parts = [
        np.broadcast_arrays(every[rows], *rest)
        for rows, *rest in _entries(by_name(frame, coding), coding)
    ]
    rows, features, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csc_array((values, (rows, features)), (len(frame), len(coding.names)))


def text_columns(frame: Any) -> dict[str, Any]:
    """Return the name and label of each column that is not plain numbers, from its type alone."""
    _require_distinct([str(label) for label in frame.columns])
    plain, found = {dtype: _is_numeric(dtype) for dtype in set(frame.dtypes)}, {}
    for label, dtype in zip(frame.columns, frame.dtypes, strict=True):
        if not plain[dtype]:
            require_text_type(str(label), dtype)
            found[str(label)] = label
    return found


def coding_of(frame: Any, texts: Mapping[str, Texts]) -> Coding:
    """Return the coding of a frame, given the contents of its `text_columns`."""
    found = {name: own.levels(name) for name, own in texts.items()}
    levels = {name: own for name, own in found.items() if own is not None}
    coding = Coding(tuple(map(str, frame.columns)), levels)
    _require_distinct(coding.names)
    return coding


def by_name(frame: Any, coding: Coding) -> Any:
    """Return the columns of a frame that a coding names, in its order."""
    _require_distinct([str(label) for label in frame.columns])
    labels = {str(label): label for label in frame.columns}
    if missing := [name for name in coding.columns if name not in labels]:
        raise ValueError(f"X lacks the column {missing[0]!r}, on which the model was fitted")
    return frame if coding.columns == tuple(labels) else frame[[*map(labels.get, coding.columns)]]


def _entries(frame: Any, coding: Coding) -> Iterator[tuple[Indices | slice, Any, Any]]:
    """Yield the rows, features and values that each column fills in a matrix of zeros."""
    place = 0
    for name, label in zip(coding.columns, frame.columns, strict=True):
        series, levels = frame[label], coding.levels.get(name)
        if levels is not None:
            rows = np.flatnonzero(codes := _codes(name, series, levels))
            yield rows, place + codes[rows] - 1, 1.0
        elif _is_numeric(series.dtype):
            yield slice(None), place, _numbers(series)
        else:
            cells = np.array(cells_of(name, series))
            yield slice(None), place, as_floats(cells, f"X's column {name!r}")
        place += 1 if levels is None else len(levels) - 1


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
        if (values := table.to_numpy()).dtype.kind in "biuf":
            return values.astype(float, copy=False)
        try:
            return table.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):  # Arrow's decimals cannot hold a NaN.
            return table.astype(float).to_numpy()
    return as_floats(table.to_numpy(), "X")


def _codes(name: str, series: Any, levels: tuple[str, ...]) -> Indices:
    if hasattr(series, "factorize") and series.dtype != object and not series.hasnans:
        places, distinct = series.factorize()
        if ((known := match_labels(distinct.to_list(), levels)) >= 0).all():
            return known[places]
    codes = match_labels(cells := cells_of(name, series), levels)
    if (codes < 0).any():
        row = int(codes.argmin())
        raise ValueError(
            f"X's column {name!r} has the level {cells[row]!r} in row {row}, which the fit never "
            f"saw; its levels are {', '.join(map(repr, levels[:10]))}{', ...' * (len(levels) > 10)}"
        )
    return codes
