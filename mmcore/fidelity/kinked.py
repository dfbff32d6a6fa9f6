"""A loss with kinks, where a subgradient stands in for the gradient."""

from functools import partial
from typing import Self

import numpy as np

from mmcore.contracts import BoundLoss, Hessian, Indices, Vector, cached_property
from mmcore.design import Design
from mmcore.fidelity.intercept import fit_intercept, probe
from mmcore.fidelity.rows import RowFidelity, RowPoint, padded


def join(design: Design, bound: BoundLoss, offset: Vector | None, quadratic: bool) -> RowFidelity:
    """Return the loss on a design, of the kind that the loss calls for."""
    return (KinkedFidelity if bound.kinked else RowFidelity)(design, bound, offset, quadratic)


def _tangent(point: RowPoint) -> BoundLoss:
    size = np.abs(point.b)
    # The first coordinate, usually the intercept, may be large and yet known to every digit.
    slack = 1e-14 * (np.abs(point.eta) + size.sum()) + 1e-12 * size[1:].sum() + 1e-150
    return point.bound.tangent(point.eta, slack)


class _GuidedPoint(RowPoint):
    guide: Vector

    @cached_property
    def row_gradient(self) -> Vector:
        return _tangent(self).gradient(self.design.dot(self.guide))

    def widened(self, design: Design) -> Self:
        wider = super().widened(design)
        wider.guide = padded(self.guide, design.size)
        return wider


class KinkedFidelity(RowFidelity):
    """A loss whose `gradient` is the subgradient that `guide` selects.

    Every guide selects a true subgradient, so a poor one weakens a certificate but cannot fake it.
    """

    kinked = True

    def __init__(
        self, design: Design, bound: BoundLoss, offset: Vector | None, quadratic: bool = False
    ) -> None:
        super().__init__(design, bound, offset)
        self.guide = np.zeros(design.size)

    def steer(self, guide: Vector) -> None:
        """Select subgradients by a new guide."""
        self.guide = guide
        self._forget()

    def fit_intercept(self, guesses: list[float]) -> float:
        null, guide = np.zeros((2, self.size))
        null[0] = super().fit_intercept(guesses)
        guide[0] = fit_intercept(partial(probe, self.tangent(null), np.zeros(self.design.n)), [0.0])
        self.steer(guide)
        return float(null[0])

    def subset(self, coordinates: Indices) -> Self:
        part = super().subset(coordinates)
        part.guide = self.guide[coordinates]
        return part

    def grown(self, whole: RowFidelity, coordinates: Indices) -> Self:
        wider = super().grown(whole, coordinates)
        wider.guide[: len(self.guide)] = self.guide
        return wider

    def tangent(self, b: Vector) -> BoundLoss:
        """Return the smooth loss whose gradients are the subgradients in η at b."""
        return _tangent(self.at(b))

    def smoothed(self, width: float) -> RowFidelity:
        return RowFidelity(self.design, self.bound.smoothed(width), self.offset)

    def hessian(self, b: Vector) -> Hessian:
        raise TypeError("a kinked loss has no Hessian; use problem.linearized(b).solve(b)")

    def _point(self, b: Vector, eta: Vector) -> RowPoint:
        point = _GuidedPoint(self.design, self.bound, b, eta)
        point.guide = self.guide
        return point
