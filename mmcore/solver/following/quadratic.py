"""What a follower asks of its model of the loss, and what that is given."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mmcore.contracts import Indices, Matrix, Partition, PenaltyTerm, Vector
from mmcore.design import Design
from mmcore.kernels import Pieces, Ray, Singles, no_box, no_pieces
from mmcore.model import Penalties


class UnitPenalty(NamedTuple):
    """The penalty at lam 1. Its pieces grow in both directions with lam, and its ridge with lam."""

    penalties: Penalties

    pieces: Pieces
    """Those of each group, if there is a `partition`, and else of each coordinate. No ridge."""

    ridge: Vector
    box: Matrix | None
    partition: Partition | None

    own: Pieces | None = None
    """Beside a `partition`, those of each coordinate, if they have any or a box."""

    @classmethod
    def of(cls, penalties: Penalties, outputs: int) -> Self:
        """So many `outputs` of a column go together, if need be as a group with no weight."""
        size = len((term := penalties.at(1.0)).ridge)
        if term.is_coupled:
            return cls(penalties, no_pieces(0), term.ridge, None, None)
        singles = PenaltyTerm(term.function, term.n_free, term.strength, term.unit, np.zeros(size))
        if term.groups is not None:
            partition, norms = term.groups
            has_own = term.box is not None or term.strength.any()
            own = _pieces_of(singles) if has_own else None
            return cls(penalties, _pieces_of(norms), term.ridge, term.box, partition, own)
        if outputs == 1:
            return cls(penalties, _pieces_of(singles), term.ridge, term.box, None)
        unit = np.concatenate([np.ones(term.n_free), term.unit])
        columns = Partition(np.arange(0, size + 1, outputs), unit)
        none = no_pieces(size // outputs)
        return cls(penalties, none, term.ridge, term.box, columns, _pieces_of(singles))

    @property
    def is_continuous(self) -> bool:
        """Whether the answers change smoothly with lam, as far as any knots show."""
        knots = self.penalties.function.knots or ()
        return all(left[1] <= right[1] for left, right in pairwise(knots))

    def ray(self, coordinates: Indices) -> Ray:
        """Return the penalty of some coordinates, if no group has a weight."""
        pieces = (self.own or self.pieces).take(coordinates[None])
        return Ray(*pieces, self.ridge[coordinates], self._box_of(coordinates))

    def singles(self, coordinates: Indices) -> Singles | None:
        """Return what acts on some coordinates besides the `pieces` and the ridge, if anything."""
        if self.own is None and self.box is None:
            return None
        own = self.own.take(coordinates) if self.own else no_pieces(len(coordinates))
        return Singles(self._box_of(coordinates), own)

    def _box_of(self, coordinates: Indices) -> Matrix:
        return no_box(len(coordinates)) if self.box is None else self.box.take(coordinates, 1)


def _pieces_of(term: PenaltyTerm) -> Pieces:
    # Without knots, they are only stand-ins until the first `reshape`.
    pieces = term.pieces() or term.linearized(0 * term.ridge).pieces()
    assert pieces is not None
    return pieces


def violations_under(
    penalties: Penalties, lams: Vector, X: Matrix, gradients: Matrix, first: int
) -> list[float]:
    """Return a model's `violations` by the members' own penalties, whatever their form."""
    least = penalties.at(lams[: len(X), None]).subgradient(X, gradients)
    return np.abs(least[:, first:]).max(axis=1).tolist()


class Site(NamedTuple):
    """A point at a lam, with its η and the loss's true gradient."""

    lam: float
    x: Vector
    eta: Vector
    gradient: Vector


class Quadratic(ABC):
    """A model on members that only grow. It may be rough, for the truth corrects every step."""

    coarsest: ClassVar[float] = 0.7
    """It is not worth starting with on a grid where each lam is a smaller share of the last."""

    is_abreast: ClassVar[bool] = False
    """Whether its whole `reach` costs no more than one lam, and no guess is wasted on it."""

    keeps_idle: ClassVar[bool] = False
    """Whether idle members cost it less than it would to start afresh without them."""

    deepest: ClassVar[float] = 0.5
    """The least share of a round's first lam that its last may be, if no entrant can spoil it."""

    starts_anywhere: ClassVar[bool] = False
    """Whether its first site need not be near an answer."""

    is_by_column: ClassVar[bool] = False
    """Whether it needs all the outputs of a column, even where each is penalised apart."""

    watches: ClassVar[int] = 1
    """How many others are worth watching for each member. The dearer a miss, the more."""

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

    def glimpse(self, sites: Iterator[Site]) -> None:  # noqa: B027
        """See every guess of a round, before one of them is given to `touch`."""

    @abstractmethod
    def steps(self, lams: Vector, tol: float) -> Matrix:
        """Return about the model's minimiser at each of some falling lams, while it has one."""

    @abstractmethod
    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        """Return the largest first-order violation at each row, of the members from `first` on."""
