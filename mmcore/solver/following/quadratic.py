"""What a follower asks of its model of the loss."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from mmcore.contracts import Indices, Vector
from mmcore.design import Design


class Site(NamedTuple):
    """A point at a lam, with its η and the true gradient of the loss and the ridge."""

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
    def step(self, lam: float, tol: float) -> Vector | None:
        """Return about the model's minimiser under the penalty at `lam`, if it has one.

        Several steps may be taken between touches, each at a lower lam than the one before.
        """

    @abstractmethod
    def violation(self, site: Site, first: int) -> float:
        """Return the largest first-order violation at a site, of the members from `first` on."""
