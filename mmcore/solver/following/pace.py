"""How many lams a follower should try in a round, going by how its last rounds went.

The lams of a round share each pass over the members' columns, but all after the first that fails
are wasted.
"""

import math

MOST_STEPS = 20
# Entrants can mostly be foreseen for so many lams. Once some were not, rounds grow slowly past it.
_FORESEEN = 3
# A step that had to be shortened counts as so many, for a lam that needs several is seldom reached.
_STEP_BACK = 6


class Pace:
    """A round has up to `longest` new lams. It may begin with one more try at the last."""

    def __init__(self) -> None:
        self.longest, self.deepest, self._reach = 0, 1.0, 1.0
        self._was_outrun = False
        self._rate = 1.0  # the share of the violation that the last correction left
        self.restart()

    def allow(self, longest: int, deepest: float) -> None:
        """Set the most lams in a round, and the least share of its first that its last may be."""
        if longest > self.longest == 1:  # Not at the outset, where far too many would enter.
            self._reach = min(longest, _FORESEEN)
        self.longest, self.deepest = longest, deepest

    def lengthen(self) -> None:
        """Have the next round as long as is allowed."""
        self._reach = self.longest

    def restart(self) -> None:
        self.steps = 0  # those taken at the lam in hand
        self.left = math.inf  # the violation that they left, if it is a fair yardstick

    @property
    def is_correcting(self) -> bool:
        """Whether the members are thought to be all that the lam in hand needs."""
        return self.left < math.inf

    def span(self, lams: list[float]) -> int:
        """Return how many of some falling lams the model should hold for."""
        count = min(int(self._reach), self.longest, len(lams))
        while count > 1 and lams[count - 1] < self.deepest * lams[0]:
            count -= 1
        return count

    def count(self, lams: list[float], tol: float) -> int:
        """Return how many to try. A correction that should be the last takes the next lam along."""
        return max(self.span(lams), min(2, len(lams)) * (self.left * self._rate < tol))

    def record(self, violations: list[float], tol: float, is_outrun: bool) -> float | None:
        """Take a round's violations, up to the first above `tol`, and whether a newcomer is why.

        Return the share of the last one that the first step left, 0 if that is not known, or None
        if the follower has lost its way.
        """
        left, is_stuck = violations[-1], len(violations) == 1
        rate = 0.0 if is_outrun and is_stuck else violations[0] / self.left
        self._rate = rate or self._rate
        if left <= tol:
            gain = 0.5 if self._was_outrun and self._reach >= _FORESEEN else 1.0
            self._reach = min(self._reach + gain * (self.steps == 0), self.longest)
            self.restart()
            return rate
        # Newcomers show only that the forecast went a little too far, and not that the model did.
        self._reach = max(self._reach - 1 if is_outrun else self._reach / 2, 1)
        self._was_outrun, self.steps = self._was_outrun or is_outrun, self.steps * is_stuck + 1
        self.left = math.inf if is_outrun else left
        return rate if left < math.inf and rate <= 10 and self.steps < MOST_STEPS else None

    def step_back(self, passed: int) -> float | None:
        """As `record`, for a round whose step had to be shortened after so many lams had passed."""
        self._reach, self.left = max(self._reach / 2, 1), math.inf
        self.steps = self.steps * (passed == 0) + _STEP_BACK
        return 1.0 if self.steps < MOST_STEPS else None
