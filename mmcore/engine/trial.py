"""One question to an accelerator, and the map as it sees it meanwhile."""

from collections.abc import Callable

import numpy as np

from mmcore.contracts import Accelerator, Memory, Vector
from mmcore.engine.checks import CheckedMap, Point, is_finite
from mmcore.engine.domain import Domain


class _Arrived(Exception):
    """A plain step has met the tolerance, so there is nothing left to extrapolate."""


class Trial:
    """`plain` is the furthest of step(x), step(step(x)), … that has been asked for.

    Given `is_done`, the trial is a link of a chain. The objective is then not evaluated at
    extrapolated points, and a plain step that is done cuts the trial short.
    """

    def __init__(
        self,
        mm: CheckedMap,
        domain: Domain,
        here: Point,
        is_done: Callable[[Point], bool] | None = None,
    ) -> None:
        self.mm, self.domain, self.here, self.is_done = mm, domain, here, is_done
        self.once = self.plain = mm.image(here)
        self.proposal: Point | None = None
        self._known = {id(here.x): here, id(self.once.x): self.once}
        self._extrapolated: list[Point] = []
        self._refused: Vector | None = None
        domain.learn(self.once.x)

    def ask(self, accelerator: Accelerator, memory: Memory) -> None:
        """Set `proposal`, if the accelerator's is in the domain or can be brought there."""
        unbound, memory.admit = memory.admit, self._admit
        try:
            self.proposal = self._locate(accelerator.propose(self._step, self.here.x, memory))
        except _Arrived:
            self.proposal = self.plain
        finally:
            memory.admit = unbound
        if self.proposal is None and self._refused is not None:
            shortened = self._pull_back(self._refused)
            self.proposal = shortened and self.steadied(shortened)

    def steadied(self, point: Point) -> Point | None:
        """Return a point that the map has made, and so has the zeros and sums that it imposes."""
        return self.mm.try_image(point) if point in self._extrapolated else point

    def _step(self, x: Vector) -> Vector:
        point = self._locate(x)
        if point is not self.plain:
            image = point and self.mm.try_image(point)
        elif self.is_done is None:  # On the plain sequence a fault is the map's own, and is raised.
            image = self.plain = self.mm.image(self.plain)
        elif self.is_done(self.plain):
            raise _Arrived
        else:
            image = self.mm.try_image(self.plain)
            self.plain = image or self.plain
        if image is None:
            return np.full(len(self.here.x), np.nan)
        self._known[id(image.x)] = image
        return image.x

    def _admit(self, x: Vector) -> Vector:
        x = self._vector(x)
        point = self._pull_back(self.domain.rein_in(x, self.plain.x)) if is_finite(x) else None
        return np.full(len(x), np.nan) if point is None else point.x

    def _locate(self, x: Vector) -> Point | None:
        if (point := self._known.get(id(x))) is not None:
            return point
        if not is_finite(x := self._vector(x)):
            return None
        if (inside := self.domain.enter(x, self.plain.x)) is None:
            self._refused = x
            return None
        return self._add(inside, is_valued=self.is_done is None)

    def _pull_back(self, x: Vector) -> Point | None:
        """A point that had to be moved may have lost a sum, without which its objective lies."""
        if (inside := self.domain.pull_back(x, self.plain.x)) is None:
            return None
        return self._add(inside, is_valued=self.is_done is None and inside is x)

    def _add(self, x: Vector, is_valued: bool) -> Point | None:
        point = self.mm.appraise(Point(x)) if is_valued else Point(x)
        if point is not None:
            self._known[id(point.x)] = point
            self._extrapolated.append(point)
        return point

    def _vector(self, x: Vector) -> Vector:
        x, shape = np.array(x, dtype=float), self.here.x.shape
        if x.shape != shape:
            raise ValueError(f"an accelerator must keep the shape {shape}, not make {x.shape}")
        return x
