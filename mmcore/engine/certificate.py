"""What a run may claim for its answer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from types import MappingProxyType
from typing import NamedTuple


class Status(StrEnum):
    """How a run ended."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    STOPPED = "stopped"


class Verdict(StrEnum):
    """What a finite run can say of a condition, which is never that it is proved."""

    OBSERVED = "observed"
    VIOLATED = "violated"
    NOT_CHECKED = "not checked"


class Condition(NamedTuple):
    """A verdict and the measurement behind it."""

    verdict: Verdict
    evidence: str

    def __str__(self) -> str:
        return f"{self.verdict}: {self.evidence}"


class ConvergenceWarning(UserWarning):
    """A run ended with the status `max_iter`, `unbounded` or `stalled`."""


class DescentError(RuntimeError):
    """A step broke descent or majorization by more than rounding explains."""


class Evidence(NamedTuple):
    """What a run saw on its way, at no extra cost."""

    has_objective: bool
    radius: float  # the largest ‖x‖
    receding: bool = False  # whether the last steps went outward without shrinking
    level_moves: int = 0  # sizeable steps that did not lower the objective
    cycled: bool = False


STATIONARY = "stationarity of the objective"
FIXED_POINT = "a fixed point only, not stationarity"

_ADVICE = {
    Status.MAX_ITER: "Raise max_iter, loosen tol, or try an accelerator or another majorizer.",
    Status.UNBOUNDED: "The iterates run off, so there may be no finite minimiser.",
    Status.STALLED: (
        "The map stopped making progress at a point that is not stationary. Try another start or "
        "majorizer, check the derivatives, or loosen tol if it is near rounding error."
    ),
    Status.STOPPED: "The callback ended the run.",
}


@dataclass(frozen=True)
class Certificate:
    """How a run ended, and how far its answer is from stationary.

    `scope` says what `stationarity` was measured on. `n_map_evals` also counts the evaluations
    of the MM map that an accelerator or a check asked for.
    """

    status: Status
    stationarity: float
    tol: float
    n_iter: int
    n_map_evals: int
    scope: str
    _evidence: Evidence = field(repr=False)

    def _copies(self, stationarities: list[float]) -> list[Certificate]:
        """Return a copy for each stationarity, quickly enough for every point of a path."""
        copies, fields, fill = [], dict(vars(self)), object.__setattr__
        for stationarity in stationarities:
            fields["stationarity"] = stationarity
            copies.append(copy := object.__new__(Certificate))
            fill(copy, "__dict__", fields.copy())
        return copies

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def conditions(self) -> Mapping[str, Condition]:
        """Zangwill's and Meyer's conditions Z1 to Z5 (thesis chapter 3), from this run."""
        unprobed = Condition(Verdict.NOT_CHECKED, "it takes extra evaluations; see mmcore.diagnose")
        cycle = Condition(Verdict.VIOLATED, "the iterates cycle, so no limit is a fixed point")
        descent, strict_descent = self._descent()
        return MappingProxyType(
            {
                "Z1": self._boundedness(),
                "Z2": unprobed,
                "Z3": descent,
                "Z4": strict_descent,
                "Z5": cycle if self._evidence.cycled else unprobed,
            }
        )

    def __str__(self) -> str:
        steps = f"{self.n_iter} iteration{'' if self.n_iter == 1 else 's'}"
        relation = "<=" if self.stationarity <= self.tol else ">"
        measure = f"stationarity {self.stationarity:.1e} {relation} {self.tol:g}"
        text = f"{self.status} after {steps}; {measure}"
        if self.scope != STATIONARY:
            text += f" (it shows {self.scope})"
        return text if self._evidence.has_objective else f"{text}; descent not checked"

    def _boundedness(self) -> Condition:
        radius = f"{self._evidence.radius:.3g}"
        if self.status is Status.UNBOUNDED:
            return Condition(Verdict.VIOLATED, f"the iterates were running off at norm {radius}")
        if self.status in (Status.MAX_ITER, Status.STOPPED) and self._evidence.receding:
            return Condition(Verdict.NOT_CHECKED, f"the norm was {radius} and still growing")
        return Condition(Verdict.OBSERVED, f"no iterate had a norm above {radius}")

    def _descent(self) -> tuple[Condition, Condition]:
        if not self._evidence.has_objective or self.n_iter == 0:
            reason = "no step was taken" if self._evidence.has_objective else "no objective given"
            return (Condition(Verdict.NOT_CHECKED, reason),) * 2
        fell = f"the objective never rose beyond rounding in {self.n_iter} iterations"
        descent = strict = Condition(Verdict.OBSERVED, fell)
        if self.scope == FIXED_POINT:
            descent = Condition(Verdict.OBSERVED, f"{fell}; stationarity was not measured")
        if self.status is Status.STALLED:
            stuck = f"the objective stopped falling at stationarity {self.stationarity:.3g}"
            descent = Condition(Verdict.VIOLATED, stuck)
        # Far out, a falling objective is level only because it has underflowed.
        if self._evidence.level_moves and self.status is not Status.UNBOUNDED:
            level = f"{self._evidence.level_moves} steps moved without lowering the objective"
            strict = Condition(Verdict.VIOLATED, level)
        return descent, strict


def advice(certificate: Certificate) -> str:
    """Return what happened and what to try, for a run that did not converge."""
    return f"{certificate}. {_ADVICE[certificate.status]}"
