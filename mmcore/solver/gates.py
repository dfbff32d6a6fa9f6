"""What it takes for coordinates at 0 to enter, singly or a group at a time."""

import numpy as np

from mmcore.contracts import Groups, Indices, PenaltyTerm, Vector


def gate_of(penalty: PenaltyTerm) -> "Gate":
    limits = penalty.entry_slopes()
    return Gate(limits) if penalty.groups is None else GroupGate(limits, penalty.groups)


class Gate:
    """A coordinate enters when the pull on it passes its limit. Pulls may be mere upper bounds."""

    def __init__(self, limits: Vector) -> None:
        self.limits = limits

    def doubtful(self, pulls: Vector, share: float, inside: Indices) -> Indices:
        """Return all that are not `inside` and pass a share of their limits, or have NaN pulls."""
        doubtful = ~(pulls <= (self.limits if share == 1 else share * self.limits))
        doubtful[inside] = False
        return doubtful.nonzero()[0]

    def passing(self, columns: Indices, pulls: Vector, share: float) -> Indices:
        """Return those of some `columns`, whose pulls these are, that pass a share of theirs."""
        return columns[pulls > share * self.limits[columns]]

    def most_urgent(self, columns: Indices, pulls: Vector, count: int) -> Indices:
        """Return about `count` of some columns, or all if none has a limit."""
        if not (limits := self.limits[columns]).any():
            return columns
        return np.sort(columns[np.argpartition(pulls / limits, -count)[-count:]])

    def violation(self, columns: Indices, pulls: Vector) -> float:
        return float((pulls - self.limits[columns]).max(initial=0.0))


class GroupGate(Gate):
    """A group enters when the norm of what its coordinates' own limits leave passes its weight."""

    def __init__(self, limits: Vector, groups: Groups) -> None:
        super().__init__(limits)
        self._partition, self._weights = groups.partition, groups.term.entry_slopes()
        self._has_limits = bool(limits.any())

    def doubtful(self, pulls: Vector, share: float, inside: Indices) -> Indices:
        left = np.maximum(pulls - share * self.limits if self._has_limits else pulls, 0.0)
        doubtful = ~(self._partition.dual_norms(left) <= share * self._weights)
        doubtful[self._partition.owner[inside]] = False
        return self._partition.members(doubtful.nonzero()[0])

    def passing(self, columns: Indices, pulls: Vector, share: float) -> Indices:
        groups, strains = self._strains(columns, pulls - share * self.limits[columns])
        return self._partition.members(groups[strains > share * self._weights[groups]])

    def most_urgent(self, columns: Indices, pulls: Vector, count: int) -> Indices:
        groups, strains = self._strains(columns, pulls - self.limits[columns])
        spare = self._strains(columns, self.limits[columns])[1]
        if not (holds := self._weights[groups] + spare).any():
            return columns
        ranked = groups[np.argsort(-(strains + spare) / holds)]
        enough = np.searchsorted(self._partition.counts[ranked].cumsum(), count) + 1
        return self._partition.members(np.sort(ranked[: max(enough, 16)]))

    def violation(self, columns: Indices, pulls: Vector) -> float:
        if len(columns) == 0:
            return 0.0
        groups, strains = self._strains(columns, pulls - self.limits[columns])
        return float((strains - self._weights[groups]).max() * self._partition.unit[columns].max())

    def _strains(self, columns: Indices, left: Vector) -> tuple[Indices, Vector]:
        part, groups = self._partition.part(columns)
        return groups, part.dual_norms(np.maximum(left, 0.0))
