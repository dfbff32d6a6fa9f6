"""Takes a path many lams at a time, wherever the engine accepts the answers."""

from dataclasses import replace
from typing import cast

import numpy as np

from mmcore.contracts import L1, CoupledPenalty, Vector, cached_property
from mmcore.model import Penalties
from mmcore.solver.answers import Batch
from mmcore.solver.following import MOST_STEPS, Choice, Leader, choices_for, widest_gap
from mmcore.solver.knots import for_guesses
from mmcore.solver.ranks import as_sorted_norm
from mmcore.solver.verdicts import certified
from mmcore.solver.waypoints import Crowding, Route, with_waypoints
from mmcore.solver.working_set import WorkingSet

# Fewer lams than this do not repay a follower's start: with any waypoints, and without.
_FEWEST_FOLLOWED, _FEWEST_ASKED = 6, 2
# Rounding alone would keep any guess from meeting a smaller `tol`, such as 0.
_FINEST = 1e-17


class Strides:
    """Wherever it gives no answer, the working set is at the last one, and must find the next."""

    def __init__(
        self, working: WorkingSet, penalties: Penalties, lams: Vector, crowding: Crowding
    ) -> None:
        self._working, self._stated, self._model = working, penalties, working.model
        self._lams, self._crowding = lams[lams > 0], crowding
        self._leader: Leader | None = None
        self._lam = np.inf  # that of the last answer
        self._rest = self._next_rest = 0  # how many lams to leave to the working set
        self._height: float | None = None  # the objective at the start, if waypoints come next
        is_at_base = self._model.settings.init is None
        if is_at_base and self._is_crowded(self._lams[:1]) and self._widest < 1:
            self._lam = crowding.top(lams[0])
            self._height = working.problem(penalties.at(lams[0]), 0.0).objective(working.b)
        elif is_at_base and self._may_start_anywhere():
            self._lam = self._lams[0]

    @property
    def may_follow(self) -> bool:
        """Whether most answers are likely to be a follower's."""
        if self._are_too_few(self._lams, _FEWEST_ASKED + 1) or self._suits_majorizer():
            return False
        return bool(self._choices) and len(self._route(self._lams).lams) > _FEWEST_FOLLOWED

    def solve(self, lams: Vector) -> Batch | None:
        """Return the answers at the first few of some falling lams, if they can be had at once."""
        batch, positive = None, lams[lams > 0]
        if self._rest:
            self._rest -= 1
        elif self._leader is None and self._suits_majorizer():
            batch = self._by_majorizer(positive)
        else:
            batch = self._by_follower(positive)
        if batch and self._height is not None:  # The first trace begins where the fit did.
            batch.traces[0][0] = self._height
        self._lam, self._height = lams[len(batch.b) - 1 if batch else 0], None
        return batch

    def _may_start_anywhere(self) -> bool:
        """Say whether a follower could take the first lam too. Only a ridge's ever can."""
        if self._stated.l1_ratio > 0 or len(self._lams) < _FEWEST_FOLLOWED:
            return False
        return bool(self._choices) and self._choices[0][0].starts_anywhere

    def _suits_majorizer(self) -> bool:
        """Where rows are so few that groups can be swept on them, that beats a Gram matrix."""
        is_single = (self._guessed or self._stated).partition is None
        is_single = is_single and not self._model.settings.is_coupled
        return self._working.loss.takes_many and (is_single or not self._choices)

    def _by_majorizer(self, lams: Vector) -> Batch | None:
        working, model, tol = self._working, self._model, self._model.settings.tol
        if len(lams) < 2 or working.method.max_iter == 0 or model.settings.is_coupled:
            return None
        penalties = self._guessed or self._stated
        problem = working.problem(penalties.at(lams[:, None]), tol)
        b = working.method.majorizer.solve_many(problem, working.b)
        if b is None or len(b) == 0:
            self._give_way()
            return None
        term = problem.penalty if len(b) == len(lams) else penalties.at(lams[: len(b), None])
        points = np.concatenate([working.b[None], b])
        losses, gradients = np.asarray(working.loss.value(points)), working.loss.gradient(points)
        violations = np.abs(term.subgradient(b, gradients[1:])).max(axis=1)
        batch = certified(model, working.coordinates, term, points, losses, violations)
        if len(batch.b) < len(b):
            self._give_way()
        if len(batch.b) == 0:
            return None
        working.move_to(batch.b[-1])
        self._rest = max(self._rest, 1)
        return batch

    def _by_follower(self, lams: Vector) -> Batch | None:
        working, model = self._working, self._model
        if self._leader is None:
            if not (choices := self._choices_at(lams)):
                return None
            assert self._guessed is not None
            start = working.n_lams, working.expanded(), self._lam
            self._leader = Leader(model, self._guessed, choices, *start)
        while len(lams):
            self._lam = self._leader.lam
            route = self._route(lams)
            if not (batch := self._leader.stride(route.lams, route.is_rough)):
                break
            if asked := route.places[route.places < len(batch.b)].tolist():
                return batch.take(asked)
        b, self._leader = self._leader.expanded(), None
        working.move_to(b)
        # Models that go abreast give up only after a long time, and seldom do better further down.
        self._choices[:] = [each for each in self._choices if not each[0].is_abreast]
        self._give_way()
        return None

    def _choices_at(self, lams: Vector) -> list[Choice]:
        """Return the models that a follower could start with, if one is worth starting."""
        working, count = self._working, _FEWEST_FOLLOWED
        if self._are_too_few(lams, _FEWEST_ASKED) or working.has_run_off:
            return []
        if working.method.max_iter < MOST_STEPS or not self._choices:
            return []
        if self._model.settings.tol < _FINEST:
            return []
        route = self._route(lams).lams
        deepest = self._choices[0][0].coarsest ** count * self._lam
        if len(route) < count or route[count - 1] < deepest:
            return []
        needed = min(2 * int(np.count_nonzero(working.b)), self._model.size)
        return [each for each in self._choices if each[1] >= needed]

    def _route(self, lams: Vector) -> Route:
        return with_waypoints(self._lam, lams, self._widest, self._crowding.is_crowded)

    def _is_crowded(self, lams: Vector) -> bool:
        return any(map(self._crowding.is_crowded, lams.tolist()))

    def _are_too_few(self, lams: Vector, fewest: int) -> bool:
        return len(lams) < fewest and not self._is_crowded(lams[-1:])

    def _give_way(self) -> None:
        """Wait twice as long after each failure, so that trying again costs little in all."""
        self._rest, self._next_rest = self._next_rest, 2 * self._next_rest + 1

    @cached_property
    def _guessed(self) -> Penalties | None:
        """The penalties for guesses, with any knots that their function did not declare."""
        stated, settings = self._stated, self._model.settings
        if not self._working.method.extrapolates:
            return None
        if settings.is_coupled:
            return self._as_sorted_norm()
        if settings.l1_ratio == 0:
            return replace(stated, function=L1, partition=None, group_ratio=0.0)
        if stated.function.knots is not None:
            return stated
        term = stated.at(1.0)
        factors = term.strength[term.strength > 0]
        if term.groups is not None:
            factors = np.append(factors, term.groups.term.strength)
        function = for_guesses(stated.function, self._lams, factors)
        if function is None or (function.knots is None and settings.is_convex):
            return None
        return replace(stated, function=function)

    def _as_sorted_norm(self) -> Penalties | None:
        stated = self._stated
        if stated.outputs or not len(stated.unit):
            return None
        if self._are_too_few(self._lams, _FEWEST_FOLLOWED):
            return None
        strengths = self._lams * stated.l1_ratio
        norm = as_sorted_norm(cast(CoupledPenalty, stated.function), len(stated.unit), strengths)
        return None if norm is None else replace(stated, function=norm)

    @cached_property
    def _choices(self) -> list[Choice]:
        return [] if self._guessed is None else choices_for(self._model, self._guessed)

    @cached_property
    def _widest(self) -> float:
        if self._guessed is None or not self._choices:
            return 1.0
        return widest_gap(self._model, self._guessed, self._choices[0])
