"""The models for groups, or for many sparse columns, which are swept in single precision."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import takewhile
from operator import sub
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Matrix, RowBlocks, Vector
from mmcore.design import Design, Stacked
from mmcore.fidelity import RowFidelity
from mmcore.kernels import (
    Pieces,
    RoughApart,
    RoughColumns,
    RoughContrasts,
    RoughDenseColumns,
    RoughGram,
    RoughSparseColumns,
)
from mmcore.solver.following.allowance import Allowance
from mmcore.solver.following.contrasted import contrasts_at
from mmcore.solver.following.quadratic import Quadratic, Site, UnitPenalty
from mmcore.solver.following.trail import Trail

# For each row, a whole block takes K² products and its factors 3·K, so they pay only past this.
_FEW_OUTPUTS = 3
_QUADRATIC_REACH = 6
# So many cost about as much as a lam does with a large factor.
_FEW_SWEEPS = 100
# Past this share of idle members, the columns are much alike and a factor small: then so many do.
_MANY_IDLE, _FEWEST_SWEEPS = 0.4, 15
# A step with a factor is worth so many sweeps of single coordinates, or one for so many members.
_LEAST_WORTH, _MEMBERS_PER_SWEEP = 12, 80
# Up to so many coordinates, the majorizer would keep their whole Hessian, in double precision. Past
# that it is so slow on groups that sweeps go on so many times as long before they give way to it.
MOST_EXACT, _LONG_WAIT = 1000, 10


class Sweeping(Quadratic):
    """Each lam starts on the line through the last two answers."""

    _system: RoughColumns | RoughApart
    starts_anywhere = True

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        self._loss, self._penalty, self._plain = loss, penalty, _plain_of(loss.design)
        self._is_dense = self._plain.column_cost == self._plain.n
        self._trail, self._weighed_at = Trail(), np.inf
        self._shapes: Iterator[Pieces] = iter(())

    @property
    def reach(self) -> int:
        return _QUADRATIC_REACH if self._loss.quadratic else 1

    def touch(self, site: Site, rate: float | None) -> None:
        is_stale = site.lam < self._weighed_at or (rate or 0.0) > 0.1
        if self._weighed_at == np.inf or (is_stale and not self._loss.quadratic):
            self._weigh(site.eta)
            self._weighed_at = site.lam
        self._site = site
        self._trail.stand_at(site.lam, site.x, is_onward=rate is not None)

    def reshape(self, pieces: Pieces) -> None:
        """Replace the members' pieces, with a row for each lam of the next `steps`."""
        self._shapes = map(Pieces, *pieces)

    def steps(self, lams: Vector, tol: float) -> Matrix:
        found = (self._step(lam, tol) for lam in lams.tolist())
        return np.array([*takewhile(lambda x: x is not None, found)])

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        return self._system.violations(lams, X, gradients, first)

    @abstractmethod
    def _weigh(self, eta: Vector) -> None:
        """Give the system the Hessian in η."""

    def _read(self, members: Design, first: int) -> Any:
        """Return the members' columns from `first` on, which are quicker to read than X's."""
        new = np.arange(first, members.size)
        return members.dense(new) if self._is_dense else members.entries(new)

    def _step(self, lam: float, tol: float) -> Vector | None:
        site, self._system.pieces = self._site, next(self._shapes, self._system.pieces)
        start = site.x if lam == site.lam else self._trail.expected(lam, self._system.onward, sub)
        found: Vector | None = start
        # Where the curvature changes, that at the extrapolated point makes a better model.
        if start is site.x or self._loss.quadratic:
            # Past this, the model's own error would outweigh what more sweeps could gain.
            (now,) = self.violations(np.array([lam]), site.x[None], site.gradient[None], 0)
            least = now * (1e-4 if self._loss.quadratic else 1e-2)
            # The violations that a sweep meets can be far less than those that it leaves.
            tol = max(min(tol, now / 20), tol / 20, least)
            found = self._solve(start, lam, tol)
        if found is not None:
            self._trail.add(lam, found)
        return found

    def _solve(self, start: Vector, lam: float, tol: float) -> Vector | None:
        return self._system.solve(start, self._site.x, self._site.gradient, lam, tol=tol)


class SweptApart(Sweeping):
    """Its members are single outputs of columns, and it sweeps one output after another."""

    _system: RoughApart

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        plain, self._stored = self._plain, 0
        self._system = RoughApart(
            plain.n, loss.outputs, has_intercept=plain.scale[0] == 0, is_dense=self._is_dense
        )

    def add(self, members: Indices, count: int, design: Design) -> None:
        columns, places = Stacked(self._plain, K := self._loss.outputs).split(members)
        if self._stored < len(columns):
            self._system.store(self._read(_plain_of(design), self._stored))
        self._system.extend(*divmod(places, K), self._penalty.ray(members))
        self._stored, self.block = len(columns), 8 + len(members) // 16

    def _weigh(self, eta: Vector) -> None:
        H = self._loss.bound.hessian(eta)
        if isinstance(H, RowBlocks):
            self._system.weigh(*(H.as_softmax() if H.is_softmax else [H.blocks]))
        else:
            assert not callable(H)
            self._system.weigh(np.fmax(H, 0.0).reshape(self._plain.n, -1))


class BrieflyApart(SweptApart):
    """It gives up once its solves have taken more sweeps than a factor would have cost."""

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        self._allowance = Allowance()

    def _solve(self, start: Vector, lam: float, tol: float) -> Vector | None:
        worth = max(_LEAST_WORTH, len(start) / _MEMBERS_PER_SWEEP)
        # A quadratic takes one long solve for each lam, and sparse columns are cheap to sweep.
        worth *= (1 + self._loss.quadratic) * (2 - self._is_dense)
        self._system.most_sweeps = self._allowance.earn(worth)
        found = super()._solve(start, lam, tol)
        self._allowance.spend(self._system.sweeps)
        return found


class _ByGroups(Sweeping):
    """It sweeps over groups, each of which has all the outputs of its columns."""

    _system: RoughColumns
    is_by_column = True

    def add(self, members: Indices, count: int, design: Design) -> None:
        (_, pieces, ridge, _, whole, _), K = self._penalty, self._loss.outputs
        if whole is None:
            groups, starts, unit = members, np.arange(len(members) + 1), np.ones(len(members))
        else:
            partition, groups = whole.part(members)
            starts, unit = partition.starts, partition.unit
        columns = self._columns(_plain_of(design), (len(members) - count) // K)
        penalty = pieces.take(groups), ridge[members], self._penalty.singles(members)
        self._system.extend(columns, starts, unit, *penalty)
        self.block = 8 + len(groups) // 16
        if not self._penalty.is_continuous:
            # Sweeps creep away from a saddle. The more members, the slower is any other way.
            self._system.most_sweeps = max(RoughColumns.most_sweeps, len(groups))
        elif whole is not None and min(2 * len(members), self._loss.size) > MOST_EXACT:
            # The majorizer's working set would be about twice the members.
            self._system.most_sweeps = _LONG_WAIT * RoughColumns.most_sweeps

    @abstractmethod
    def _columns(self, members: Design, first: int) -> Any:
        """Return the members' columns from `first` on, as the system takes them."""


class Swept(_ByGroups):
    """It keeps the members' columns."""

    _system: RoughDenseColumns | RoughSparseColumns

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        n, K = self._plain.n, loss.outputs
        if not self._is_dense:
            self._system = RoughSparseColumns(n, K, self._plain.scale[0] == 0)
        elif (contrasts := contrasts_at(loss, loss.offsets)) is not None:
            self._system = RoughContrasts(n, contrasts)
        else:
            self._system = RoughDenseColumns(n, K)

    def _columns(self, members: Design, first: int) -> Any:
        return self._read(members, first)

    def _weigh(self, eta: Vector) -> None:
        system = self._system
        if not isinstance(system, RoughContrasts):
            system.weigh(*by_row(self._loss, eta))
        elif (contrasts := contrasts_at(self._loss, eta)) is not None:
            system.contrast(contrasts)


class BrieflySwept(Swept):
    """It soon gives up where sweeps are slow, for a factor can take over."""

    def _solve(self, start: Vector, lam: float, tol: float) -> Vector | None:
        idle = np.mean((start == 0) & (self._system.pieces.levels[:, 0] > 0))
        self._system.most_sweeps = _FEW_SWEEPS if idle < _MANY_IDLE else _FEWEST_SWEEPS
        return super()._solve(start, lam, tol)


class SweptGram(_ByGroups):
    """It keeps the members' Gram matrix, for a quadratic loss with one weight `by_row`."""

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        self._system = RoughGram(self._plain.n, loss.outputs, self._plain.size)
        (self._weights,) = by_row(loss, loss.offsets)

    def _weigh(self, eta: Vector) -> None:
        """The weights are in the Gram matrix."""

    def _columns(self, members: Design, first: int) -> Any:
        return members.rough_gram(self._weights, first)


def by_row(loss: RowFidelity, eta: Vector) -> tuple[Matrix, ...]:
    """Return the Hessian in η as `weigh` takes it, in the form that is cheapest to sweep with."""
    K, curvature = loss.outputs, loss.bound.hessian(eta)
    if isinstance(curvature, RowBlocks):
        if K > _FEW_OUTPUTS and curvature.is_softmax:
            return curvature.as_softmax()
        blocks = curvature.blocks
    else:
        assert not callable(curvature)
        blocks = np.fmax(curvature, 0.0).reshape(-1, K)
    if blocks.ndim == 3:
        return (blocks,)
    is_even = (blocks == blocks[:, :1]).all()
    return (blocks[:, 0].copy() if is_even else blocks[:, :, None] * np.eye(K),)


def _plain_of(design: Design) -> Design:
    return design.plain if isinstance(design, Stacked) else design
