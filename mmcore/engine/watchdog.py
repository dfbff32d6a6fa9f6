"""Follows several proposals in a row before the objective has its say.

The fastest schemes go uphill now and then. Along a chain the objective may rise, unseen, and only
the residual step(x) − x guards each link. Its end must be no worse than the plain point.
"""

from collections.abc import Callable

from mmcore.contracts import Memory
from mmcore.engine.checks import TIE, CheckedMap, Point
from mmcore.engine.trial import Trial

# The evaluations of the map after which a chain is held to the objective.
_SPAN = 12
# The most spans that a chain may take to get down to the plain point.
_CHANCES = 3
# A link may never multiply the largest residual so far by more than this.
_SURGE = 10.0


class Watchdog:
    """`ask(point)` puts a point to the accelerator, and returns None if the map fails there."""

    def __init__(
        self, mm: CheckedMap, ask: Callable[[Point], Trial | None], is_done: Callable[[Point], bool]
    ) -> None:
        self.mm, self.ask, self.is_done = mm, ask, is_done
        self.span = _SPAN
        self.peak, self.links = 0.0, 0  # the largest residual so far, and the links guarded

    def follow(self, here: Point, memory: Memory) -> tuple[Point | None, Point]:
        """Return the end of a chain, unless it is worse than the plain point, and that point."""
        head: Point | None = here
        plain = here
        for _ in range(_CHANCES if self.span == _SPAN else 1):
            head, plain = self._stretch(head or plain, plain, memory)
            if head is None or (end := self.mm.appraise(head)) is None:
                break
            if not end.value - plain.value > 10 * TIE * abs(plain.value):
                return end, plain
        return None, plain

    def adapt(self, was_kept: bool) -> None:
        """After a failure, chains start again from a single link."""
        self.span = min(2 * self.span + 3, _SPAN) if was_kept else 0

    def _stretch(self, head: Point, plain: Point, memory: Memory) -> tuple[Point | None, Point]:
        """Go on for one span, or until the run is done, and end with a step of the map."""
        budget = self.mm.n_map_evals + self.span
        while (trial := self.ask(head)) is not None:
            if head is plain:
                plain = trial.plain
            is_last = self.mm.n_map_evals >= budget
            sound = self._sound_proposal(trial, is_last)
            head, memory.accepted = sound or trial.plain, sound is not None
            if is_last or self.is_done(head):
                return trial.steadied(head), plain
        return (plain if head is plain else None), plain

    def _sound_proposal(self, trial: Trial, is_last: bool) -> Point | None:
        """Judge a proposal by the residual at both ends of its move.

        The residual may rise within a bound that decays, as in DAAREM (Henderson and Varadhan,
        2019). It must rise on the way down from a saddle, so a move also passes if it goes with
        the map, by the trapezoidal rule.
        """
        proposal, here = trial.proposal, trial.here
        meets_objective = is_last and self.mm.algorithm.objective is not None
        if proposal is None or proposal is trial.plain or meets_objective:
            return proposal
        if (image := self.mm.try_image(proposal)) is None:
            return None
        self.peak, self.links = max(self.peak, self.mm.residual(here)), self.links + 1
        if (size := self.mm.residual(proposal)) <= self.peak / self.links:
            return proposal
        before, after = trial.once.x - here.x, image.x - proposal.x
        goes_with_map = (before + after) @ (proposal.x - here.x) > 0
        return proposal if goes_with_map and size <= _SURGE * self.peak else None
