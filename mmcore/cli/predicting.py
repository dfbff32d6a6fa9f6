"""The command that applies a saved model."""

from dataclasses import replace
from itertools import chain
from typing import Annotated, Any

from typer import Argument

import mmcore
from mmcore.cli.options import File, Output, Outputs, Plugins, text
from mmcore.cli.output import require_writable


def predict(
    model: Annotated[str, Argument(metavar="MODEL", help="A file written by --save.")],
    file: File,
    _: Plugins,
    kind: Annotated[str, text("--kind", "NAME", "response, linear or class.")] = "response",
    times: Annotated[str | None, text("--times", "T,T", "Give survival past these times.")] = None,
    offset: Annotated[str | None, text("--offset", "NAME", "By default, the one fitted.")] = None,
    strata: Annotated[str | None, text("--strata", "NAME", "For --times, if stratified.")] = None,
    output: Output = None,
) -> None:
    """Predict each row of a file, as CSV. Columns are matched by name.

    A saved path gives a column for each lam. A row dropped for a missing value stays, empty.
    """
    from mmcore.cli.inputs import is_parts, list_parts
    from mmcore.io import write_csv

    paths = list_parts(file.file) if is_parts(file.file) else [file.file]
    for source in (model, *paths):
        require_writable(source, Outputs(), output)
    loaded = mmcore.load(model)
    if (offset := offset or loaded._setup.schema.offset_name) == "":
        raise ValueError("the model was fitted with an offset; name its column with --offset")
    parts = (
        _apply(loaded, replace(file, file=path), kind, times, offset, strata) for path in paths
    )
    header, first = next(parts)
    write_csv(header, chain(first, chain.from_iterable(rows for _, rows in parts)), output)


def _apply(
    model: Any, file: File, kind: str, times: str | None, offset: str | None, strata: str | None
) -> tuple[list[str], list[list[Any]]]:
    """Return a header, and a row of predictions for each row of one file."""
    import numpy as np

    from mmcore.cli.inputs import read, tell, with_lines
    from mmcore.io import SparseTable

    setup = model._setup
    whole = read(file, list(setup.schema.coding.levels) if setup.schema.coding else [])
    if isinstance(whole, SparseTable):
        if offset or strata:
            raise ValueError("an svmlight file has no column for an offset or strata")
        tell(file, whole.notes)
        header, values = _predict(model, _sparse_features(whole.X, setup), kind, times, None, None)
        return header, values.tolist()
    table, X, shifts, labels = _select(whole, setup, offset, strata, file.drop_missing)
    tell(file, table.notes)
    with with_lines(table):
        header, values = _predict(model, X, kind, times, shifts, labels)
    rows = np.full((len(whole.frame), len(header)), "", object)
    rows[slice(None) if table.kept is None else table.kept] = values
    return header, rows.tolist()


def _select(table: Any, setup: Any, offset: str | None, strata: str | None, drop: bool) -> Any:
    """Return the complete rows, with their features, offset and strata."""
    from mmcore.io import resolve

    columns, levels = table.frame.columns, setup.schema.coding.levels if setup.schema.coding else {}
    wanted = (
        setup.schema.coding.columns
        if setup.schema.coding
        else [f"x{j}" for j in range(setup.schema.n_features)]
    )
    present = set(columns)
    found = {
        name: name if name in present else resolve(name, columns, table.notes) for name in wanted
    }
    offset, strata = (name and resolve(name, columns, table.notes) for name in (offset, strata))
    used = dict.fromkeys(filter(None, [*found.values(), offset, strata]))
    table = replace(table, kept=None).complete(list(used), drop)
    series = [
        (table.frame[c] if name in levels else table.numbers(c)).alias(name)
        for name, c in found.items()
    ]
    X = type(table.frame)(series)
    return table, X, offset and table.numbers(offset), strata and table.frame[strata]


def _sparse_features(X: Any, setup: Any) -> Any:
    """Pick columns by the index in each name. One that the file never uses is all zeros."""
    names = [setup.schema.name(j) for j in range(setup.schema.n_features)]
    if odd := [name for name in names if not (name[:1] == "x" and name[1:].isdecimal())]:
        raise ValueError(f"the model has the feature {odd[0]!r}, which an svmlight file cannot")
    indices = [int(name[1:]) for name in names]
    X.resize(X.shape[0], max(X.shape[1], max(indices) + 1))
    return X[:, indices]


def _predict(model: Any, X: Any, kind: str, times: str | None, offset: Any, strata: Any) -> Any:
    """Return a header, and a matrix with a row for each row of X."""
    import numpy as np

    if times is not None:
        if not isinstance(model, mmcore.Fit):
            raise ValueError("--times needs a single fit of the cox loss")
        header = [f"survival at {time.strip()}" for time in times.split(",")]
        return header, model.predict_survival(X, times.split(","), strata=strata, offset=offset)
    if isinstance(model, mmcore.Mixture):
        if kind != "response":
            raise ValueError("a mixture predicts only the response")
        return ["prediction"], model.predict(X, offset)[:, None]
    fits = list(model) if isinstance(model, mmcore.Path) else [model]
    header = [f"lam {fit.lam:.6g}" for fit in fits] if fits[0] is not model else ["prediction"]
    values = np.column_stack([fit.predict(X, offset, kind) for fit in fits])  # type: ignore[arg-type]
    is_whole = kind == "class" and values.dtype.kind == "f" and (values % 1 == 0).all()
    return header, values.astype(int) if is_whole else values
