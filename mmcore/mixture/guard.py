"""Keeps a search from choosing a fit whose likelihood flatters it, and says why in each case."""

from typing import NamedTuple

import numpy as np

from mmcore.contracts import Vector
from mmcore.mixture.results import COLLAPSED, Candidate, Mixture

# Slopes per row of a component: past the first a fit is crowded, and past the second saturated.
_CROWDED, _SATURATED = 0.2, 0.9
# Parameters per row, past which the whole mixture is saturated.
_MOST_PARAMETERS = 0.6


def saturation(sizes: Vector, rows: Vector, n_parameters: int) -> str | None:
    """Say so if a fit has so many parameters for its rows that its likelihood means little."""
    if n_parameters > _MOST_PARAMETERS * rows.sum():
        return f"it is nearly saturated, with {n_parameters} parameters for {rows.sum():.0f} rows"
    if (sizes > _SATURATED * rows).any():
        return f"it is nearly saturated, with {_fullest(sizes, rows)}"
    return None


class Entry(NamedTuple):
    """A fit, before it is compared with those of other sizes."""

    n_components: int
    mixture: Mixture
    score: float

    flaw: str | None = None
    """Why it cannot win in any case."""

    crowding: str | None = None
    """Why it must also be the best once the `surcharge` is paid."""

    surcharge: float = 0.0

    @property
    def usable(self) -> float:
        return np.inf if self.flaw else self.score

    @property
    def roomy(self) -> float:
        return np.inf if self.crowding else self.usable

    @property
    def corrected(self) -> float:
        return self.usable + self.surcharge

    def collapsed(self) -> "Entry":
        return self._replace(flaw=COLLAPSED)

    def guarded(self, n: float, *, charged: bool) -> "Entry":
        """Apply the guard, given the number of rows. A held-out score needs no surcharge.

        A component with m rows pays for its d slopes m/(m − d) times over, as under AICc.
        """
        mixture = self.mixture
        sizes, rows = np.count_nonzero(mixture.coefs, axis=1), n * mixture.proportions
        entry = self._replace(flaw=self.flaw or saturation(sizes, rows, mixture.n_parameters))
        if not charged:
            return entry
        loads = np.minimum(sizes / rows, 0.99)
        return entry._replace(
            crowding=_fullest(sizes, rows) if loads.max() > _CROWDED else None,
            surcharge=float(np.log(n) * sizes @ (loads / (1 - loads))),
        )


def judge(entries: list[Entry]) -> tuple[Candidate, ...]:
    """Let a crowded fit keep its score only if it is the best of all once charged for that."""
    least = min(entry.corrected for entry in entries)

    def reason(entry: Entry) -> str | None:
        if entry.crowding and not entry.flaw and entry.corrected > least:
            return f"it is crowded, with {entry.crowding}, and loses once charged for that"
        return entry.flaw

    return tuple(
        Candidate.of(entry.n_components, entry.mixture, entry.score, reason(entry))
        for entry in entries
    )


def _fullest(sizes: Vector, rows: Vector) -> str:
    r = np.argmax(sizes / rows)
    return f"{sizes[r]} slopes for the {rows[r]:.0f} rows of one component"
