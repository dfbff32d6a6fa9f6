"""A sum of hinges under a weighted L1 penalty, minimised exactly from any start."""

import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np

from mmcore.kernels._jit import Floats, Ints
from mmcore.kernels.pivots import FREE, TOO_FAR, hold_kinks, pivot


class Hinges(NamedTuple):
    """Σ_i max(low_i·u_i, high_i·u_i), where u_i = η[first_i] − η[second_i] − place_i.

    Every low is below its high. A `second` of n, past the last row, stands for an η of 0. The sum
    may be only the part of a loss that is kinked nearby: the rest is then rest·η, for as long as no
    η moves by more than `radius`.
    """

    first: Ints
    second: Ints
    place: Floats
    low: Floats
    high: Floats
    rest: Floats | float = 0.0
    radius: float = math.inf

    def excess(self, eta: Floats) -> Floats:
        """Return u."""
        padded = np.append(eta, 0.0)
        return padded.take(self.first) - padded.take(self.second) - self.place

    def reach(self, slack: Floats) -> Floats:
        """Return how far each u may be from 0 and yet on its kink, given that of each η."""
        padded = np.append(slack, 0.0)
        return padded.take(self.first) + padded.take(self.second) + 2e-15 * np.abs(self.place)

    def spread(self, slopes: Floats, n: int) -> Floats:
        """Return the gradient in η, given each hinge's slope."""
        up, down = (np.bincount(rows, slopes, n + 1) for rows in (self.first, self.second))
        return (up - down)[:n] + self.rest


class Simplex:
    """The method of `pivots`, where η = offset + Ztᵀb, under one set of weights after another.

    Its first basis is the kinks on which the start lies. Ties among the kinks could make it cycle,
    so they are moved apart by about `jitter` of a typical u, and it keeps its place there.
    Each answer to that starts the true problem, which seldom needs another step.
    """

    def __init__(
        self, Zt: Floats, offset: Floats, hinges: Hinges, ridge: Floats, box: Floats
    ) -> None:
        self._Zt, self._offset, self.hinges, self._ridge, self._box = Zt, offset, hinges, ridge, box
        (m, n), N = Zt.shape, len(hinges.place)
        self._E, self._label, self._pin = np.eye(m), N + np.arange(m), np.arange(m)
        self._short: Any = tuple(np.empty((4, m)))
        self._long: Any = (
            *np.zeros((2, n + 1)),
            *np.empty((2, N + m + 1)),
            np.empty(N + m + 1, np.int64),
        )
        self._answer: Floats | None = None
        self._steps = 0

    def begin(self, start: Floats, weights: Floats, slack: Floats, jitter: float) -> None:
        """Take a first basis at a point, whose η are each within `slack` of their true values."""
        hinges, b, (lower, upper) = self.hinges, start.copy(), self._box
        u, self._reach = self._excess(b), hinges.reach(slack)
        size, N = np.abs(u), len(u)
        loose = np.flatnonzero(((b != 0) | (weights == 0)) & (lower < b) & (b < upper))
        state: Any = self._E, self._label, self._pin, *self._short[:3]
        hold_kinks(self._Zt, *hinges[:2], np.flatnonzero(size <= self._reach), loose, *state)
        side = np.copysign(1.0, np.concatenate([u, b]))
        side[self._label] = 0.0
        typical = float(size.sum()) / (N or 1) or min(hinges.radius, 1.0)
        self._stride, self._answer = 64 * typical / (N or 1), start
        self._place = b, side[:N] * (size + jitter * typical * _nudges(N.bit_length())[:N]), side

    def can_go_on(self, start: Floats, ridge: Floats, box: Floats) -> bool:
        """Say whether its basis is still sound, and is that of this start in such a problem."""
        is_fresh = self._steps < 10 * len(start) + 100 and self.hinges.radius == math.inf
        is_there = self._answer is not None and np.array_equal(start, self._answer)
        return (
            is_fresh
            and is_there
            and np.array_equal(ridge, self._ridge)
            and np.array_equal(box, self._box)
        )

    def take_ridge(self, ridge: Floats) -> None:
        """Change to another ridge, if that is a multiple of its own."""
        if not (self._ridge.any() and ridge.any()):
            return
        factor = ridge.max() / self._ridge.max()
        if np.allclose(ridge, factor * self._ridge, 1e-14, 0.0):
            self._E[:, self._label == FREE] /= math.sqrt(factor)
            self._ridge = ridge

    def solve(self, weights: Floats, *, tol: float) -> tuple[Floats, Floats | None]:
        """Return the minimiser, and the slope of each hinge that shows it to be one; or else a
        lower point at the edge of the hinges' radius, and None.
        """
        (b, u, side), last, self._answer = self._place, self._answer, None
        N = len(u)
        # A coordinate with no weight may have crossed 0 unnoticed.
        side[N:] = np.where(b, np.sign(b) * np.abs(side[N:]), side[N:])
        steps, gradient = self._run(b, u, side, weights, tol)
        self._steps += steps
        if steps == 0 and last is not None:
            self._answer = b = last
            return b, self._slopes(side, gradient + self._ridge * b)
        b, true = b.copy(), side.copy()
        u = self._settle(b)
        if steps == TOO_FAR:
            return b, None
        true[np.flatnonzero(true[:N] * u < -self._reach)] *= -1
        true[N:] = np.where(b, np.sign(b) * np.abs(true[N:]), true[N:])
        labels = self._label.copy()
        more, gradient = self._run(b, u * np.abs(true[:N]), true, weights, tol)
        if more != 0:
            self._settle(b)
        # Steps among the free directions leave the basis as it was.
        if steps > 0 and more >= 0 and np.array_equal(labels, self._label):
            self._answer = b
        return b, None if more == TOO_FAR else self._slopes(true, gradient + self._ridge * b)

    def _excess(self, b: Floats) -> Floats:
        return self.hinges.excess(b @ self._Zt + self._offset)

    def _sided(self, side: Floats) -> Floats:
        own, hinges = side[: len(self.hinges.place)], self.hinges
        return (own > 0) * hinges.high + (own < 0) * hinges.low

    def _held(self) -> tuple[Ints, Hinges, Floats]:
        """Return the hinges that are held, by number and in full, and their directions."""
        which = (self._label >= 0) & (self._label < len(self.hinges.place))
        held, parts = self._label[which], cast(Any, self.hinges[:5])
        return held, Hinges(*(part[held] for part in parts)), self._E[:, which]

    def _run(
        self, b: Floats, u: Floats, side: Floats, weights: Floats, tol: float
    ) -> tuple[int, Floats]:
        """Return the number of steps, and the `gradient` that the kernel ends with."""
        first, second, _, low, high, _, radius = self.hinges
        rows = self.hinges.spread(self._sided(side), self._Zt.shape[1])
        gradient = self._Zt @ rows + side[len(u) :] * weights
        steps = pivot(
            self._Zt, first, second, low, high, weights, self._ridge, self._box,
            tol, 1000 + 30 * len(b), self._stride, 0.999 * radius, b, u, side, gradient,
            self._E, self._label, self._pin, *self._short, *self._long,
        )  # fmt: skip
        return steps, gradient

    def _settle(self, b: Floats) -> Floats:
        """Put the hinges that are held back on their true kinks, and return u."""
        _, held, directions = self._held()
        before = np.abs(b)
        for _ in range(2):
            b -= directions @ held.excess(b @ self._Zt + self._offset)
        # A coefficient that only the jitter kept from 0 is now rounding error.
        size = np.abs(b)
        b[(size < 1e-13 * size.max(initial=0.0)) | (size < 1e-10 * before)] = 0.0
        np.clip(b, *self._box, out=b)
        return self._excess(b)

    def _slopes(self, side: Floats, gradient: Floats) -> Floats:
        slopes, (numbers, held, directions) = self._sided(side), self._held()
        own = -gradient @ directions
        own -= (gradient + self._Zt @ held.spread(own, self._Zt.shape[1])) @ directions
        slopes[numbers] = own
        return slopes


@functools.lru_cache(4)
def _nudges(bits: int) -> Floats:
    return np.random.default_rng(0).uniform(0.5, 1.5, 2**bits)
