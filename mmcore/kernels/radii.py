"""Newton's step on the norms of all the groups in use, for `rough_sweeps` to take between sweeps.

A norm bends across its group's direction, but not along it. So the errors that sweeps are slowest
to remove lie in the groups' lengths, or *radii*, which are far fewer than their coordinates. With
the directions held, those are the coefficients of a lasso on one *blend* of each group's columns.
Entries that rest on 0 or on a bound take no part in it.

Directions turn slowly, so one Cholesky factor serves for many lams, as groups join and leave it.
The gradient is always the present one, so an old factor can slow the sweeps, but not mislead them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mmcore.kernels._board import address_of
from mmcore.kernels._jit import Ints
from mmcore.kernels.carried import enlarged, enlarged_square
from mmcore.kernels.radial_steps import FIELDS, IS_AIMED, RESCALE, Radial
from mmcore.kernels.rough_forms import PULL, PUSH, SPARSE

_NO_INTS, _NO_SINGLES = np.empty(0, np.int64), np.empty((0, 0), np.float32)
NO_RADII = Radial._make(
    [_NO_INTS] * 5 + [_NO_SINGLES] * 3 + [_NO_SINGLES.ravel(), *np.empty((2, 0, 0)), np.empty(0)]
)

# The factor holds no more groups than this.
_MOST = 3000
# Until it is known better, a solve is taken to need so many rounds of a sweep and a step, in which
# this share of the groups join.
ROUNDS, _TURNOVER = 8, 0.05
# Costs are only estimates, so steps must seem so many times cheaper than plain sweeps.
_MARGIN = 1.2
# Plain sweeps are tried again once steps are so many times dearer than they were at the last try.
_DEARER = 1.3
# As the weights drift, a factor lasts until it has cost so many times a solve with a new one.
_LIFETIME = 4


class Costs(NamedTuple):
    """For so many groups, in sweeps: a step's products, those of one that joins, and a solve."""

    used: int
    step: float
    join: float
    solve: float

    def of(self, rounds: float, turnover: float = 0.0) -> float:
        """Return that of some rounds, in which a share of the groups join."""
        joins = turnover * self.used
        return rounds * (1 + self.step + self.solve) + joins * (self.join + self.solve / 2)


class Radii:
    """The factor, for groups that only grow in number, and how well it has been doing."""

    def __init__(self) -> None:
        self._rounds, self._turnover, self._tried = float(ROUNDS), _TURNOVER, 0
        self._clear(0, 0)

    def _clear(self, lags: int, length: int) -> None:
        self._counts, self._age, self._has_drifted = np.zeros(3, np.int64), 0, False
        self._order = self._owners = self._slots = _NO_INTS
        self._R: Any = _NO_SINGLES
        self._blends = np.empty((0, length), np.float32)
        self._table, self._loads = np.empty((FIELDS, 0)), np.empty((0, lags))
        self._axes = np.empty(0)

    def trial(self, costs: Costs) -> float:
        """Return how many plain sweeps to try first: none, or as many as steps would be worth."""
        if costs.used > _MOST:
            return math.inf
        worth = _MARGIN * costs.of(self._rounds, self._turnover)
        return worth if worth > _DEARER * self._tried else 0

    def note_trial(self, sweeps: int) -> None:
        """Take note that so many plain sweeps were too few."""
        self._tried = sweeps

    def note_solve(self, rounds: int) -> None:
        """Take note of the rounds that a solve took with the last `arguments`."""
        size, _, joins = self._counts.tolist()
        if self._age and size:
            self._turnover += (joins / size - self._turnover) / 3
        self._rounds += (rounds - self._rounds) / 3
        self._age, self._counts[2] = self._age + rounds, 0

    def outdate(self, *, is_drift: bool) -> None:
        """Take note of a new Hessian: for its weights have drifted, or for its strong factors."""
        self._table[IS_AIMED], self._has_drifted = 0.0, self._has_drifted or is_drift
        if not self._has_drifted:
            self._age = 0

    def arguments(
        self, variant: int, starts: Ints, costs: Costs, lags: int, spare_rows: Any, length: int
    ) -> Radial:
        """Make room for a solve. Blends of a `length` are kept, unless that is 0."""
        if not 0 < (used := costs.used) <= _MOST:
            return NO_RADII
        is_old = costs.of(self._age) > _LIFETIME * costs.of(ROUNDS, 1.0)
        if (is_old and self._has_drifted) or not self._age or lags != self._loads.shape[1]:
            self._clear(lags, length)
        if len(self._R) < min(used + used // 8 + 16, _MOST):
            self._make_room(min(used + used // 3 + 32, _MOST))
        if len(self._axes) < starts[-1]:
            self._axes = enlarged(self._axes, (starts[-1],), 0.0)
            self._slots = enlarged(self._slots, (len(starts) - 1,), -1)
        kernels: Any = RESCALE[variant], PUSH[variant & SPARSE], PULL[variant & SPARSE]
        addresses = np.array([*map(address_of, kernels)])
        return Radial(
            addresses, self._counts, self._order, self._owners, self._slots,
            self._R, self._blends, spare_rows, np.empty(len(self._R), np.float32),
            self._table, self._loads, self._axes,
        )  # fmt: skip

    def _make_room(self, least: int) -> None:
        k, length = self._counts[0], self._blends.shape[1]
        self._R = enlarged_square(self._R[:k, :k], least)
        room = len(self._R)
        self._order, self._owners = (enlarged(v, (room,), -1) for v in (self._order, self._owners))
        self._blends = enlarged(self._blends, (room if length else 0, length), 0.0)
        self._table = enlarged(self._table, (FIELDS, room), 0.0)
        self._loads = enlarged(self._loads, (room, self._loads.shape[1]), 0.0)
