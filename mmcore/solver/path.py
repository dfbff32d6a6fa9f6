"""Fits one model at any number of lams."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mmcore.contracts import PenaltyTerm, Vector, cached_property
from mmcore.data import Source
from mmcore.engine import Algorithm, Block, Result, run
from mmcore.model import Model, Penalties, Settings
from mmcore.solver.abreast import Abreast, needs_passes
from mmcore.solver.answers import Batch, Solution, assemble, batch_of
from mmcore.solver.choice import absorbs, best_majorizer, choose_majorizer, require_tangents
from mmcore.solver.one_step import OneStep
from mmcore.solver.problem import Method, RegressionProblem
from mmcore.solver.starts import base_fit, pilot_fit
from mmcore.solver.strides import Strides
from mmcore.solver.waypoints import Crowding
from mmcore.solver.working_set import WorkingSet
from mmcore.workers import stop_if_abandoned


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
        order, batches = (-lams).argsort(kind="stable"), []

        def keep(batch: Batch) -> int:
            stop_if_abandoned()
            batches.append(batch)
            if advance is not None:
                advance(len(batch.b))
            return len(batch.b)

        if self.model.divisor:
            self._descend(lams[order], keep)
        else:
            for _ in lams:
                keep(self._null())
        return assemble(self.model, lams, order, batches)

    def _descend(self, lams: Vector, keep: Callable[[Batch], int]) -> None:
        """Hand the answers at falling lams, one or several at a time, to what counts them."""
        working = WorkingSet(
            self.model, self.method, len(lams), lambda: self.penalties.at(lams[-1])
        )
        start = self.start(lams[0])
        for batch in self._abreast(lams, start):
            start, lams = batch.b[-1], lams[keep(batch) :]
        working.move_to(start)
        crowding = Crowding(self.model, self.penalties, lambda: self.base)
        strides = None if self.restarts else Strides(working, self.penalties, lams, crowding)
        is_passes = working.is_mostly_passes or (strides is not None and strides.may_follow)
        with self.model.data.sharing_cores(is_passes=is_passes):
            while len(lams):
                batch = (strides and strides.solve(lams)) or self._solve(working, lams[0])
                lams = lams[keep(batch) :]

    def _abreast(self, lams: Vector, start: Vector) -> Iterator[Batch]:
        """On a cluster, yield the answers at as many of the first lams as can share passes."""
        if needs_passes(self.model) and self.settings.lla_steps is None:
            abreast = Abreast(self.method, self.penalties, self._solve, start)
            yield from abreast.afresh(lams) if self.restarts else abreast.from_sample(lams)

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
