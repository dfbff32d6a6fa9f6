"""Coordinates in groups, each of which is a run of neighbours."""

from dataclasses import dataclass

import numpy as np

from mmcore.contracts.arrays import Indices, Vector
from mmcore.contracts.memo import Recent, cached_property


@dataclass(frozen=True, eq=False)
class Partition:
    """Group g is coordinates starts[g] to starts[g + 1], and its norm is that of unit·b on them.

    The free coordinates come first, in a group for each column.
    """

    starts: Indices
    unit: Vector

    @cached_property
    def counts(self) -> Indices:
        """The size of each group."""
        return np.diff(self.starts)

    @cached_property
    def owner(self) -> Indices:
        """The group of each coordinate."""
        return np.arange(len(self.counts)).repeat(self.counts)

    def sums(self, v: Vector) -> Vector:
        """Return the sum of v over each group."""
        return np.add.reduceat(v, self.starts[:-1], axis=-1)

    def norms(self, b: Vector) -> Vector:
        """Return each group's norm."""
        return np.sqrt(self.sums(np.square(self.unit * b)))

    def dual_norms(self, gradient: Vector) -> Vector:
        """Return the weight that each group's norm needs, to hold it at 0 against a gradient."""
        return np.sqrt(self.sums(np.square(gradient / self.unit)))

    def spread(self, values: Vector) -> Vector:
        """Return, for each coordinate, the value of its group."""
        return values.repeat(self.counts, axis=-1)

    def members(self, groups: Indices) -> Indices:
        """Return the coordinates of some groups, in their order."""
        counts = self.counts[groups]
        shifts = self.starts[groups] - (counts.cumsum() - counts)
        return shifts.repeat(counts) + np.arange(counts.sum())

    def whole(self, coordinates: Indices) -> Indices:
        """Return some coordinates with the rest of their groups, in order."""
        return self.members(np.unique(self.owner[coordinates]))

    def take(self, coordinates: Indices) -> tuple["Partition", Indices]:
        """`part`, for coordinates that will be asked for again."""
        return self._taken.at(coordinates, self.part)  # type: ignore[arg-type]

    @cached_property
    def _taken(self) -> Recent[tuple["Partition", Indices]]:
        return Recent(2)

    def part(self, coordinates: Indices) -> tuple["Partition", Indices]:
        """Return the partition of the `members` of some groups, and those groups."""
        owners, is_start = self.owner[coordinates], np.ones(len(coordinates) + 1, bool)
        is_start[1:-1] = owners[1:] != owners[:-1]
        starts = is_start.nonzero()[0]
        return Partition(starts, self.unit[coordinates]), owners[starts[:-1]]
