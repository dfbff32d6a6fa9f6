"""What a follower asks of its model of the loss, and what that is given."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mmcore.contracts import Indices, Matrix, Partition, PenaltyTerm, Vector
from mmcore.design import Design
from mmcore.kernels import Pieces


class UnitPenalty(NamedTuple):
    """The penalty at lam 1. Its pieces grow in both directions with lam, and its ridge with lam."""

    pieces: Pieces
    """Those of each group, if there is a `partition`, and else of each coordinate. No ridge."""

    ridge: Vector
    box: Matrix | None
    partition: Partition | None

    @classmethod
    def of(cls, term: PenaltyTerm) -> Self:
        partition, sizes = term.groups or (None, replace(term, ridge=np.zeros(len(term.ridge))))
        # Without knots, they are only stand-ins until the first `reshape`.
        pieces = sizes.pieces() or sizes.linearized(0 * sizes.ridge).pieces()
        assert pieces is not None
        return cls(pieces, term.ridge, term.box, partition)


class Site(NamedTuple):
    """A point at a lam, with its η and the loss's true gradient."""

    lam: float
    x: Vector
    eta: Vector
    gradient: Vector


class Quadratic(ABC):
    """A model on members that only grow. It may be rough, for the truth corrects every step."""

    block: int
    """The fewest entrants that are worth adding at a time."""

    work: int = 0
    """The products of two columns that adding them has taken."""

    @property
    @abstractmethod
    def reach(self) -> int:
        """The most lams that it may hold for."""

    @abstractmethod
    def add(self, members: Indices, count: int, design: Design) -> None:
        """Take in the last `count` of the members, given the design's view of them all."""

    @abstractmethod
    def touch(self, site: Site, rate: float | None) -> None:
        """Make the model true at a site, to first order.

        `rate` is the share of the violation that the step to there left: 0 if that is not known,
        and None if the site was not reached by a step.
        """

    @abstractmethod
    def steps(self, lams: Vector, tol: float) -> Matrix:
        """Return about the model's minimiser at each of some falling lams, while it has one."""

    @abstractmethod
    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        """Return the largest first-order violation at each row, of the members from `first` on."""
