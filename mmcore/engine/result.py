"""What a run returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Vector
from mmcore.engine.certificate import Certificate
from mmcore.engine.layout import leaves, show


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
    """A run at its start, and then after each iteration.

    Attributes:
        objective: That on which descent was asserted. It is empty if there was none.
        n_map_evals: The evaluations of the map so far, or None if they were not recorded.
        n_objective_evals: Those of the objective, likewise.
    """

    objective: Vector
    n_map_evals: Indices | None = None
    n_objective_evals: Indices | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result(Immutable):
    """The last iterate `x`, the `objective` there (None without one), and how the run went."""

    x: Any
    objective: float | None
    certificate: Certificate
    trace: Trace

    def __post_init__(self) -> None:
        for part in leaves(self.x):
            if isinstance(part, np.ndarray):
                part.setflags(write=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        x = show(self.x, lambda part: np.array2string(part, threshold=12, precision=6))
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
    traces = [run.trace for run in runs]
    trace = Trace(
        np.concatenate(values),
        _count_on([each.n_map_evals for each in traces], [c.n_map_evals for c in certificates]),
        _count_on([each.n_objective_evals for each in traces], [0] * len(runs)),
    )
    return Result(last.x, last.objective, certificate, trace)


def _count_on(counts: Sequence[Indices | None], totals: Sequence[int]) -> Indices | None:
    """Join running counts. A run's total may exceed its last count, by what its verdict took."""
    joined, spent = list[int](), 0
    for count, total in zip(counts, totals, strict=True):
        if count is None:
            return None
        joined += [spent + each for each in count.tolist()[bool(joined) :]]
        spent += max(total, int(count[-1]))
    return np.array(joined)
