"""How hard a gradient in η pulls on what may enter a model: single coordinates, or groups."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Matrix, Partition, Vector
from mmcore.design import Design, Stacked, anchored
from mmcore.kernels import End, Entrants, Gauges, uncleared
from mmcore.solver.following.quadratic import UnitPenalty


class Pulls:
    """Each coordinate is an entrant of its own. R holds gradients in η, a row for each lam."""

    units: Vector
    """What turns the excess of a pull over its limit into a first-order violation."""

    _entrants: Entrants | Gauges
    _outputs = 1

    def __init__(self, design: Design, sweeps: int, box: Matrix | None) -> None:
        self._design, self._rough = design, design.sweeper(sweeps)
        self._sweeper = self._rough
        self._entrants, self._lengths = Entrants(box=box), self._sweeper.lengths
        self.units = np.broadcast_to(1.0, design.size)

    def estimate(self, R: Matrix, lams: Vector, which: Indices) -> Matrix:
        """Return about the pulls on some entrants, over each lam, and then a bound on them all."""
        products, errors = self._sweeper.estimate(*self._by_column(R, which))
        return self._entrants.pulls(which, products, errors, lams)

    def anchor(self, R: Matrix) -> None:
        """Read all of X, to sharpen each later `estimate` whose rows are much like these."""
        self._sweeper = anchored(self._rough, self._design, self._by_output(R))

    def given(self, gradient: Vector, lam: float, every: Indices) -> Matrix:
        """Return the `estimate` for every entrant, given the whole gradient in b."""
        products = gradient.reshape(-1, self._outputs).T
        return self._entrants.pulls(every, products, 0.0, np.array([lam]))

    def exact(self, R: Matrix, lams: Vector, which: Indices) -> Matrix:
        products = self._design.products(*self._by_column(R, which))
        return self._entrants.pulls(which, products, 0.0, lams)[:-1]

    def uncleared(
        self, R: Matrix, lams: Vector, which: Indices, ends: tuple[End, End], limits: Vector
    ) -> Indices:
        """Return those that the ends of a stretch do not show to be within lam·limits along it."""
        norm: Any = {"outputs": self._outputs, "is_euclidean": self._sweeper.is_euclidean}
        return uncleared(which, R, lams, *ends, self._lengths, limits, **norm)

    def coordinates(self, which: Indices) -> Indices:
        return which

    def entrants(self, coordinates: Indices) -> Indices:
        """Return those that make up some coordinates, in their order."""
        return coordinates

    def count(self, coordinates: Indices, counts: Indices) -> Indices:
        """Return how many entrants make up the first so many of some coordinates."""
        return counts

    def _by_column(self, R: Matrix, which: Indices) -> tuple[Matrix, Indices]:
        """Return the vectors and the columns of X whose products make up some pulls."""
        return R, which

    def _by_output(self, R: Matrix) -> Matrix:
        return R.reshape(len(R), -1, self._outputs).mT.reshape(-1, self._design.n)


class OutputPulls(Pulls):
    """Each output of each column is an entrant of its own, but they are all read together."""

    def __init__(self, design: Stacked, sweeps: int, box: Matrix | None) -> None:
        super().__init__(design.plain, sweeps, box)
        self._stacked, self._outputs = design, design.outputs
        self._lengths = self._lengths.repeat(design.outputs)
        self.units = np.broadcast_to(1.0, design.size)

    def estimate(self, R: Matrix, lams: Vector, which: Indices) -> Matrix:
        columns, pick = self._picker(which)
        products, errors = self._sweeper.estimate(self._by_output(R), columns)
        errors = pick(errors) if isinstance(errors, np.ndarray) else errors
        return self._entrants.pulls(which, pick(products), errors, lams)

    def given(self, gradient: Vector, lam: float, every: Indices) -> Matrix:
        return self._entrants.pulls(every, gradient[None], 0.0, np.array([lam]))

    def exact(self, R: Matrix, lams: Vector, which: Indices) -> Matrix:
        columns, pick = self._picker(which)
        products = pick(self._design.products(self._by_output(R), columns))
        return self._entrants.pulls(which, products, 0.0, lams)[:-1]

    def _picker(self, which: Indices) -> tuple[Indices, Callable[[Matrix], Matrix]]:
        """Return the columns behind some coordinates, and what finds those among their products."""
        (columns, places), K = self._stacked.split(which), self._outputs
        column, output = divmod(places, K)
        own = output * len(columns) + column
        return columns, lambda rows: rows.reshape(len(rows) // K, -1).take(own, 1)


class GroupPulls(Pulls):
    """The pull on a group is the dual norm of its gradient, over all its columns and outputs.

    Or, if its coordinates have terms of their own, it is that of `Gauges`.
    """

    limits: Vector
    """The pulls, over lam, at which the groups leave 0."""

    def __init__(self, design: Design, sweeps: int, penalty: UnitPenalty) -> None:
        partition = penalty.partition
        assert partition is not None
        plain, K = (design.plain, design.outputs) if isinstance(design, Stacked) else (design, 1)
        super().__init__(plain, sweeps, None)
        self._outputs, self._partition = K, partition
        self._columns = columns = Partition(partition.starts // K, partition.unit[::K].copy())
        self._lengths = columns.dual_norms(self._lengths)
        self.units = np.maximum.reduceat(columns.unit, columns.starts[:-1])
        self.limits = penalty.pieces.levels[:, 0].copy()
        if (singles := penalty.singles(np.arange(design.size))) is None:
            self._entrants = Entrants(starts=columns.starts, unit=columns.unit, outputs=K)
            return
        terms = self.limits, singles.pieces.levels[:, 0], singles.box
        self._entrants = gauges = Gauges(partition.starts, partition.unit, K, *terms)
        self.limits, self.units = gauges.limits, self.units * gauges.steepness

    def coordinates(self, which: Indices) -> Indices:
        return self._partition.members(which)

    def entrants(self, coordinates: Indices) -> Indices:
        return self._partition.owner[coordinates[self._leads(coordinates)]]

    def count(self, coordinates: Indices, counts: Indices) -> Indices:
        return np.flatnonzero(self._leads(coordinates)).searchsorted(counts)

    def _leads(self, coordinates: Indices) -> NDArray[np.bool_]:
        """Say of each whether it is the first of its group."""
        return self._partition.starts[self._partition.owner[coordinates]] == coordinates

    def _by_column(self, R: Matrix, which: Indices) -> tuple[Matrix, Indices]:
        return self._by_output(R), self._columns.members(which)
