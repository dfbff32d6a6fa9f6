"""How long sweeps may go on where a factor could take over."""

import math

# Sweeps that go unused are saved for later solves, up to so many solves' worth.
_SOLVES_AHEAD = 5


class Allowance:
    """Each solve earns the sweeps that a factor would have cost in its place."""

    def __init__(self) -> None:
        self._saved = math.inf

    def earn(self, worth: float) -> int:
        """Return the most that the next solve may take."""
        self._saved = min(self._saved + worth, _SOLVES_AHEAD * worth)
        return int(self._saved)

    def spend(self, sweeps: int) -> None:
        self._saved -= sweeps
