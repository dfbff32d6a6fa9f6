"""Block coordinate descent on a quadratic with a penalty on norms, in single precision.

    minimise  g·(x − x₀) + ‖Z(x − x₀)‖²/2 in the metric W + Σ ridge·x²/2 + Σ ψ(‖unit·x‖ of a group)

`Singles` add a penalty on each coordinate, and a box.

Where the columns share a few strong factors, each step must leave those as they are, and so is
tiny. Their part of the Hessian, AAᵀ, is then taken out, or acts only with a lag.
"""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mmcore.kernels._jit import Floats, Ints
from mmcore.kernels.active_set import Pieces
from mmcore.kernels.carried import enlarged
from mmcore.kernels.mixer import room_to_mix
from mmcore.kernels.radial_steps import Radial
from mmcore.kernels.radii import NO_RADII, ROUNDS, Costs, Radii
from mmcore.kernels.rough_forms import PUSH, SINGLES, SPARSE
from mmcore.kernels.rough_groups import FIELDS, LANES, padded
from mmcore.kernels.rough_panels import PANEL
from mmcore.kernels.rough_sweeps import RELAX, WORST_VIOLATIONS, extrapolated
from mmcore.kernels.variances import is_straight

# A sweep's fixed costs, in entries of a column: for a coordinate in use, and for any.
_USED_COST, _IDLE_COST = 300, 80
# That of a step on the radii.
_STEP_COST = 4e4


class Singles(NamedTuple):
    """The box of each coordinate, and its own penalty at lam 1."""

    box: Floats
    pieces: Pieces


class Terms(NamedTuple):
    """The problem at one lam, in y: penalties, the gradient at y₀, and each group's top ridge."""

    ends: Floats
    levels: Floats
    bends: Floats
    box: Any
    own: Any
    origin: Floats
    ridge: Floats
    stiffest: Floats

    @property
    def are_straight(self) -> bool:
        """Whether, ridge aside, they only weight the groups' norms and their entries' sizes."""
        is_own_straight = self.own is None or is_straight(self.own[0], self.own[2])
        return is_own_straight and is_straight(self.ends, self.bends)


class Factors(NamedTuple):
    """Aᵀ; the most of a gradient that each lag of 1 hides; and the share that outlasts a sweep.

    They are laid out as `rough_groups` says.
    """

    A: Floats
    reach: Floats
    decay: Floats

    @classmethod
    def none(cls, size: int) -> "Factors":
        return cls(np.empty((0, size)), np.empty(0), np.empty(0))


class RoughColumns(ABC):
    """Columns that only grow, and are swept with Anderson's acceleration."""

    _variant: ClassVar[int]
    _Z: Any
    _W: Any

    most_sweeps = 600
    """A solve gives up after about so many."""

    def __init__(self, n: int, outputs: int) -> None:
        self._n, self._outputs, self._count = n, outputs, 0
        self._own, self._bounds = np.empty((0, 0)), np.empty((0, 1 + PANEL))
        self._radii = Radii()

    def extend(
        self, columns: Any, starts: Ints, unit: Floats, pieces: Pieces, ridge: Floats,
        singles: Singles | None,
    ) -> None:  # fmt: skip
        """Add columns, given all the groups and coordinates, with their penalty at lam 1."""
        self.pieces, self._ridge, self._stiffness = pieces, ridge, ridge / unit**2
        self._singles, self._extra = singles, SINGLES if singles else 0
        self._in_y: Any = _in_y(singles, unit) if singles else (None, None)
        self._stiffest = np.maximum.reduceat(self._stiffness, starts[:-1])
        # Each group's own block. Its bounds are its `curvatures_of`, and then any entries of the
        # Hessian that join it to the rest of a panel. All but the first are NaN until known.
        self._own = enlarged(self._own, (len(unit), padded(np.diff(starts).max())), 0.0)
        new = np.tile([1.0] + [np.nan] * PANEL, (len(starts) - 1 - len(self._bounds), 1))
        self._bounds = np.vstack([self._bounds, new])
        self._store(columns, 1 / unit[self._count * self._outputs :: self._outputs])
        self._count, self._starts, self._unit = len(unit) // self._outputs, starts, unit

    def violations(self, lams: Floats, X: Floats, gradients: Floats, first: int) -> list[float]:
        """Return the largest entry of the least subgradient, from `first` on, at each row of X."""
        penalty: Any = self._starts, self._unit, *self.pieces, *self._in_y, self._ridge
        work, out = np.empty((2, X.shape[1])), np.empty(len(X))
        measure: Any = WORST_VIOLATIONS[self._extra]
        measure(lams, X, gradients, first, *penalty, work, out)
        return out.tolist()

    def onward(self, earlier: Floats, x: Floats, ahead: float) -> Floats:
        """Return the point that is `extrapolated`, as far as 0 and the box let each entry go."""
        out = extrapolated(self._starts, earlier, x, ahead)
        if self._singles is None:
            return out
        (lower, upper), pieces = self._singles
        out[(out * x <= 0) & (pieces.levels[:, 0] > 0)] = 0.0
        return np.where((x == lower) | (x == upper), x, out.clip(lower, upper))

    def solve(
        self, start: Floats, x0: Floats, gradient: Floats, lam: float, *, tol: float
    ) -> Floats | None:
        """Descend from `start` until violations are about `tol`, or give up if that is slow."""
        unit, rows = self._unit, self._new_rows()
        y, (ends, levels, bends) = start * unit, self.pieces
        box, own = self._in_y
        own = None if own is None else own * [[[lam]], [[lam]], [[1.0]]]
        ridge = lam * self._stiffness, lam * self._stiffest
        terms = Terms(lam * ends, lam * levels, bends, box, own, gradient / unit, *ridge)
        self._push(y - x0 * unit, rows)
        if not self._descend(y, rows, terms, tol):
            return None
        if self._singles is None:
            return y / unit
        lower, upper = self._singles.box  # Rounding must not take a coordinate off its bound.
        return np.select([y <= box[0], y >= box[1]], [lower, upper], (y / unit).clip(lower, upper))

    @property
    def _either(self) -> Any:
        return (None, self._Z) if self._variant == SPARSE else (self._Z, None)

    @abstractmethod
    def _store(self, columns: Any, scale: Floats) -> None:
        """Add some columns to Z, each times a scale."""

    @abstractmethod
    def _length(self) -> float:
        """Return the entries that a sweep reads for each coordinate in use, or their worth."""

    @abstractmethod
    def _new_rows(self) -> Any:
        """Return zeros, to hold W·Z·(y − y₀)."""

    @abstractmethod
    def _descend(self, y: Floats, rows: Any, terms: Terms, tol: float) -> bool:
        """`_relax`, with the factors that suit."""

    def _outdate(self, *, is_drift: bool = False) -> None:
        """Take note that the strong factors have changed, or else that the weights have."""
        self._bounds[:, 1] = np.nan
        self._radii.outdate(is_drift=is_drift)

    def _sweep_cost(self, used: int) -> float:
        return used * (self._length() + _USED_COST) + len(self._unit) * _IDLE_COST

    def _push(self, step: Floats, rows: Any) -> None:
        """Bring `rows` up to date with a step in y, which is overwritten."""
        push: Any = PUSH[self._variant]
        push(0, len(step), *self._either, self._W, self._outputs, step, rows)

    def _relax(
        self, y: Floats, rows: Any, terms: Terms, tol: float, factors: Factors, most: int,
        mixed: Any,
    ) -> bool:  # fmt: skip
        """Sweep up to `most` times. Anderson's method blends the part of `rows` that is `mixed`.

        Steps on the radii come between them, where plain sweeps have been found to cost more.
        """
        lag, radii = np.zeros(len(factors.decay)), self._radii
        run = partial(self._call, y, rows, terms, tol, (*factors, lag), mixed)
        if most <= 2 * ROUNDS or not terms.are_straight:
            return run(most, NO_RADII) > 0
        if trial := int(min(radii.trial(costs := self._radial_costs(y)), most)):
            if (done := run(trial, NO_RADII)) or trial == most:
                return done > 0
            radii.note_trial(trial)
            costs, most = self._radial_costs(y), most - trial
        most = math.ceil(most / costs.of(1))
        length = rows.size * self._has_blends
        sizes = self._starts, costs, len(lag), self._new_rows(), length
        done = run(most, radii.arguments(self._variant + self._extra, *sizes))
        radii.note_solve(done or most)
        return done > 0

    @property
    def _has_blends(self) -> bool:
        """Whether a group's blend is cheaper to read than its columns."""
        return self._variant != SPARSE and self._outputs == 1 and self._Z[0].size > 0

    def _radial_costs(self, y: Floats) -> Costs:
        is_used = (np.add.reduceat(y * y, self._starts[:-1]) > 0) & (self.pieces.levels[:, 0] > 0)
        used, size = int(np.count_nonzero(is_used)), int(np.count_nonzero(y))
        sweep = self._sweep_cost(size)
        step = (used if self._has_blends else size) * self._length() / sweep
        whole = step + (size * _IDLE_COST + _STEP_COST) / sweep
        return Costs(used, whole, step / 2 / self._outputs, 2 * used**2 / sweep)

    def _call(
        self, y: Floats, rows: Any, terms: Terms, tol: float, lagging: Any, mixed: Any,
        most: int, radial: Radial,
    ) -> int:  # fmt: skip
        work = np.empty((3, len(y) + LANES))
        local = np.zeros((FIELDS, self._own.shape[1]))
        relax: Any = RELAX[self._variant + self._extra]
        return int(relax(
            *self._either, self._W, self._outputs, self._starts, self._unit, *terms,
            self._own, self._bounds, y, rows, work, local, *lagging, tol, most,
            mixed, *room_to_mix(y, mixed, lagging[-1]), radial,
        ))  # fmt: skip


def stacked(curvature: Floats, less: Floats | None) -> Floats:
    """Return a number or some rows of K for each row of Z, given the arguments of a `weigh`.

    Those are a number or a K × K block for each row; or else diagonals, `less` uuᵀ.
    """
    return curvature if less is None else np.stack([curvature, less], axis=1)


def _in_y(singles: Singles, unit: Floats) -> Any:
    """Return the box and the stacked pieces, for y = unit·x."""
    (ends, levels, bends), column = singles.pieces, unit[:, None]
    return singles.box * unit, np.array([ends * column, levels / column, bends / column**2])
