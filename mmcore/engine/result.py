"""What a run returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmcore.contracts import Vector
from mmcore.engine.certificate import Certificate


class Immutable:
    """Base of frozen dataclasses whose arrays are read-only, after unpickling too."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Immutable.__post_init__(self)


@dataclass(frozen=True, eq=False)
class Trace(Immutable):
    """The objective on which descent was asserted: at the start, then after each iteration.

    It is empty if there was no objective.
    """

    objective: Vector


@dataclass(frozen=True, eq=False, repr=False)
class Result(Immutable):
    """The last iterate `x`, the `objective` there (None without one), and how the run went."""

    x: Vector
    objective: float | None
    certificate: Certificate
    trace: Trace

    def __repr__(self) -> str:
        x = np.array2string(self.x, threshold=12, precision=6)
        value = "" if self.objective is None else f", objective={self.objective:.10g}"
        return f"Result(x={x}{value}, {self.certificate})"


def chain(runs: Sequence[Result]) -> Result:
    """Return as one run several on the same objective, each begun where the one before ended."""
    last = runs[-1]
    if len(runs) == 1:
        return last
    certificates = [run.certificate for run in runs]
    certificate = replace(
        last.certificate,
        n_iter=sum(each.n_iter for each in certificates),
        n_map_evals=sum(each.n_map_evals for each in certificates),
        _evidence=last.certificate._evidence._replace(
            radius=max(each._evidence.radius for each in certificates),
            level_moves=sum(each._evidence.level_moves for each in certificates),
        ),
    )
    values = [runs[0].trace.objective[:1], *(run.trace.objective[1:] for run in runs)]
    return Result(last.x, last.objective, certificate, Trace(np.concatenate(values)))
