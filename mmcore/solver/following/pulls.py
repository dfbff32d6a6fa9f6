"""How hard a gradient in η pulls on what may enter a model: single coordinates, or groups."""

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Matrix, Partition, Vector
from mmcore.design import Design, Stacked
from mmcore.solver.sweep import pulls_of


class Pulls:
    """Each coordinate is an entrant of its own. R holds gradients in η, as rows."""

    lengths: Vector
    """No pull is above its length times the `size` of the gradient."""

    units: Vector
    """What turns the excess of a pull over its limit into a first-order violation."""

    def __init__(self, design: Design, sweeps: int, box: Matrix | None) -> None:
        self._design, self._box = design, box
        self._estimate, self.lengths, self.size, _ = design.sweeper(sweeps)
        self.units = np.broadcast_to(1.0, design.size)

    def estimate(self, R: Matrix, which: Indices) -> tuple[Matrix, Matrix | float]:
        """Return about the pulls on some entrants, and bounds on their errors."""
        products, errors = self._estimate(R, which)
        return pulls_of(products, self._box, which), errors

    def exact(self, R: Matrix, which: Indices) -> Matrix:
        return pulls_of(self._design.products(R, which), self._box, which)

    def coordinates(self, which: Indices) -> Indices:
        return which

    def entrants(self, coordinates: Indices) -> Indices:
        """Return those that make up some coordinates, in their order."""
        return coordinates

    def count(self, coordinates: Indices, counts: Indices) -> Indices:
        """Return how many entrants make up the first so many of some coordinates."""
        return counts


class GroupPulls(Pulls):
    """The pull on a group is the dual norm of its gradient, over all its columns and outputs."""

    def __init__(self, design: Design, sweeps: int, partition: Partition) -> None:
        plain, K = (design.plain, design.outputs) if isinstance(design, Stacked) else (design, 1)
        super().__init__(plain, sweeps, None)
        self._outputs, self._partition = K, partition
        self._columns = columns = Partition(partition.starts // K, partition.unit[::K].copy())
        self.lengths, size = columns.dual_norms(self.lengths), self.size
        self.size = lambda R: np.hypot.reduce(size(R.reshape(len(R), -1, K).mT), axis=1)
        self.units = np.maximum.reduceat(columns.unit, columns.starts[:-1])

    def estimate(self, R: Matrix, which: Indices) -> tuple[Matrix, Matrix | float]:
        columns = self._columns.members(which)
        products, errors = self._estimate(self._by_output(R), columns)
        pulls = self._norms(products, which, columns)
        return pulls, self._norms(errors, which, columns) if isinstance(errors, np.ndarray) else 0.0

    def exact(self, R: Matrix, which: Indices) -> Matrix:
        columns = self._columns.members(which)
        return self._norms(self._design.products(self._by_output(R), columns), which, columns)

    def coordinates(self, which: Indices) -> Indices:
        return self._partition.members(which)

    def entrants(self, coordinates: Indices) -> Indices:
        return self._partition.owner[coordinates[self._leads(coordinates)]]

    def count(self, coordinates: Indices, counts: Indices) -> Indices:
        return np.flatnonzero(self._leads(coordinates)).searchsorted(counts)

    def _leads(self, coordinates: Indices) -> NDArray[np.bool_]:
        """Say of each whether it is the first of its group."""
        return self._partition.starts[self._partition.owner[coordinates]] == coordinates

    def _by_output(self, R: Matrix) -> Matrix:
        return R.reshape(len(R), -1, self._outputs).mT.reshape(-1, self._design.n)

    def _norms(self, products: Matrix, which: Indices, columns: Indices) -> Matrix:
        parts = products.reshape(len(products) // self._outputs, self._outputs, len(columns))
        squares = np.einsum("lkc,lkc->lc", parts, parts) / self._columns.unit[columns] ** 2
        if len(columns) > len(which):
            counts = self._columns.counts[which]
            squares = np.add.reduceat(squares, counts.cumsum() - counts, axis=1)
        return np.sqrt(squares)
