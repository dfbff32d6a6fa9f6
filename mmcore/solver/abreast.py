"""Fits many lams side by side on a cluster, so that they share each pass over the rows.

A lam cannot then start from its neighbour's answer. It starts from the path of the client's sample
of the rows, which is nearer still. The sample decides nothing else: each fit is the engine's run on
all the rows, and has their certificate.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np
from numpy.linalg import norm

from mmcore.contracts import Vector, cached_property
from mmcore.engine import run
from mmcore.fidelity import LARGEST_GUESS, RemoteFidelity, Tilted, likely_members
from mmcore.model import Model, Penalties
from mmcore.solver.answers import Batch
from mmcore.solver.problem import Carry, Method, RegressionProblem
from mmcore.solver.working_set import WorkingSet
from mmcore.workers import together

T = TypeVar("T")

# The most fits at a time, and the most entries in all their Hessians, which a block may be sending.
_MOST_FITS, _MOST_ENTRIES = 128, 2**22
# Each fit of a kinked loss brings rows of its own to the client.
_MOST_KINKED_FITS = 8
# With fewer rows than this for each non-zero coefficient, the sample's fit says little.
_FEWEST_ROWS = 10
# The most steps that are spent on seeing where a start leads.
_TRIAL = 50
# Two starts that differ by this share of their size lead to the same minimum.
_SAME = 1e-3


def needs_passes(model: Model) -> bool:
    """Say whether each evaluation of the loss is a pass over a cluster."""
    return not model.loss.is_local and model.quickest_loss is model.loss


def side_by_side(
    model: Model, work: Callable[[Model, int], T], points: Sequence[Vector]
) -> list[T]:
    """Return `work(model, i)` for the place of each point. On a cluster, they share passes."""
    if not needs_passes(model):
        return [work(model, i) for i in range(len(points))]
    waves = in_waves(model, lambda i: work(_for_one_fit(model, None), i), points)
    return [each for wave in waves for each in wave]


def _for_one_fit(model: Model, near: Vector | None) -> Model:
    return replace(model, loss=cast(RemoteFidelity, model.loss).for_one_fit(near))


def working_set_at(method: Method, start: Vector, *, is_near: bool) -> WorkingSet:
    """Return the means for one fit that runs beside others, from a start that `is_near` or not."""
    model = _for_one_fit(method.model, start if is_near else None)
    working = WorkingSet(model, replace(method, model=model), 1)
    working.move_to(start)
    return working


def in_waves(model: Model, fit: Callable[[int], T], starts: Sequence[Vector]) -> Iterator[list[T]]:
    """Yield `fit(i)` for each start's place, as many at a time as may share passes."""
    members = min(max(map(likely_members, starts), default=1), model.size, LARGEST_GUESS)
    most = _MOST_KINKED_FITS if model.loss.kinked else _MOST_FITS
    width = min(most, _MOST_ENTRIES // members**2)
    for first in range(0, len(starts), width):
        yield together(fit, [(i,) for i in range(first, min(first + width, len(starts)))])


class _Point(NamedTuple):
    b: Vector
    gradient: Vector


class _Answer(NamedTuple):
    lam: float
    point: _Point
    batch: Batch


class Abreast:
    """A path on a cluster, from `first`. `solve` makes the fit at a lam from a working set."""

    def __init__(
        self,
        method: Method,
        penalties: Penalties,
        solve: Callable[[WorkingSet, float], Batch],
        first: Vector,
    ) -> None:
        self._method, self._penalties, self._solve, self._first = method, penalties, solve, first
        self._model, self._loss = method.model, cast(RemoteFidelity, method.model.loss)
        self._has_all = self._model.data.sample().n_rows == self._model.data.n_rows

    def afresh(self, lams: Vector) -> Iterator[Batch]:
        """Yield the fits at all the lams, for a method that has its own start for each."""

        def fit(i: int) -> Batch:
            return self._solve(working_set_at(self._method, self._first, is_near=False), lams[i])

        for wave in in_waves(self._model, fit, [self._first] * len(lams)):
            yield from wave

    def from_sample(self, lams: Vector) -> Iterator[Batch]:
        """Yield the fits at the first of some falling lams: all that the sample can guide."""
        is_settled = self._has_all or self._model.settings.has_one_minimum
        if self._loss.kinked and not is_settled:
            return
        first, starts = self._first, self._sample_path(lams)
        level, last = self._loss.value(first), _Point(first, self._loss.gradient(first))

        def fit(i: int) -> _Answer:
            working = working_set_at(self._method, starts[i], is_near=True)
            penalty = self._penalties.at(lams[i])
            value = working.loss.value(starts[i]) + penalty.value(starts[i])
            if value < level + penalty.value(first) - self._model.null.rounding(first):
                return self._answer(working, lams[i])
            return self._answer_from(first, lams[i])

        for wave in in_waves(self._model, fit, starts):
            if not is_settled:
                self._keep_to_path(last, wave)
            last = wave[-1].point
            yield from (each.batch for each in wave)

    def _answer(self, working: WorkingSet, lam: float) -> _Answer:
        batch = self._solve(working, lam)
        return _Answer(lam, _Point(working.b, working.gradient()), batch)

    def _answer_from(self, start: Vector, lam: float) -> _Answer:
        return self._answer(working_set_at(self._method, start, is_near=True), lam)

    @cached_property
    def _on_sample(self) -> Method:
        model = replace(self._model, data=self._model.data.sample(), loss=self._loss.sample)
        return replace(self._method, model=model)

    def _sample_path(self, lams: Vector) -> list[Vector]:
        """Return the sample's fits, for as long as they converge and it has rows enough."""
        model, path = self._on_sample.model, list[Vector]()
        working = WorkingSet(model, self._on_sample, len(lams))
        working.move_to(self._first)
        most = np.inf if self._has_all else model.data.n_rows * model.loss.outputs / _FEWEST_ROWS
        for lam in lams:
            result = working.solve_finely(self._penalties.at(lam), model.settings.tol)
            if not result.certificate.converged or np.count_nonzero(result.x) > most:
                break
            path.append(working.expanded())
        return path

    def _keep_to_path(self, last: _Point, answers: list[_Answer]) -> None:
        """Where there may be many minima, replace any that its neighbour would not have led to.

        Each round settles the first that is in doubt for good, and nearly always the rest.
        """
        checked: dict[int, Vector] = {}
        while astray := dict(self._astray(last, answers, checked)):
            jobs = [(start, answers[i].lam) for i, start in astray.items()]
            for i, answer in zip(astray, together(self._answer_from, jobs), strict=True):
                answers[i] = answer

    def _astray(
        self, last: _Point, answers: list[_Answer], checked: dict[int, Vector]
    ) -> Iterator[tuple[int, Vector]]:
        """Yield the place of each answer that is off the path, and a start that is on it.

        `checked` is kept as the neighbour from which each answer is known to follow.
        """
        start = last.b
        for i, (lam, own, _) in enumerate(answers):
            if i in checked and norm(start - checked[i]) <= _SAME * norm(start):
                end = own.b
            else:
                end, checked[i] = self._onward(last, start, lam), start
            is_close = norm(end - own.b) <= norm(own.b - start) / 2 + _SAME * norm(own.b)
            if is_close and np.array_equal(end != 0, own.b != 0):
                last, start = own, own.b
            else:
                yield i, start
                start = end

    def _onward(self, known: _Point, start: Vector, lam: float) -> Vector:
        """Return where the sample goes from a start, given the true gradient at a point nearby."""
        method, sample, tol = self._on_sample, self._loss.sample, self._model.settings.tol
        loss, model = Tilted(sample, known.gradient - sample.gradient(known.b)), method.model
        problem = RegressionProblem(loss, self._penalties.at(lam), tol * model.divisor, model)
        # Whether coefficients run off is a matter of the true loss.
        algorithm = method.algorithm(problem, Carry())._replace(runs_off=lambda b: False)
        return run(algorithm, start, accelerator=method.accelerator, tol=tol, max_iter=_TRIAL).x
