"""Experiments on an algorithm's map, objective and surrogate, near the points of a run."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from mmcore.contracts import Accelerator, Vector
from mmcore.engine.algorithm import Algorithm, Block, Function
from mmcore.engine.certificate import Condition, Verdict
from mmcore.engine.checks import OUTSIDE_DOMAIN, CheckedMap, norm
from mmcore.engine.loop import run
from mmcore.engine.slopes import stationary_at

_NONE_FEASIBLE = "none of the points tried was in the domain"


def observed(evidence: str) -> Condition:
    return Condition(Verdict.OBSERVED, evidence)


def violated(evidence: str) -> Condition:
    return Condition(Verdict.VIOLATED, evidence)


def unchecked(reason: str) -> Condition:
    return Condition(Verdict.NOT_CHECKED, reason)


class Probes:
    """`points` are a few iterates, in order. Outside its domain, any function counts as NaN."""

    def __init__(
        self, algorithm: Algorithm, points: list[Vector], accelerator: Accelerator | None, seed: int
    ) -> None:
        self.algorithm, self.points, self.accelerator = algorithm, points, accelerator
        self.rng = np.random.default_rng(seed)
        self.scale = max(norm(points[0]), min(norm(points[-1]), 1e6)) or 1.0
        self.n_map_evals = 0
        self._segments = 0  # on which the last search for a jump had values at both ends

    def step(self, x: Vector) -> Vector:
        """Return the map's image of x."""
        self.n_map_evals += 1
        for block in self.algorithm.blocks:
            x = self._advance(block, x)[0]
        return x

    def continuity(self) -> Condition:
        """Z2: look for a jump in the map, between iterates and across each."""
        if jump := self._find_jump(self.step, 1e-6 * self.scale):
            return violated(f"the map jumps by {jump[0]:.3g} at {_show(jump[1])}")
        if not self._segments:
            return unchecked("the map had no value at the points tried")
        return observed("bisection between and around the iterates found no jump in the map")

    @cached_property
    def fixed_point(self) -> Vector | None:
        """The limit of the last iterate, far closer than the probes that are made around it."""
        return self._settle(self.points[-1])

    def stationarity(self) -> Condition:
        """Z3, given that the objective never rose: it cannot fall from the fixed point."""
        if (limit := self.fixed_point) is None:
            return unchecked("the objective never rose, but the map reached no limit to examine")
        mm = CheckedMap(self.algorithm)
        verdict, evidence = stationary_at(mm, limit, self.points, self.rng)
        self.n_map_evals += mm.n_map_evals
        return Condition(verdict, f"the objective never rose; {evidence}")

    def isolation(self) -> Condition:
        """Z5: nudge the fixed point, and see whether the map settles on a neighbour."""
        if (limit := self.fixed_point) is None:
            return unchecked("the map did not settle closely enough on a fixed point")
        radius = 1e-3 * self.scale
        ends = [self._settle(limit + radius * way) for way in self._random_ways(4)]
        gaps = [norm(end - limit) for end in ends if end is not None]
        if near := [gap for gap in gaps if 2e-3 * radius < gap < 10 * radius]:
            return violated(f"another fixed point lies only {min(near):.2g} away")
        if not gaps:
            return unchecked("no nearby start was feasible and settled")
        back = sum(gap < radius for gap in gaps)
        return observed(f"of {len(gaps)} nearby starts, {back} came back and none settled close by")

    def rate(self) -> float | None:
        """Return the spectral radius of the map's Jacobian at its limit, by Arnoldi's method."""
        if (limit := self.fixed_point) is None:
            return None
        size, h = min(len(limit), 60), 1e-6 * self.scale
        basis, reduced = [self._random_ways(1)[0]], np.zeros((size + 1, size))
        for k in range(size):
            ahead, behind = self.step(limit + h * basis[k]), self.step(limit - h * basis[k])
            image = (ahead - behind) / (2 * h)
            if not np.isfinite(image).all():
                return None
            for _ in range(2):
                overlaps = np.array(basis) @ image
                reduced[: k + 1, k] += overlaps
                image = image - overlaps @ np.array(basis)
            if norm(image) < 1e-7:
                break
            reduced[k + 1, k] = norm(image)
            basis.append(image / norm(image))
        return float(np.abs(np.linalg.eigvals(reduced[: k + 1, : k + 1])).max())

    def regularity(self, objective: Function) -> Condition:
        """R1: the objective is locally Lipschitz, and grows without bound along rays."""
        start, last, F = self.points[0], self.points[-1], self._guard(objective)
        centre = last if self.fixed_point is None else self.fixed_point
        drift = [(last - start) / norm(last - start)] if norm(last - start) else []
        measured = False
        for way in [*drift, *self._ways(len(last))]:
            coarse, fine = (
                abs(F(centre + h * self.scale * way) - F(centre)) / h for h in (1e-3, 1e-7)
            )
            measured |= not math.isnan(coarse + fine)
            if fine > 10 * coarse + 1e-6 * abs(F(centre)):
                return violated(f"the objective's slope has no bound near {_show(centre)}")
            far, farther, farthest = (F(start + r * self.scale * way) for r in (1e2, 1e5, 1e8))
            if farthest - farther <= max(0.1 * (farther - far), 0) and farthest < math.inf:
                return violated(
                    f"the objective is not coercive: it stays bounded along {_show(way)}"
                )
        if not measured:
            return unchecked(_NONE_FEASIBLE)
        return observed("slopes stayed bounded, and the objective grew along every ray tried")

    def tangency(self, objective: Function) -> Condition:
        """R2: S(a, a) = F(a)."""
        found = unchecked("no block moved, so no surrogate was tried")
        for at, _, surrogate, _ in self._surrogates():
            if abs(gap := surrogate(at) - objective(at)) > self._rounding(objective(at), at):
                return violated(f"the surrogate is off by {gap:.3g} where it is built, {_show(at)}")
            found = observed("each surrogate touched the objective where it was built")
        return found

    def domination(self, objective: Function) -> Condition:
        """R3: S(x, a) > F(x) for x ≠ a."""
        F, level, measured = self._guard(objective), None, False
        for at, _, surrogate, ways in self._surrogates():
            for radius in (1e-3, 1e-1, 1.0):
                for x in at + radius * self.scale * ways:
                    gap, noise = surrogate(x) - F(x), self._rounding(F(x), x)
                    measured |= not math.isnan(gap)
                    if gap < -noise:
                        return violated(
                            f"the surrogate is {-gap:.3g} below the objective at {_show(x)}"
                        )
                    level = x if gap <= noise < math.inf and radius > 1e-3 else level
        if level is not None:
            return violated(f"domination is not strict: the two are equal at {_show(level)}")
        if not measured:
            return unchecked(_NONE_FEASIBLE)
        return observed("each surrogate lay strictly above the objective at every point tried")

    def surrogate_continuity(self) -> Condition:
        """R4: S(x, a) is continuous in x and in a."""
        x = self.points[0] + 0.1 * self.scale * self._random_ways(1)[0]
        if not self._is_feasible(x):
            x = self.points[-1]
        measured = False
        for block in self.algorithm.blocks:

            def both(point: Vector, block: Block = block) -> Vector:
                here, there = (self._advance(block, at)[1] for at in (point, self.points[0]))
                values = np.array([here(x), there(point)] if here and there else [np.nan] * 2)
                return np.nan_to_num(values, nan=0.0, posinf=0.0) if here else values

            if jump := self._find_jump(both, 1e-6 * norm(both(self.points[0]))):
                return violated(f"the surrogate jumps by {jump[0]:.3g} at {_show(jump[1])}")
            measured |= self._segments > 0
        if not measured:
            return unchecked(_NONE_FEASIBLE)
        return observed("bisection found no jump in the surrogate, in either argument")

    def uniqueness(self) -> Condition:
        """R5: the step is the one and only minimiser of its surrogate."""
        radius, measured = 1e-2 * self.scale, False
        for _, new, surrogate, ways in self._surrogates():
            least = surrogate(new)
            for way in [*ways, *_flattest(surrogate, new, ways, radius)]:
                rise = surrogate(new + radius * way) - least
                measured |= not math.isnan(rise)
                if rise <= (noise := self._rounding(least, new)):
                    fault = "lower still" if rise < -noise else "no higher"
                    return violated(f"the surrogate is {fault} beside the step, along {_show(way)}")
        if not measured:
            return unchecked(_NONE_FEASIBLE)
        return observed("each surrogate rose in every direction tried from the step")

    def _advance(self, block: Block, x: Vector) -> tuple[Vector, Function | None]:
        try:
            if self._is_feasible(x):
                new, surrogate = block.advance(x)
                return new, surrogate and self._guard(surrogate)
        except OUTSIDE_DOMAIN:
            pass
        return np.full(len(x), np.nan), None

    def _is_feasible(self, x: Vector) -> bool:
        feasible = self.algorithm.feasible
        return bool(np.isfinite(x).all()) and (feasible is None or feasible(x))

    def _guard(self, function: Function) -> Function:
        def guarded(x: Vector) -> float:
            try:
                return float(function(x)) if self._is_feasible(x) else math.nan
            except OUTSIDE_DOMAIN:
                return math.nan

        return guarded

    def _rounding(self, value: float, x: Vector) -> float:
        known, objective = self.algorithm.rounding, self.algorithm.objective
        size = abs(value) + (abs(objective(self.points[0])) if objective else 0.0)
        return 1e-12 * size + (known(x) if known else 0.0)

    def _surrogates(self) -> Iterator[tuple[Vector, Vector, Function, Vector]]:
        """Yield a point, its step, its surrogate, and directions in which that block may move."""
        for at in self.points:
            for block in self.algorithm.blocks:
                new, surrogate = self._advance(block, at)
                moves = (new != at) | (len(self.algorithm.blocks) == 1)
                if surrogate is not None and moves.any():
                    ways = np.zeros((2 * (min(moves.sum(), 20) + 4), len(at)))
                    ways[:, moves] = self._ways(moves.sum())
                    yield at, new, surrogate, ways
                at = new

    def _random_ways(self, count: int, size: int | None = None) -> Vector:
        ways = self.rng.standard_normal((count, size or len(self.points[0])))
        return ways / np.linalg.norm(ways, axis=1, keepdims=True)

    def _ways(self, size: int) -> Vector:
        """Return up to 20 axes and 4 random unit vectors, and then their opposites."""
        axes = self.rng.permutation(size)[:20, None] == np.arange(size)
        ways = np.vstack([axes, self._random_ways(4, size)])
        return np.vstack([ways, -ways])

    def _settle(self, start: Vector) -> Vector | None:
        if not self._is_feasible(start):
            return None
        known, plain = self.algorithm, Algorithm([Block("the map", lambda x: (self.step(x), None))])
        try:
            result = run(
                plain._replace(feasible=known.feasible, project=known.project, opaque=known.opaque),
                start,
                accelerator=self.accelerator,
                tol=1e-10 * self.scale,
                max_iter=20_000,
            )
        except OUTSIDE_DOMAIN:
            return None
        return result.x if result.certificate.converged else None

    def _find_jump(
        self, function: Callable[[Vector], Vector], noise: float
    ) -> tuple[float, Vector] | None:
        """Close in on each segment's steepest change. Unlike a jump, a smooth one shrinks."""
        ways = 0.01 * self.scale * self._random_ways(len(self.points))
        across = [(x - way, x + way) for x, way in zip(self.points, ways, strict=True)]
        self._segments = 0
        for low, high in [*across[::-1], *pairwise(self.points)]:
            left, right, changes = function(low), function(high), list[float]()
            self._segments += math.isfinite(norm(right - left))
            while len(changes) < 30 and norm(right - left) > noise:
                middle = (low + high) / 2
                centre = function(middle)
                if norm(centre - left) > norm(right - centre):
                    high, right = middle, centre
                else:
                    low, left = middle, centre
                changes.append(norm(right - left))
            if len(changes) == 30 and changes[-1] > max(0.9 * changes[-9], noise):
                return changes[-1], low
        return None


def _flattest(function: Function, x: Vector, ways: Vector, radius: float) -> list[Vector]:
    """Return the direction of least second difference, within the axes that lead `ways`."""
    steps = radius * ways[: len(ways) // 2 - 4]
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bends = [
        [sum(s * t * function(x + s * u + t * v) for s, t in corners) for v in steps] for u in steps
    ]
    if not np.isfinite(bends).all():
        return []
    way = np.linalg.eigh(bends)[1][:, 0] @ steps / radius
    return [way, -way]


def _show(x: Vector) -> str:
    return np.array2string(x, precision=4, threshold=4, edgeitems=2)
