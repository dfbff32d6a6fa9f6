"""Coordinates in groups, each of which is a run of neighbours."""

from dataclasses import dataclass

import numpy as np

from mmcore.contracts.arrays import Indices, Vector
from mmcore.contracts.memo import Recent, cached_property
from mmcore.kernels import run_members, run_norms, run_products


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
        return run_norms(self.starts, self.unit, b)

    def dual_norms(self, gradient: Vector) -> Vector:
        """Return the weight that each group's norm needs, to hold it at 0 against a gradient."""
        return run_norms(self.starts, self._inverse_unit, gradient)

    def spread(self, values: Vector) -> Vector:
        """Return, for each coordinate, the value of its group."""
        return values.repeat(self.counts, axis=-1)

    def times(self, factors: Vector, v: Vector) -> Vector:
        """Return `spread(factors)`·v."""
        return run_products(self.starts, factors, v)

    def members(self, groups: Indices) -> Indices:
        """Return the coordinates of some groups, in their order."""
        return run_members(self.starts, groups)

    def whole(self, coordinates: Indices) -> Indices:
        """Return some coordinates with the rest of their groups, in order."""
        return self.members(np.unique(self.owner[coordinates]))

    def take(self, coordinates: Indices) -> tuple["Partition", Indices]:
        """`part`, for coordinates that will be asked for again."""
        return self._taken.at(coordinates, self.part)  # type: ignore[arg-type]

    @cached_property
    def _inverse_unit(self) -> Vector:
        return 1 / self.unit

    @cached_property
    def _taken(self) -> Recent[tuple["Partition", Indices]]:
        return Recent(2)

    def part(self, coordinates: Indices) -> tuple["Partition", Indices]:
        """Return the partition of the `members` of some groups, and those groups."""
        owners, is_start = self.owner[coordinates], np.ones(len(coordinates) + 1, bool)
        is_start[1:-1] = owners[1:] != owners[:-1]
        starts = is_start.nonzero()[0]
        return Partition(starts, self.unit[coordinates]), owners[starts[:-1]]
