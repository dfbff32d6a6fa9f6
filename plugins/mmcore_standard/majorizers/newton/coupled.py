"""The quadratic under a coupled penalty, which is known only by its proximal map."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mmcore.contracts import Hessian, Indices, Matrix, PenaltyTerm, Vector
from mmcore_standard.majorizers.newton.blocks import Blocks
from mmcore_standard.majorizers.newton.habit import Habit
from mmcore_standard.majorizers.newton.proximal import Task
from mmcore_standard.majorizers.newton.site import Move, Site
from mmcore_standard.majorizers.newton.trend import Trend, strength_of

_MOST_STORED = 2000


class Proximal:
    """A Hessian for proximal steps, and the blocks that the last ones used.

    Where the penalty keeps most slopes at 0, the others are moved with their own block. If the rest
    were wrongly left out, they join at the next step.
    """

    linearizes = True

    def __init__(self, hessian: Hessian, damping: float, earlier: object = None) -> None:
        self.hessian, self.damping = hessian, damping
        self._habit: Habit = earlier._habit if isinstance(earlier, Proximal) else Habit()
        self.release()

    def move(self, site: Site, b: Vector) -> Move:
        step = b - site.at
        for blocks in self._blocks:
            if np.count_nonzero(step) == np.count_nonzero(own := step[blocks.members]):
                return Move(own, blocks.block @ own + self.damping * own)
        return Move(step, self.hessian.product(step) + self.damping * step)

    def solve(self, site: Site, penalty: PenaltyTerm) -> tuple[Vector, None]:
        """Lower g·d + dᵀ(H + damping·I)d/2 plus the penalty."""
        at, size, habit = site.at, len(site.at), self._habit
        habit.trend, guess = (habit.trend or Trend(strength_of(penalty), at)).onward(penalty, at)
        for live, blocks in self._tries(site, penalty.n_free):
            is_stored, b = len(live) <= _MOST_STORED, at.copy()
            product = blocks.multiplier(live) if is_stored else self.hessian.product
            square = partial(_within if is_stored else _afresh, blocks)
            part = penalty if len(live) == size else penalty.take(live)
            task = Task(
                product, square, self.damping, part, at[live], site.gradient[live], site.inner_tol()
            )
            cost = len(live) * (len(live) if is_stored else 3 * site.problem.loss.column_cost)
            b[live] = habit.minimizer(task, (at if guess is None else guess)[live], cost)
            if not np.isnan(b).any():
                return b, None
        return at, None

    def stiffened(self, site: Site) -> "Proximal":
        return Proximal(self.hessian, 100 * self.damping, self)

    def follow(self, old: Site, new: Site, move: Callable[[], Move]) -> bool:
        return new.problem.loss.quadratic

    def release(self) -> None:
        self._blocks = Blocks(self.hessian), Blocks(self.hessian)  # for a part, and for the whole

    def _tries(self, site: Site, n_free: int) -> Iterator[tuple[Indices, Blocks]]:
        """Yield the coordinates in play if their block is much the cheaper, and then all."""
        size, (part, whole) = len(site.at), self._blocks
        is_live = (site.at != 0) | (site.problem.subgradient(site.at) != 0)
        is_live[: n_free + 1] = True  # A coupled term needs a slope.
        if np.count_nonzero(is_live) <= (size / 2 if size <= _MOST_STORED else _MOST_STORED):
            yield is_live.nonzero()[0], part
        yield np.arange(size), whole


def _within(blocks: Blocks, coordinates: Indices) -> tuple[Matrix, Indices]:
    return blocks.block, coordinates


def _afresh(blocks: Blocks, coordinates: Indices) -> tuple[Matrix, Indices] | None:
    """Keep any other members too, unless they have become many."""
    if len(coordinates) > _MOST_STORED:
        return None
    members = np.union1d(blocks.members, coordinates)
    if len(members) > 1.5 * len(coordinates):
        members = np.sort(coordinates)
    return blocks.of(members), members.searchsorted(coordinates)
