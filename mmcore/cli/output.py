"""What commands print, save and draw."""

import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mmcore.cli.options import Outputs
from mmcore.io import replacing


def say(message: str) -> None:
    """Print one line on stderr, on which no name can act as a terminal's code."""
    line = " ".join(message.splitlines())
    print(
        "mmcore:", "".join(c if c.isprintable() else repr(c)[1:-1] for c in line), file=sys.stderr
    )


def require_writable(source: str, outputs: Outputs, *others: str | None) -> None:
    """Refuse, before any work, outputs that would fail or would overwrite the input."""
    paths = [Path(path) for path in (outputs.save, outputs.plot, *others) if path]
    for path in paths:
        if not path.resolve().parent.is_dir() or path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
        if path.exists() and Path(source).exists() and path.samefile(source):
            raise ValueError(f"cannot write {path}: it is an input, and would be lost")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("two outputs have the same file name")
    if outputs.plot:
        from mmcore.plot import new_figure

        kinds = new_figure().canvas.get_supported_filetypes()
        if Path(outputs.plot).suffix[1:].lower() not in kinds:
            raise ValueError(
                f"--plot needs a name that ends in .png, .svg or .pdf; got {outputs.plot}"
            )


def keep(outputs: Outputs, model: Any, panels: Sequence[tuple[str, tuple[Any, ...]]]) -> None:
    """Save the model and draw the panels, each a function of `mmcore.plot`, as far as was asked."""
    if outputs.save:
        model.save(outputs.save)
    if outputs.plot:
        from mmcore import plot
        from mmcore.plot import new_figure

        figure = new_figure(len(panels))
        for ax, (name, arguments) in zip(figure.axes, panels, strict=True):
            getattr(plot, name)(*arguments, ax=ax)
        with replacing(outputs.plot) as draft:
            figure.savefig(draft, dpi=150)


def describe(model: Any, **fields: Any) -> dict[str, Any]:
    """Return, for --json, what a fit or a mixture says of itself besides these fields."""
    setup, certificate = model._setup, model.certificate
    keys = "status", "converged", "stationarity", "tol", "n_iter", "n_map_evals"
    facts = {"lam": model.lam, "objective": model.objective, "n_rows": setup.n_rows}
    if setup.schema.classes is not None:
        facts["classes"] = setup.schema.classes
    if setup.schema.coding and setup.schema.coding.levels:
        facts["base_levels"] = {
            name: levels[0] for name, levels in setup.schema.coding.levels.items()
        }
    if getattr(model, "nuisance", None) is not None:
        facts["nuisance"] = {setup.loss.nuisance: model.nuisance}
    if setup.schema.outputs is not None:
        facts["outputs"] = setup.schema.outputs
    if setup.grouping is not None:
        facts["groups"] = {
            setup.schema.name(j): setup.grouping.name_of(j) for j in range(setup.schema.n_features)
        }
    if setup.bounds is not None:
        sides = setup.sides(model.coef)
        facts["at_bound"] = {
            name: side
            for name, side in zip(
                setup.schema.terms(intercept=False), sides.ravel().tolist(), strict=True
            )
            if side
        }
    return fields | facts | {"certificate": {key: getattr(certificate, key) for key in keys}}


def describe_mixture(model: Any, tuning: Any = None, inference: Any = None) -> dict[str, Any]:
    """Return a mixture for --json, with what its search passed over, and its standard errors."""
    keys = "proportions penalized_proportions intercepts sigma log_likelihood aic bic icl ebic"
    fields = {key: getattr(model, key) for key in [*keys.split(), "n_dropped"]}
    if tuning is not None:
        fields["passed_over"] = [
            {"n_components": row[0], "lam": row.lam, "score": row.unguarded_score, "reason": why}
            for row in tuning.table
            if (why := row.passed_over)
        ]
    if inference is not None:
        keys = "intercept_std_errors proportion_std_errors sigma_std_errors"
        fields["refit"] = describe_mixture(inference.refit) | {
            "std_errors": [by_name(model, row) for row in inference.std_errors],
            **{key: getattr(inference, key) for key in keys.split()},
        }
    return describe(model, coefs=[by_name(model, row) for row in model.coefs], **fields)


def by_name(model: Any, values: Any) -> dict[str, Any]:
    """Return values by feature; with several outputs, by output first."""
    if values.ndim == 2 and model._setup.schema.outputs:
        return {
            name: by_name(model, row)
            for name, row in zip(model._setup.schema.outputs, values, strict=True)
        }
    return {model._setup.schema.name(j): value for j, value in enumerate(values.tolist())}


def print_json(document: Any) -> None:
    print(json.dumps(_strict(document), allow_nan=False))


def _strict(value: Any) -> Any:
    """Make plain lists of arrays, and null of what JSON has no number for."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
