"""The command that applies a saved model."""

from dataclasses import replace
from itertools import chain
from typing import Annotated, Any, NamedTuple

from typer import Argument

import mmcore
from mmcore.cli.options import File, Output, Outputs, Plugins, text
from mmcore.cli.output import require_writable


class _Named(NamedTuple):
    """The columns of a file that are no features. The log of any `exposure` is the offset."""

    offset: str | None
    exposure: str | None
    strata: str | None
    ids: list[str]


def predict(
    model: Annotated[str, Argument(metavar="MODEL", help="A file written by --save.")],
    file: File,
    _: Plugins,
    kind: Annotated[
        str, text("--kind", "NAME", "response, linear, class or risk; for a mixture, components.")
    ] = "response",
    times: Annotated[str | None, text("--times", "T,T", "Give survival past these times.")] = None,
    offset: Annotated[str | None, text("--offset", "NAME", "By default, the one fitted.")] = None,
    strata: Annotated[str | None, text("--strata", "NAME", "By default, the one fitted.")] = None,
    exposure: Annotated[
        str | None, text("--exposure", "NAME", "By default, the one fitted.")
    ] = None,
    ids: Annotated[
        list[str] | None, text("--id", "NAME", "A column to copy to the output. May be repeated.")
    ] = None,
    output: Output = None,
) -> None:
    """Predict each row of a file, as CSV. Columns are matched by name, and need a slope to matter.

    A saved path gives a column for each lam. A row dropped for a missing value stays, empty.
    """
    from mmcore.cli.parts import is_parts, list_parts
    from mmcore.io import write_csv

    paths = list_parts(file.file) if is_parts(file.file) else [file.file]
    for source in (model, *paths):
        require_writable(source, Outputs(), output)
    loaded = mmcore.load(model)
    if offset and exposure:
        raise ValueError("the log of --exposure is the offset, so it cannot go with --offset")
    exposure = None if offset else exposure or loaded._setup.schema.exposure_name
    if (offset := None if exposure else offset or loaded._setup.schema.offset_name) == "":
        raise ValueError("the model was fitted with an offset; name its column with --offset")
    needs_strata = times is not None and loaded._setup.schema.strata_levels is not None
    if needs_strata and not (strata := strata or loaded._setup.schema.strata_name):
        raise ValueError("the model is stratified; name the column of strata with --strata")
    named = _Named(offset, exposure, strata, ids or [])
    parts = (_apply(loaded, replace(file, file=path), kind, times, named) for path in paths)
    header, first = next(parts)
    write_csv(header, chain(first, chain.from_iterable(rows for _, rows in parts)), output)


def _apply(
    model: Any, file: File, kind: str, times: str | None, named: _Named
) -> tuple[list[str], list[list[Any]]]:
    """Return a header, and a row of predictions for each row of one file."""
    import numpy as np

    from mmcore.cli.inputs import read, tell, with_lines
    from mmcore.io import SparseTable, resolve, tidy

    setup = model._setup
    labels = dict(setup.schema.coding.levels) if setup.schema.coding else {}
    labels = {tidy(name): () for name in named.ids} | labels  # An id stays as it is written.
    if strata := named.strata:
        labels[strata] = [*labels.get(strata, ()), *map(str, setup.schema.strata_levels or ())]
    whole = read(file, labels)
    if isinstance(whole, SparseTable):
        if any(named):
            raise ValueError("an svmlight file has no column for an offset, strata or an id")
        tell(file, whole.notes)
        header, values = _predict(model, _sparse_features(whole.X, setup), kind, times, None, None)
        return header, values.tolist()
    ids = [resolve(name, whole.frame.columns, whole.notes) for name in named.ids]
    table, X, shifts, groups = _select(whole, model, named, file.drop_missing)
    tell(file, table.notes)
    with with_lines(table):
        header, values = _predict(model, X, kind, times, shifts, groups)
    rows = np.full((len(whole.frame), len(header)), "", object)
    rows[slice(None) if table.kept is None else table.kept] = values
    marks = [["" if cell is None else cell for cell in whole.frame[name]] for name in ids]
    return [*ids, *header], [[*own, *row] for *own, row in zip(*marks, rows.tolist(), strict=True)]


def _select(table: Any, model: Any, named: _Named, drop: bool) -> Any:
    """Return the complete rows, with the features that have a slope, their offset and strata."""
    import numpy as np

    from mmcore.cli.recoding import log_exposure
    from mmcore.data import Coding
    from mmcore.io import resolve

    schema, columns = model._setup.schema, table.frame.columns
    slopes = model.coef[None] if isinstance(model, mmcore.Fit) else model.coefs
    coding = schema.coding or Coding(tuple(map(schema.name, range(schema.n_features))), {})
    coding, features = coding.narrowed(
        np.flatnonzero(slopes.reshape(-1, schema.n_features).any(axis=0))
    )
    present, offset, strata = set(columns), named.exposure or named.offset, named.strata
    try:
        found = {
            name: name if name in present else resolve(name, columns, table.notes)
            for name in coding.columns
        }
        offset, strata = (name and resolve(name, columns, table.notes) for name in (offset, strata))
    except ValueError as error:
        raise ValueError(f"{error}{table.hint}") from None
    n, used = len(table.frame), dict.fromkeys(filter(None, [*found.values(), offset, strata]))
    table = replace(table, kept=None, whole=None).complete(list(used), drop)
    series = [
        (table.frame[column] if name in coding.levels else table.numbers(column)).alias(name)
        for name, column in found.items()
    ]
    X = type(table.frame)(series)
    if schema.coding is None or not series:
        whole = np.zeros((len(table.frame) if used else n, schema.n_features))
        whole[:, features] = X.to_numpy() if series else 0.0
        X = whole
    shifts = offset and (log_exposure(table, offset) if named.exposure else table.numbers(offset))
    return table, X, shifts, strata and table.frame[strata]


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
    if times is not None:
        if isinstance(model, mmcore.Path):
            raise ValueError("--times needs a single fit of the cox loss")
        header = [f"survival at {time.strip()}" for time in times.split(",")]
        rows = {"offset": offset} | ({} if strata is None else {"strata": strata})
        if strata is not None and isinstance(model, mmcore.Mixture):
            raise ValueError("a mixture takes no --strata")
        return header, model.predict_survival(X, times.split(","), **rows)
    if isinstance(model, mmcore.Mixture):
        if kind not in ("response", "components"):
            raise ValueError("a mixture predicts only the response, or that of its components")
        if kind == "response":
            return ["prediction"], model.predict(X, offset)[:, None]
        header = [f"component {r + 1}" for r in range(len(model.coefs))]
        return header, model.predict(X, offset, "components")
    is_path = isinstance(model, mmcore.Path)
    header = [f"lam {lam:.6g}" for lam in model.lams] if is_path else ["prediction"]
    if (outputs := model._setup.schema.outputs) and kind != "class":
        header = [f"{lam}:{k}" for lam in header for k in outputs] if is_path else [*outputs]
    values = model.predict(X, offset, kind).reshape(-1, len(header))
    is_whole = kind == "class" and values.dtype.kind == "f" and (values % 1 == 0).all()
    return header, values.astype(int) if is_whole else values
