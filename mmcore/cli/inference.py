"""The flags for standard errors, and what they add to the output."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

import mmcore
from mmcore.cli.options import text
from mmcore.cli.output import by_name, say

if TYPE_CHECKING:
    from mmcore.cli.inputs import Inputs

_METHODS = "debiased", "fan_li", "hunter_li"


class Errors(NamedTuple):
    """The sandwich and the debiased inference, of which there may be one, both or neither."""

    sandwich: "mmcore.Inference | None" = None
    debiased: "mmcore.Inference | None" = None

    @property
    def shown(self) -> "mmcore.Inference | None":
        return self.debiased or self.sandwich

    def fields(self) -> dict[str, Any]:
        """Return the keys for --json. `std_errors` is the sandwich's, if there is one."""
        if (first := self.sandwich or self.debiased) is None:
            return {}
        fields: dict[str, Any] = {
            "std_errors": by_name(first.fit, first.std_errors),
            "intercept_std_error": first.intercept_std_error,
            "std_errors_method": first.method,
        }
        if (found := self.debiased) is not None:
            parts = {key: getattr(found, key) for key in ("estimates", "std_errors", "p_values")}
            parts["intervals"] = found.intervals()
            fields["debiased"] = {key: by_name(found.fit, part) for key, part in parts.items()}
        return fields


@dataclass
class Uncertainty:
    std_errors: Annotated[
        bool,
        Option("--std-errors", help="Add errors and intervals; debiased, if slopes are shrunk."),
    ] = False
    method: Annotated[
        str | None, text("--method", "NAME", "For --std-errors: debiased, fan_li or hunter_li.")
    ] = None
    cluster: Annotated[
        str | None, text("--cluster", "NAME", "For --std-errors: a column of subjects.")
    ] = None

    def __post_init__(self) -> None:
        if self.method not in (None, *_METHODS):
            raise ValueError(f"--method must be one of {', '.join(_METHODS)}; got {self.method!r}")
        self.std_errors |= self.method is not None or self.cluster is not None

    def of(self, fit: "mmcore.Fit", data: "Inputs", n_jobs: int | None) -> Errors:
        """Return what was asked for. By default, a fit that is shrunk is also debiased."""
        if not self.std_errors:
            return Errors()
        options: dict[str, Any] = data.rows | {"cluster": data.labels.get("cluster")}
        options |= {"n_jobs": n_jobs, "progress": sys.stderr.isatty()}

        def infer(method: Any) -> mmcore.Inference:
            return mmcore.infer(fit, data.X, data.y, method=method, **options)

        if self.method == "debiased" or (self.method is None and 0 < fit.relax < 1):
            return Errors(debiased=infer("debiased"))
        sandwich = infer(self.method or "fan_li")
        if self.method is None and sandwich.is_shrunk:
            try:
                return Errors(sandwich, infer("debiased"))
            except ValueError as error:
                say(f"these are sandwich errors, as the fit cannot be debiased: {error}")
        return Errors(sandwich)
