"""Which of the convergence theory of thesis chapter 3 applies to an algorithm, on the evidence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore.contracts import Accelerator, Vector
from mmcore.engine.adapter import Measure, Step, Steps, Surrogates, describe
from mmcore.engine.algorithm import Algorithm
from mmcore.engine.certificate import STATIONARY, Certificate, Condition, DescentError, Verdict
from mmcore.engine.loop import run
from mmcore.engine.minimize import check_run
from mmcore.engine.probes import Probes, unchecked, violated
from mmcore.registry import get_accelerator

_CONDITIONS = {
    "Z1": "bounded iterates",
    "Z2": "a continuous map",
    "Z3": "descent until stationary",
    "Z4": "strict descent",
    "Z5": "an isolated fixed point",
    "R1": "a regular objective",
    "R2": "tangency",
    "R3": "strict domination",
    "R4": "a continuous surrogate",
    "R5": "a unique step",
}
_ZANGWILL = ("Z1", "Z2", "Z3")
_CONCLUSIONS = {
    "M1": (_ZANGWILL, "every limit point is stationary"),
    "M2": (_ZANGWILL, "the objective converges to its value at a limit point"),
    "M3": (_ZANGWILL, "every limit point is a generalised fixed point"),
    "M4": ((*_ZANGWILL, "Z4"), "every limit point is a fixed point"),
    "M5": ((*_ZANGWILL, "Z4"), "steps shrink to 0, so limit points are one point or a continuum"),
    "M6": ((*_ZANGWILL, "Z4"), "with finitely many fixed points at each level, iterates converge"),
    "M7": ((*_ZANGWILL, "Z4"), "iterates converge to a limit point that is isolated"),
    "M8": ((*_ZANGWILL, "Z5"), "iterates converge to the isolated fixed point"),
}


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """Evidence on an algorithm, which prints as a report.

    Attributes:
        conditions: A verdict, with its evidence, for each of Z1 to Z5 and R1 to R5.
        rate: The factor by which the plain map shrinks the error near its limit, if it has one.
        certificate: That of the run, or None if a step broke descent.
        n_map_evals: The evaluations that the probes added to the run's.
    """

    conditions: Mapping[str, Condition]
    rate: float | None
    certificate: Certificate | None
    n_map_evals: int

    @property
    def conclusions(self) -> Mapping[str, bool]:
        """Whether every premise of each of M1 to M8 was observed."""
        return {name: not self._missing(name) for name in _CONCLUSIONS}

    def __repr__(self) -> str:
        lines = [f"Run: {self.certificate or 'stopped, because a step broke descent'}", ""]
        lines += [
            f"{name} {text:<25} {self.conditions[name]}" for name, text in _CONDITIONS.items()
        ]
        rate = (
            "not estimated" if self.rate is None else f"{self.rate:.4g} per step of the plain map"
        )
        lines += ["", f"Local rate of convergence: {rate}", ""]
        for name, (_, text) in _CONCLUSIONS.items():
            missing = ", ".join(self._missing(name))
            verdict = f"lacks {missing}" if missing else "supported"
            lines.append(f"{name} {verdict:<25} {text}")
        return "\n".join([*lines, "", "This is evidence from finitely many points, and no more."])

    def _missing(self, conclusion: str) -> list[str]:
        premises = _CONCLUSIONS[conclusion][0]
        return [name for name in premises if self.conditions[name].verdict is not Verdict.OBSERVED]


def diagnose(
    step: Steps,
    x0: Any,
    *,
    objective: Measure | None = None,
    surrogate: Surrogates = None,
    stationarity: Measure | None = None,
    feasible: Measure | None = None,
    project: Step | None = None,
    accelerator: str | Accelerator | None = None,
    tol: float = 1e-8,
    rtol: float = 0.0,
    max_iter: int = 10_000,
    seed: int = 0,
) -> Diagnosis:
    """Run `minimize`, then probe Zangwill's, Meyer's and the thesis's conditions near its iterates.

    A broken condition is reported, and neither raised nor warned of. R1 needs `objective`, and R2
    to R5 need `surrogate` too. The rate is Hunter and Li's: the spectral radius of the map's
    Jacobian at its limit. Unless `stationarity` has certified that limit, Z3 searches the objective
    for a way down from it. For a penalised regression, see `diagnose_fit`.

    Example:
        >>> report = diagnose(lambda x: x / 2, 1.0, objective=lambda x: x**2)
        >>> print(round(report.rate, 3), report.conditions["Z2"].verdict, report.conclusions["M8"])
        0.5 observed True
    """
    check_run(tol, max_iter, rtol)
    algorithm, layout = describe(
        step,
        x0,
        objective=objective,
        surrogate=surrogate,
        stationarity=stationarity,
        feasible=feasible,
        project=project,
    )
    chosen = None if accelerator is None else get_accelerator(accelerator)
    with np.errstate(all="ignore"):
        return examine(
            algorithm, layout.pack(x0), chosen, tol=tol, rtol=rtol, max_iter=max_iter, seed=seed
        )


def examine(
    algorithm: Algorithm,
    start: Vector,
    accelerator: Accelerator | None,
    *,
    tol: float,
    max_iter: int,
    seed: int,
    rtol: float = 0.0,
) -> Diagnosis:
    """Diagnose an algorithm whose arguments are already checked."""
    points, last, count = [start], start, 0

    def keep(x: Vector) -> None:
        nonlocal last, count
        last, count = x, count + 1
        if count in (1, 3, 10):
            points.append(x)

    # A fault in a surrogate is left for the probes to report.
    plain = algorithm._replace(blocks=[block.bare() for block in algorithm.blocks])
    certificate = None
    try:
        result = run(
            plain,
            start,
            accelerator=accelerator,
            tol=tol,
            rtol=rtol,
            max_iter=max_iter,
            callback=keep,
        )
        certificate, found = result.certificate, dict(result.certificate.conditions)
    except DescentError as error:
        found = dict.fromkeys(("Z1", "Z5"), unchecked("the run was cut short"))
        found |= dict.fromkeys(("Z3", "Z4"), violated(str(error)))
    probes = Probes(algorithm, points if last is points[-1] else [*points, last], accelerator, seed)
    found["Z2"] = probes.continuity()
    settles = certificate is not None and certificate.status != "unbounded"
    if not settles:
        probes.fixed_point = None
    if found["Z5"].verdict is not Verdict.VIOLATED:
        found["Z5"] = probes.isolation()
    if (objective := algorithm.objective) is not None:
        is_measured = certificate and certificate.converged and certificate.scope == STATIONARY
        if found["Z3"].verdict is Verdict.OBSERVED and not is_measured:
            found["Z3"] = probes.stationarity()
        found["R1"] = probes.regularity(objective)
        if found["Z5"].verdict is Verdict.VIOLATED and certificate and certificate.converged:
            found["R1"] = violated(f"the limit is not isolated: {found['Z5'].evidence}")
        if any(block.advance(start)[1] for block in algorithm.blocks):
            found["R2"], found["R3"] = probes.tangency(objective), probes.domination(objective)
            found["R4"], found["R5"] = probes.surrogate_continuity(), probes.uniqueness()
    absent = unchecked(f"no {'surrogate' if objective else 'objective'} given")
    conditions = {name: found.get(name, absent) for name in _CONDITIONS}
    return Diagnosis(conditions, probes.rate(), certificate, probes.n_map_evals)
