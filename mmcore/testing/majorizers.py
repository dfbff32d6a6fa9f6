"""The laws of a majorizer, on small problems of each kind that it says it can take.

A point is the coefficients of standardised columns, with any intercept first.
"""

from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import SUFFICIENT_DECREASE, Majorizer, Problem, Surrogate, Vector
from mmcore.data import Source
from mmcore.engine import Status
from mmcore.model import Model, Penalties, Settings
from mmcore.registry import get_loss
from mmcore.regression import FitOptions, check_problem, pick, solve_path
from mmcore.solver import RegressionProblem, Solver, obstacle_to
from mmcore.testing.law import Broken, Law, law
from mmcore.testing.strategies import problems
from mmcore.testing.targets import makers_for

LAWS: list[Law] = []
_LOSSES = ("gaussian", "logistic", "poisson", "cox", "gamma", "huber")
_PENALTIES = ("lasso", "scad", "log")
_FEATURES = {
    "sample_weight": "weights",
    "l1_ratio": "ridge",
    "offset": "offset",
    "penalty_factor": "penalty_factor",
    "groups": "groups",
    "bounds": "bounds",
}


def _check(arguments: dict[str, Any]) -> tuple[Source, Settings]:
    return check_problem(arguments["X"], arguments["y"], pick(FitOptions, arguments))


def _problems(majorizer: Majorizer) -> st.SearchStrategy[dict[str, Any]]:
    def supported(problem: dict[str, Any]) -> dict[str, Any]:
        return {
            k: v
            for k, v in problem.items()
            if k not in _FEATURES or _FEATURES[k] in majorizer.supports
        }

    def obstacle(loss: str) -> str | None:
        X = np.linspace(-1, 1, 12)[:, None]
        y = makers_for(get_loss(loss))[0](np.random.default_rng(0), X[:, 0])
        return obstacle_to(majorizer, Model.of(*_check({"X": X, "y": y, "loss": loss})))

    known = majorizer.losses or (*_LOSSES, "multinomial")
    if not (losses := [loss for loss in known if not obstacle(loss)]):
        raise AssertionError(f"{majorizer!r} can take no problem: it {obstacle(_LOSSES[0])}")
    structured = not {"groups", "bounds"}.isdisjoint(majorizer.supports)
    kinds = [
        problems(loss, each, rows=(15, 30), columns=(2, 4), structured=structured)
        for loss in losses
        for each in _PENALTIES
    ]
    stores = st.sampled_from([np.asarray, *[_thinned] * ("sparse" in majorizer.supports)])
    stored = st.builds(
        lambda given, store: given | {"X": store(given["X"])}, st.one_of(kinds), stores
    )
    return st.fixed_dictionaries({"problem": stored.map(supported)})


def _thinned(X: Vector) -> Any:
    """Return a sparse matrix of columns that are mostly 1, so that their centring matters."""
    from scipy import sparse

    return sparse.csc_array((np.abs(X) / 10 + 1) * (np.quantile(X, 0.25, axis=0) < X))


def _points(majorizer: Majorizer) -> st.SearchStrategy[dict[str, Any]]:
    shift = st.lists(st.sampled_from([0.0, 1.0, -0.5, 0.05, -2.0]), min_size=5, max_size=5)
    return st.builds(lambda given, shift: given | {"shift": shift}, _problems(majorizer), shift)


def _build(
    majorizer: Majorizer, arguments: dict[str, Any], shift: list[float]
) -> tuple[Problem, Vector, Surrogate]:
    """Return the problem that is really minimised, the null fit plus `shift`, and its surrogate."""
    model = Model.of(*_check(arguments))
    at = model.coordinates.nearest(model.null.b + np.resize(shift, model.size))
    at.setflags(write=False)
    penalty = Penalties.on(model.coordinates, model.settings).at(arguments["lam"])
    true = RegressionProblem(model.loss, penalty, 1e-8 * model.divisor, model)
    problem = majorizer.reformulate(true, at)
    surrogate = majorizer.majorize(problem, at)
    if np.shape(surrogate.minimizer) != at.shape or not np.isfinite(surrogate.minimizer).all():
        raise Broken(f"the step from {at} is {surrogate.minimizer}")
    return problem, at, surrogate


def _slack(problem: Problem, b: Vector) -> float:
    return 1e-11 * abs(problem.objective(b)) + 100 * problem.rounding(b)


@law(LAWS, "thesis condition R2", _points)
def tangency(majorizer: Majorizer, problem: dict[str, Any], shift: list[float]) -> None:
    """The surrogate equals the objective at the point where it is built."""
    built, at, surrogate = _build(majorizer, problem, shift)
    if not abs(surrogate.value(at) - built.objective(at)) <= _slack(built, at):
        raise Broken(
            f"at {at} it is {surrogate.value(at):.12g}, but F is {built.objective(at):.12g}"
        )


@law(LAWS, "thesis condition R3", _points, lambda majorizer: not majorizer.local, count=40)
def domination(majorizer: Majorizer, problem: dict[str, Any], shift: list[float]) -> None:
    """A global surrogate lies above the objective everywhere."""
    built, at, surrogate = _build(majorizer, problem, shift)
    # A bound on the curvature fails first along an axis of the Hessian.
    axes = np.linalg.eigh(built.loss.hessian(at).block(np.arange(len(at))))[1].T
    for way in (surrogate.minimizer - at, at, *axes, *np.eye(len(at))):
        for b in built.penalty.project(at + np.outer([1, -1, 0.01, -0.01, 0.2, -0.2, 3, -3], way)):
            if (gap := built.objective(b) - surrogate.value(b)) > _slack(built, b):
                raise Broken(f"the surrogate built at {at} is {gap:.3g} below the objective at {b}")


@law(LAWS, "thesis (3.2)", _points)
def step_lowers_surrogate(
    majorizer: Majorizer, problem: dict[str, Any], shift: list[float]
) -> None:
    """The step does not raise its own surrogate, and stays within any bounds."""
    built, at, surrogate = _build(majorizer, problem, shift)
    if not built.penalty.admits(surrogate.minimizer):
        raise Broken(f"the step from {at} to {surrogate.minimizer} leaves {built.penalty.box}")
    if not (rise := surrogate.value(surrogate.minimizer) - surrogate.value(at)) <= _slack(
        built, at
    ):
        raise Broken(f"the step from {at} to {surrogate.minimizer} raises it by {rise:.3g}")


@law(LAWS, "thesis (3.3)", _points, lambda majorizer: majorizer.local, count=40)
def sufficient_decrease(majorizer: Majorizer, problem: dict[str, Any], shift: list[float]) -> None:
    """A local step lowers the objective by a share of what its surrogate promises."""
    built, at, surrogate = _build(majorizer, problem, shift)
    level, new = built.objective(at), surrogate.minimizer
    promised, achieved = level - surrogate.value(new), level - built.objective(new)
    if not achieved >= SUFFICIENT_DECREASE * promised - _slack(built, at):
        raise Broken(
            f"the step from {at} promises a fall of {promised:.3g}, and brings {achieved:.3g}"
        )


@law(LAWS, "Zangwill's condition Z3", _problems, count=20)
def fixed_points(majorizer: Majorizer, problem: dict[str, Any]) -> None:
    """Where the steps stop, the objective is stationary."""
    options = {"majorizer": majorizer, "max_iter": 300, "tol": 1e-5}
    solver = Solver(*_check(problem | options))
    found, model = solve_path(solver, np.array([problem["lam"]]))[0], solver.model
    if found.certificate.status is Status.STALLED:
        b = model.to_coordinates(found.intercept, found.coef)
        pulls = solver.penalties.at(found.lam).subgradient(b, model.loss.gradient(b))
        # One that declares that it cannot leave 0 answers only for the other coefficients.
        if not majorizer.needs_pilot or np.abs(pulls[b != 0]).max(initial=0) > 1e-4 * model.divisor:
            raise Broken(f"the fit ends {found.certificate}")
