"""Lets an accelerator propose, and keeps what it proposes only if that is safe."""

import math

import numpy as np

from mmcore.contracts import Accelerator, Memory
from mmcore.engine.certificate import DescentError
from mmcore.engine.checks import OUTSIDE_DOMAIN, TIE, CheckedMap, Point
from mmcore.engine.domain import Domain
from mmcore.engine.repulsion import Repulsion
from mmcore.engine.trial import Trial
from mmcore.engine.watch import Tolerance
from mmcore.engine.watchdog import Watchdog

# A run that has been led to a repelling fixed point this often goes on with the plain map.
_ESCAPES = 5


class Acceleration:
    """An accelerator, over one run."""

    def __init__(
        self, mm: CheckedMap, accelerator: Accelerator, start: Point, tol: Tolerance
    ) -> None:
        self.mm, self.accelerator, self.tol = mm, accelerator, tol
        self.is_opaque = mm.algorithm.opaque
        is_chained = accelerator.chains and self.is_opaque
        self.memory, self.domain = Memory(chained=is_chained), Domain(mm.algorithm, start.x)
        self.repulsion = Repulsion(mm, self.domain, start.x)
        self.watchdog = Watchdog(mm, self._link, self._is_done) if is_chained else None
        self.kept_at = 0  # the last iteration that left the plain sequence
        self.escapes = 0

    def after(self, here: Point) -> Point:
        """Return the iterate after `here`, which is never worse than the plain one."""
        plain = self.mm.image(here)
        if self.escapes == _ESCAPES:
            return plain
        with np.errstate(all="ignore"):
            watchdog = self.watchdog
            proposal, plain = watchdog.follow(here, self.memory) if watchdog else self._single(here)
            if proposal is not plain and proposal and not self._leads_on(proposal):
                proposal = None
        if watchdog:
            watchdog.adapt(was_kept=proposal is not None)
        if proposal is None:
            self.memory.accepted = False
        elif proposal is not plain:
            self.kept_at = self.mm.n_iter + 1
        return proposal or plain

    def way_out(self, here: Point) -> Point | None:
        """Return a point to go on from, if proposals led to one that the plain map runs from."""
        if not (self.is_opaque and self.kept_at) or self.escapes == _ESCAPES:
            return None
        with np.errstate(all="ignore"):
            point = self.repulsion.way_out(here)
        if point is not None:
            self.memory, self.escapes = Memory(chained=self.memory.chained), self.escapes + 1
        return point

    def share_blame(self, error: DescentError) -> None:
        """Reword the error of a step that failed where only a proposal had led it."""
        if self.is_opaque and self.kept_at:
            error.args = (
                f"the accelerator {type(self.accelerator).__name__} may have left the domain: "
                f"after its proposal was kept at iteration {self.kept_at}, {error}. State the "
                "domain with `feasible` or `project`, or pass accelerator=None to test the map",
            )

    def _ask(self, trial: Trial) -> Trial:
        trial.ask(self.accelerator, self.memory)
        if self.is_opaque:
            self.repulsion.note(trial.here)
        return trial

    def _link(self, head: Point) -> Trial | None:
        if self.mm.try_image(head) is None:
            return None
        return self._ask(Trial(self.mm, self.domain, head, self._is_done))

    def _single(self, here: Point) -> tuple[Point | None, Point]:
        """Return one proposal, unless it is worse than the plain point, and that point."""
        trial = self._ask(Trial(self.mm, self.domain, here))
        proposal, self.memory.accepted = trial.proposal, True
        if proposal and self.accelerator.chains:
            proposal = trial.steadied(proposal)
        proposal = proposal and self.mm.appraise(proposal)
        if proposal and self._no_worse(proposal, trial.plain) and not self._lags(proposal, trial):
            return proposal, trial.plain
        return None, trial.plain

    def _lags(self, proposal: Point, trial: Trial) -> bool:
        """Where the map gathers speed, a proposal has a smaller residual just by hanging back."""
        here, plain = trial.here, trial.plain
        if self.mm.algorithm.objective is not None or proposal is plain:
            return False
        is_behind = (proposal.x - plain.x) @ (plain.x - here.x) < 0
        return bool(is_behind) and self._measure(plain) >= self._measure(here)

    def _no_worse(self, proposal: Point, plain: Point) -> bool:
        if proposal is plain:
            return True
        gain = plain.value - proposal.value
        if abs(gain) > TIE * abs(plain.value):
            return gain > 0
        # The objective is absent, or cannot tell the two apart.
        return self._measure(proposal) <= self._measure(plain)

    def _leads_on(self, proposal: Point) -> bool:
        """Take a user's next step early, so that a proposal from which it fails is taken back."""
        if not self.is_opaque or self._is_done(proposal):
            return True
        return not math.isnan(self._measure(proposal)) and bool(self.mm.try_image(proposal))

    def _is_done(self, point: Point) -> bool:
        return self._measure(point) <= self.tol.at(point.x)

    def _measure(self, point: Point) -> float:
        try:
            return self.mm.stationarity(point)
        except OUTSIDE_DOMAIN:
            return math.nan
