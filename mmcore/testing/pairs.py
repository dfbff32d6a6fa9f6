"""The laws of a loss and a penalty together, from the data to the fit."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import CoupledPenalty, Loss, Penalty, Vector
from mmcore.engine import ConvergenceWarning, Status
from mmcore.regression import fit
from mmcore.results import Fit
from mmcore.testing.law import Broken, Law, law
from mmcore.testing.strategies import problems

LAWS: list[Law] = []
_BY_COLUMN = "X", "penalty_factor", "groups", "bounds"
_OBJECTIVE = "the objective's definition"


class Pair(NamedTuple):
    loss: Loss
    penalty: Penalty


def _problems(pair: Pair) -> st.SearchStrategy[dict[str, Any]]:
    is_coupled = isinstance(pair.penalty, CoupledPenalty)

    def untied(problem: dict[str, Any]) -> dict[str, Any]:
        """Uneven weights and offsets leave even a kinked loss just one minimiser."""
        wobble = np.cos(np.arange(len(problem["X"])) ** 2).round(6)
        offset = wobble[::-1] / 5
        if is_coupled:
            problem.pop("penalty_factor", None)
        if pair.loss._has_outputs:
            offset = np.outer(offset, np.arange(problem["y"].shape[1]))
        return {"problem": {"sample_weight": 1 + wobble / 2, "offset": offset} | problem}

    return problems(*pair, rows=(25, 40), columns=(2, 4), structured=not is_coupled).map(untied)


def _fit(problem: dict[str, Any], **changes: Any) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fit(**problem | changes, tol=1e-8)


def _objective(pair: Pair, problem: dict[str, Any], intercept: Any, coef: Vector) -> float:
    """Return F from the plugins' values alone."""
    X, w, ratio = problem["X"], problem["sample_weight"], problem.get("l1_ratio", 1.0)
    sd = np.sqrt(np.cov(X.T, aweights=w, ddof=0).diagonal())
    t = np.abs(coef) * (sd if problem.get("standardize", True) else 1.0)
    lam = problem["lam"] * problem.get("penalty_factor", np.ones(len(sd))) + 0 * t
    value = pair.loss.bind(problem["y"], w).value(
        (problem["offset"] + intercept + X @ coef.T).ravel()
    )
    if isinstance(pair.penalty, CoupledPenalty):
        own = pair.penalty.value(np.copysign(t, coef), problem["lam"] * ratio)
        return float(value + own + (1 - ratio) * np.sum(lam * t**2) / 2)
    share = problem.get("group_ratio", 1.0) if "groups" in problem or coef.ndim == 2 else 0.0
    groups = np.broadcast_to(problem.get("groups", np.arange(len(sd))), t.shape).ravel()
    t, lam = t.ravel(), lam.ravel()
    if share < 1:
        value += pair.penalty.value(t, lam * ratio * (1 - share)).sum()
    if share > 0:
        members = groups == np.unique(groups)[:, None]
        norms, strengths = (np.sqrt(members @ each**2) for each in (t, lam))
        value += pair.penalty.value(norms, strengths * ratio * share).sum()
    return float(value + (1 - ratio) * lam @ t**2 / 2)


@law(LAWS, "thesis (3.3)", _problems, count=12)
def descent(pair: Pair, problem: dict[str, Any]) -> None:
    """The objective never rises, and the fit reports its true value."""
    found = _fit(problem)
    trace, true = found.trace.objective, _objective(pair, problem, found.intercept, found.coef)
    if (np.diff(trace) > 1e-9 * (1 + np.abs(trace[1:]))).any():
        raise Broken(f"the trace is {trace}")
    if not abs(true - found.objective) <= 1e-8 * (1 + abs(true) + np.abs(found.coef).sum()):
        raise Broken(f"the fit reports {found.objective:.12g}, but the objective is {true:.12g}")


@law(LAWS, "thesis conclusion M1", _problems, count=12)
def optimality(pair: Pair, problem: dict[str, Any]) -> None:
    """The fit converges, and no small move lowers the objective at first order."""
    found = _fit(problem)
    if found.certificate.status is Status.UNBOUNDED:
        return
    if not found.certificate.converged:
        raise Broken(f"the fit ends {found.certificate}")
    lower, upper = problem.get("bounds", (-np.inf, np.inf))
    if ((found.coef < lower) | (found.coef > upper)).any():
        raise Broken(f"the slopes {found.coef} are out of their bounds")
    b = np.concatenate([np.expand_dims(found.intercept, -1), found.coef], axis=-1)
    level, axes = (
        _objective(pair, problem, b[..., 0], b[..., 1:]),
        np.eye(b.size).reshape(-1, *b.shape),
    )
    for step in 1e-6 * np.concatenate([axes, -axes]):
        intercept, slopes = (b + step)[..., 0], (b + step)[..., 1:].clip(lower, upper)
        if (fall := level - _objective(pair, problem, intercept, slopes)) > 1e-10 * (
            1 + abs(level)
        ):
            raise Broken(f"moving the intercept and slopes by {step} lowers it by {fall:.3g}")


def _require_same(problem: dict[str, Any], change: str, **changes: Any) -> None:
    before, after = _fit(problem), _fit(problem, **changes)
    if not (before.certificate.converged and after.certificate.converged):
        return
    if not abs(before.objective - after.objective) <= 1e-6 * (1 + abs(before.objective)):
        raise Broken(
            f"{change} takes the objective from {before.objective:.10g} to {after.objective:.10g}"
        )


@law(LAWS, _OBJECTIVE, _problems, count=8)
def row_order(pair: Pair, problem: dict[str, Any]) -> None:
    """The order of the rows makes no difference."""
    reversed_rows = {key: problem[key][::-1] for key in ("X", "y", "sample_weight", "offset")}
    _require_same(problem, "reversing the rows", **reversed_rows)


@law(LAWS, _OBJECTIVE, _problems, lambda pair: not isinstance(pair.penalty, CoupledPenalty), 8)
def column_order(pair: Pair, problem: dict[str, Any]) -> None:
    """The order of the columns makes no difference."""
    columns = {key: problem[key][..., ::-1] for key in _BY_COLUMN if key in problem}
    _require_same(problem, "reversing the columns", **columns)


@law(LAWS, _OBJECTIVE, _problems, count=8)
def shifts_and_units(pair: Pair, problem: dict[str, Any]) -> None:
    """With standardised columns, neither their origins nor their units make a difference."""
    units = 10.0 ** np.arange(problem["X"].shape[1])
    X, bounds = (
        (problem["X"] + 5) * units,
        problem["bounds"] / units if "bounds" in problem else None,
    )
    _require_same(
        problem | {"standardize": True}, "shifting and scaling the columns", X=X, bounds=bounds
    )
