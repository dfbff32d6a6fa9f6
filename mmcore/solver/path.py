"""Fits one model at any number of lams."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Fidelity, Indices, Matrix, PenaltyTerm, Vector, cached_property
from mmcore.data import Source
from mmcore.engine import Algorithm, Block, Certificate, Result, audit, run
from mmcore.model import Model, Penalties, Settings
from mmcore.solver.choice import absorbs, best_majorizer, choose_majorizer, require_tangents
from mmcore.solver.one_step import OneStep
from mmcore.solver.problem import Method, RegressionProblem
from mmcore.solver.starts import base_fit, pilot_fit
from mmcore.solver.working_set import WorkingSet


class Solution(NamedTuple):
    """The answers in the user's units, and in the user's order of lams."""

    lams: Vector
    coefs: Matrix
    intercepts: Vector
    objectives: Vector
    certificates: tuple[Certificate, ...]
    traces: tuple[Vector, ...]
    losses: Vector


class Batch(NamedTuple):
    """The answers at one lam or several in a row, on shared coordinates."""

    coordinates: Indices
    b: Matrix
    objectives: list[float]
    certificates: list[Certificate]
    traces: list[Vector]
    losses: list[float]


def batch_of(coordinates: Indices, result: Result, loss: Fidelity) -> Batch:
    assert result.objective is not None
    trace, value = result.trace.objective, loss.value(result.x)
    return Batch(
        coordinates, result.x[None], [result.objective], [result.certificate], [trace], [value]
    )


def _restore_ties(coefs: Matrix) -> None:
    """Make equal the sizes in each row that only the way back to the user's units has parted."""
    for row in coefs:
        order = np.argsort(sizes := np.abs(row))
        is_new = np.append(True, np.diff(sizes[order]) > 1e-15 * sizes[order[1:]])
        row[order] = np.copysign(sizes[order][is_new][is_new.cumsum() - 1], row[order])


class Solver:
    """A model, its penalties, the method chosen for it, and its preliminary fits."""

    def __init__(self, data: Source, settings: Settings) -> None:
        self.settings = settings
        self.model = model = Model.of(data, settings)
        require_tangents(model)
        majorizer = choose_majorizer(model)
        self.method = Method.of(model, majorizer, settings.accelerator, settings.max_iter)
        stated, adaptive = Penalties.on(model.coordinates, settings), settings.adaptive
        self.penalties = stated.adapted(self.pilot, adaptive.gamma) if adaptive else stated

    @cached_property
    def base(self) -> tuple[Vector, Vector]:
        return base_fit(self.model)

    @cached_property
    def pilot(self) -> Vector:
        return pilot_fit(self.model)

    @cached_property
    def one_step(self) -> OneStep:
        return OneStep(self.method, self.start(0.0))

    @cached_property
    def restarts(self) -> bool:
        """Whether each lam starts afresh, rather than from its neighbour."""
        majorizer = self.method.majorizer
        stuck_at_zero = majorizer.needs_pilot or (absorbs(self.model) and not majorizer.jumps)
        return stuck_at_zero or self.settings.lla_steps is not None

    def start(self, lam: float) -> Vector:
        """Return where the fit at `lam` starts, if it has no neighbour to start from."""
        model = self.model
        if self.settings.init is not None:
            b = model.to_coordinates(*self.settings.init)
            if not np.isfinite(model.loss.value(b)):
                raise ValueError("the loss is not finite at init; start nearer 0, or omit init")
            return b
        if self.restarts:
            # From lam_max up there is no need to leave 0, and the way back to it is slow.
            if self.method.majorizer.needs_pilot and not absorbs(model):
                violation = np.abs(self.penalties.at(lam).subgradient(*self.base)).max()
                if violation <= self.settings.tol * model.divisor:
                    return self.base[0]
            return self.pilot
        return self.base[0] if lam > 0 and model.size > model.n_free else model.origin

    def path(self, lams: Vector, advance: Callable[[int], object] | None = None) -> Solution:
        """Fit at every lam, from the largest down, and return the fits in the order given."""
        order = np.argsort(-lams, kind="stable")
        falling, batches = lams[order], []
        working = None
        if self.model.divisor:
            working = WorkingSet(self.model, self.method, len(lams))
            working.move_to(self.start(falling[0]))
        done = 0
        while done < len(lams):
            if working is None:
                batch = self._null()
            else:
                many = self._solve_many(working, falling) if done == 0 else None
                batch = many or self._solve(working, falling[done])
            batches.append(batch)
            done += len(batch.b)
            if advance is not None:
                advance(len(batch.b))
        return self._assemble(lams, order, batches)

    def _null(self) -> Batch:
        """Where no column has a gradient at the null fit, that is the answer at every lam."""
        model = self.model
        settled = Algorithm([], model.loss.value, lambda b: 0.0, runs_off=lambda b: False)
        result = run(settled, model.null.b, accelerator=None, tol=self.settings.tol, max_iter=0)
        return batch_of(np.arange(model.size), result, model.loss)

    def _solve(self, working: WorkingSet, lam: float) -> Batch:
        if self.settings.lla_steps == "quadratic":
            result = self.one_step.solve(self.penalties.at(lam))
            return batch_of(np.arange(self.model.size), result, self.model.loss)
        if self.settings.lla_steps is not None:
            return self._solve_in_steps(working, lam, self.settings.lla_steps)
        if self.restarts:
            working.move_to(self.start(lam))
        penalty = self.penalties.at(lam)
        result = working.solve_finely(penalty, self.settings.tol)
        if (
            self.restarts
            and self._may_return_to_base
            and (result.objective or 0.0) > self._base_value(penalty)
        ):
            working.move_to(self.base[0])
            result = working.solve_finely(penalty, self.settings.tol)
        return batch_of(working.coordinates, result, working.loss)

    @cached_property
    def _may_return_to_base(self) -> bool:
        """Whether the pilot was merely the default way off 0, which may have led nowhere better."""
        is_default = type(self.method.majorizer) is type(best_majorizer(self.model))
        return is_default and self.settings.init is None

    def _base_value(self, penalty: PenaltyTerm) -> float:
        return self.model.loss.value(self.base[0]) + penalty.value(self.base[0])

    def _solve_many(self, working: WorkingSet, lams: Vector) -> Batch | None:
        """Let the majorizer solve at many lams in one call, and check each answer."""
        lams = lams[lams > 0]
        offered = working.loss.takes_many and not (self.restarts or self.settings.is_coupled)
        if not offered or len(lams) < 2 or self.method.max_iter == 0:
            return None
        problem = working.problem(self.penalties.at(lams[:, None]), self.settings.tol)
        b = self.method.majorizer.solve_many(problem, working.b)
        if b is None or len(b) == 0:
            return None
        if len(b) < len(lams):
            problem = working.problem(self.penalties.at(lams[: len(b), None]), self.settings.tol)
        starts = np.vstack([working.b, b[:-1]])
        values = np.column_stack(
            [problem.loss.value(x) + problem.penalty.value(x) for x in (starts, b)]
        )
        stationarity = np.abs(problem.subgradient(b)).max(axis=1) / self.model.divisor
        if self.model.finer(float(values[-1, 1])) < 1:
            shares = np.array([*map(self.model.finer, values[:, 1].tolist())])
            stationarity[stationarity > shares * self.settings.tol] = np.inf
        certificates = audit(
            values,
            stationarity,
            np.linalg.norm(b, axis=1),
            rounding=np.asarray(problem.rounding(b)),
            tol=self.settings.tol,
        )
        if not (count := len(certificates)):
            return None
        working.move_to(b[count - 1])
        values, losses = values[:count], np.asarray(problem.loss.value(b))[:count].tolist()
        return Batch(
            working.coordinates,
            b[:count],
            values[:, 1].tolist(),
            certificates,
            list(values),
            losses,
        )

    def _solve_in_steps(self, working: WorkingSet, lam: float, steps: int) -> Batch:
        """Return Zou and Li's k-step estimate: k weighted-L1 fits, each weighted by the last."""
        model, tol = self.model, self.settings.tol
        true = RegressionProblem(model.loss, self.penalties.at(lam), tol * model.divisor, model)
        inner: list[Result] = []

        def advance(b: Vector) -> tuple[Vector, None]:
            tangent = true.linearized(b)
            # Any start below b's own value keeps descent, and a sparse one is far quicker.
            working.move_to(min(self.base[0], working.expanded(), b, key=tangent.objective))
            inner.append(working.solve_finely(tangent.penalty, tol))
            return working.expanded(), None

        algorithm = Algorithm(
            [Block("the LLA step", advance)],
            objective=true.objective,
            stationarity=lambda b: np.inf,  # The number of steps alone ends the run.
            rounding=true.rounding,
            runs_off=lambda b: False,
        )
        result = run(algorithm, self.start(lam), accelerator=None, tol=tol, max_iter=steps)
        certificate = replace(
            inner[-1].certificate,
            n_iter=result.certificate.n_iter,
            n_map_evals=sum(each.certificate.n_map_evals for each in inner),
            scope=f"stationarity of the weighted-L1 problem that defines the {steps}-step estimate",
        )
        return batch_of(np.arange(model.size), replace(result, certificate=certificate), model.loss)

    def _assemble(self, lams: Vector, order: Indices, batches: list[Batch]) -> Solution:
        """Convert to the user's units, and to the user's order of lams."""
        model = self.model
        shape = len(lams), *model.data.schema.shape
        coefs, intercepts = np.zeros(shape), np.zeros(shape[:-1])
        first = 0
        for coordinates, b, *_ in batches:
            rows = order[first : first + len(b)]
            intercepts[rows], columns, slopes = model.coordinates.to_user(coordinates, b)
            coefs.reshape(len(lams), -1)[rows[:, None], columns] = slopes
            first += len(b)
        if self.settings.is_coupled and not self.settings.standardize:
            _restore_ties(coefs.reshape(len(lams), -1))
        model.centre_outputs(intercepts, coefs, lams)
        pick = itemgetter(*order.argsort().tolist(), 0)  # Given two or more, it returns a tuple.

        def in_order(field: str) -> tuple[Any, ...]:
            return pick([*chain.from_iterable(map(attrgetter(field), batches))])[:-1]

        return Solution(
            lams.copy(),
            coefs,
            intercepts,
            np.array(in_order("objectives")),
            in_order("certificates"),
            in_order("traces"),
            np.array(in_order("losses")),
        )
