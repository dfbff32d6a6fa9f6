"""Replaces the rows on which a loss is straight by two that pull as they all do."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mmcore.contracts import Vector
from mmcore.data.rows import Data
from mmcore.data.summary import stacked
from mmcore.design import store
from mmcore.fidelity import Sides


class _Side(NamedTuple):
    """Rows whose slopes have one sign: the sums of w·|slope| and w·|slope|·x, and one of them."""

    pull: float
    moment: Vector
    row: Data
    eta: float


class Condensed(NamedTuple):
    near: tuple[Data, ...]
    sides: dict[float, _Side]

    @classmethod
    def of(cls, sides: Sides, data: Data) -> Self:
        (is_near, slopes, eta), found = sides(data), {}
        for sign in (-1.0, 1.0):
            pulls = data.weights * np.maximum(sign * slopes, 0.0) * ~is_near
            if pulls[one := pulls.argmax()] > 0:
                found[sign] = _Side(
                    pulls.sum(), pulls @ data.X.array, data.take(np.array([one])), eta[one]
                )
        return cls((data.take(np.flatnonzero(is_near)),), found)

    def merge(self, other: Self) -> Self:
        sides = other.sides | self.sides
        for sign in self.sides.keys() & other.sides.keys():
            own, more = self.sides[sign], other.sides[sign]
            sides[sign] = own._replace(pull=own.pull + more.pull, moment=own.moment + more.moment)
        return type(self)(self.near + other.near, sides)

    def rows(self) -> tuple[Data, Vector, Vector]:
        """Return what `Condensing.condensed` does."""
        means = [
            replace(side.row, X=store(side.moment[None] / side.pull), weights=np.array([side.pull]))
            for side in self.sides.values()
        ]
        etas = [side.eta for side in self.sides.values()]
        return stacked([*self.near, *means]), np.array([*self.sides]), np.array(etas)
