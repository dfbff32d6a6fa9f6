"""Arrow's tables and polars's lazy frames, as the frames that the door knows."""

from typing import Any


def materialised(values: Any) -> Any:
    """Return a polars frame for an Arrow table or a lazy polars frame, and anything else as is."""
    kind = type(values)
    library = kind.__module__.partition(".")[0]
    if library == "polars" and kind.__name__ == "LazyFrame":
        return values.collect()
    if library == "pyarrow" and hasattr(values, "column_names"):
        import polars as pl

        if len(set(values.column_names)) < len(values.column_names):
            raise ValueError("the table has more than one column of the same name; rename one")
        index = (values.schema.pandas_metadata or {}).get("index_columns", [])
        names = [name for name in values.column_names if name not in index]
        return pl.DataFrame([from_arrow(name, values[name]) for name in names])
    return values


def from_arrow(name: str, column: Any) -> Any:
    """Return an Arrow array as a polars series, in which a dictionary is still a categorical."""
    import polars as pl
    import pyarrow as pa

    if not pa.types.is_dictionary(column.type):
        return pl.Series(name, column)
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    levels = pl.Series(column.dictionary.cast(pa.string())).drop_nulls().unique(maintain_order=True)
    cells = pl.Series(name, column.dictionary_decode().cast(pa.string()))
    return cells.cast(pl.Enum(levels) if column.type.ordered else pl.Categorical)
