"""Options that several commands share, in groups."""

import ast
import dataclasses
import functools
import importlib.util
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

from typer import Argument, Option

import mmcore


def text(flag: str, metavar: str, help: str) -> Any:
    """Declare an option that takes a value."""
    return Option(flag, metavar=metavar, help=help)


def with_groups(command: Callable[..., Any]) -> Callable[..., Any]:
    """Show typer the fields of each dataclass parameter, and hand the command the dataclasses."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        n: p.annotation for n, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    flat = [
        each.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in own.items()
        for each in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        )
    ]

    @functools.wraps(command)
    def call(**given: Any) -> Any:
        for name, group in groups.items():
            given[name] = group(**{f.name: given.pop(f.name) for f in dataclasses.fields(group)})
        return command(**given)

    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in flat}
    return call


@dataclass
class Plugins:
    plugin: Annotated[
        list[str] | None, text("--plugin", "FILE.py", "Load an unpackaged plugin. May be repeated.")
    ] = None

    def __post_init__(self) -> None:
        for path in self.plugin or []:
            mmcore.register(import_file(path))


@dataclass
class File:
    file: Annotated[
        str,
        Argument(
            metavar="FILE",
            help="Text, Excel, Parquet or svmlight, gzipped or not; - for standard input; or a "
            "quoted pattern of Parquet or CSV parts, to work out of core.",
        ),
    ]
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Drop rows with missing values.")
    ] = False
    format: Annotated[str | None, text("--format", "NAME", "text, excel, parquet or svmlight.")] = (
        None
    )
    sep: Annotated[str | None, text("--sep", "CHAR", "The separator; or tab, or space.")] = None
    decimal: Annotated[str | None, text("--decimal", "CHAR", "The decimal mark.")] = None
    encoding: Annotated[str | None, text("--encoding", "NAME", "The text encoding.")] = None
    header: Annotated[int | None, text("--header", "LINE", "The header's line; 0 for none.")] = None
    sheet: Annotated[str | None, text("--sheet", "NAME", "The Excel sheet.")] = None
    keep_index: Annotated[
        bool, Option("--keep-index", help="Keep an unnamed first column, or pandas's index.")
    ] = False
    keep_totals: Annotated[
        bool, Option("--keep-totals", help="Keep a last row that looks like totals.")
    ] = False


@dataclass
class Roles:
    target: Annotated[
        str | None, text("--target", "NAME", "The column to model; for survival, time,status.")
    ] = None
    positive: Annotated[
        str | None, text("--positive", "LABEL", "The class that is 1, or the status of an event.")
    ] = None
    features: Annotated[
        list[str] | None, text("--features", "A,B", "Keep only these features.")
    ] = None
    drop: Annotated[list[str] | None, text("--drop", "A,B", "Leave these columns out.")] = None
    categorical: Annotated[
        list[str] | None, text("--categorical", "A,B", "Make dummies of these, whatever they hold.")
    ] = None
    weights: Annotated[
        str | None, Option("--weights", "--weight", metavar="NAME", help="A column of weights.")
    ] = None
    offset: Annotated[str | None, text("--offset", "NAME", "A column added to the predictor.")] = (
        None
    )
    strata: Annotated[str | None, text("--strata", "NAME", "A column of strata, for cox.")] = None
    exposure: Annotated[
        str | None, text("--exposure", "NAME", "A column whose log is the offset.")
    ] = None
    base: Annotated[
        list[str] | None,
        text("--base", "NAME=LEVEL", "The level that gets no dummy. May be repeated."),
    ] = None


@dataclass
class Model:
    loss: Annotated[str, text("--loss", "NAME[:K=V]", "See 'mmcore plugins'.")] = "gaussian"
    penalty: Annotated[str, text("--penalty", "NAME[:K=V]", "Such as scad, or scad:a=3.")] = "lasso"
    l1_ratio: Annotated[float, text("--l1-ratio", "X", "Below 1, the rest of lam is ridge.")] = 1.0
    adaptive: Annotated[bool, Option("--adaptive", help="Use adaptive penalty factors.")] = False
    intercept: Annotated[bool, Option(help="Whether to fit an intercept.")] = True
    standardize: Annotated[bool, Option(help="Whether to penalise on the scale of sd 1.")] = True
    majorizer: Annotated[str, text("--majorizer", "NAME", "The MM algorithm.")] = "auto"
    accelerator: Annotated[str, text("--accelerator", "NAME", "An accelerator, or none.")] = "auto"
    tol: Annotated[float, text("--tol", "X", "The stationarity that counts as converged.")] = 1e-6
    max_iter: Annotated[int | None, text("--max-iter", "N", "The most iterations at a lam.")] = None

    def arguments(self) -> dict[str, Any]:
        """Return the options as `fit` takes them, leaving out those that are automatic."""
        chosen = {
            "loss": build("loss", self.loss),
            "penalty": build("penalty", self.penalty),
            "l1_ratio": self.l1_ratio,
            "penalty_factor": mmcore.adaptive() if self.adaptive else None,
            "fit_intercept": self.intercept,
            "standardize": self.standardize,
            "tol": self.tol,
        }
        for kind, spec in (("majorizer", self.majorizer), ("accelerator", self.accelerator)):
            if spec != "auto":
                chosen[kind] = (
                    None if (kind, spec) == ("accelerator", "none") else build(kind, spec)
                )
        return chosen | ({} if self.max_iter is None else {"max_iter": self.max_iter})


@dataclass
class Search:
    lam: Annotated[
        float | None, text("--lam", "X", "The penalty's strength. Tuned if omitted.")
    ] = None
    criterion: Annotated[
        str | None,
        text(
            "--criterion",
            "NAME",
            "cv, cv_1se, gcv, aic, bic or ebic; for mixtures, bic, icl, ebic, aic or cv.",
        ),
    ] = None
    seed: Annotated[int, text("--seed", "N", "For folds and starts.")] = 0
    jobs: Annotated[int | None, text("--jobs", "N", "Jobs to run at once; -1 for all.")] = None


@dataclass
class Outputs:
    json: Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")] = False
    save: Annotated[str | None, text("--save", "FILE", "Save the model, for 'predict'.")] = None
    plot: Annotated[str | None, text("--plot", "FILE", "Draw it, as .png, .svg or .pdf.")] = None


Scheduler = Annotated[
    str | None, text("--scheduler", "ADDRESS", "A Dask cluster for a table in parts.")
]
Output = Annotated[str | None, Option("--output", "-o", metavar="FILE", help="Write the CSV here.")]


def build(kind: str, spec: str) -> Any:
    """Return the plugin that text such as "scad:a=3" describes."""
    name, _, rest = spec.partition(":")
    parameters = {}
    for pair in filter(None, rest.replace(":", ",").split(",")):
        key, equals, value = map(str.strip, pair.partition("="))
        if not equals:
            raise ValueError(f"write a {kind}'s parameters as {name}:key=value; got {spec!r}")
        try:
            parameters[key] = ast.literal_eval(value)
        except (ValueError, SyntaxError):
            parameters[key] = value
    return getattr(mmcore, f"get_{kind}")(name.strip(), **parameters)


def import_file(path: str) -> ModuleType:
    """Run a Python file as a module, once."""
    from mmcore.registry import send_by_value

    source = Path(path).resolve()
    name = f"mmcore_plugin_{source.stem}"
    while name in sys.modules:
        if sys.modules[name].__file__ == str(source):
            return sys.modules[name]
        name += "_"
    spec = importlib.util.spec_from_file_location(name, source)
    if not source.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"there is no Python file {path}")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise ValueError(f"{path} failed to load: {type(error).__name__}: {error}") from error
    send_by_value(module)  # Worker processes cannot import it by name.
    return module
