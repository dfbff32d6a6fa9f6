"""A loss with kinks, where a subgradient stands in for the gradient."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from mmcore.contracts import BoundLoss, Hessian, Hinges, Indices, Vector, cached_property
from mmcore.design import Design
from mmcore.fidelity.intercept import fit_intercept, probe
from mmcore.fidelity.rows import RowFidelity, RowPoint
from mmcore.kernels import Simplex

Guide = Callable[[Vector, Vector], Vector]
"""Picks a subgradient in η, given η and how far rounding may have moved it."""


def join(design: Design, bound: BoundLoss, offset: Vector | None, quadratic: bool) -> RowFidelity:
    """Return the loss on a design, of the kind that the loss calls for."""
    return (KinkedFidelity if bound.kinked else RowFidelity)(design, bound, offset, quadratic)


def slack_at(b: Vector, eta: Vector) -> Vector:
    """Return how near a kink each η must be at b, to count as on it."""
    size = np.abs(b)
    # The first coordinate, usually the intercept, may be large and yet known to every digit.
    return 1e-14 * (np.abs(eta) + size.sum()) + 1e-12 * size[1:].sum() + 1e-150


def _along(bound: BoundLoss, v: Vector, eta: Vector, slack: Vector) -> Vector:
    return bound.tangent(eta, slack).gradient(v)


def _by_hinges(
    bound: BoundLoss, hinges: Hinges, center: Vector, slopes: Vector, eta: Vector, slack: Vector
) -> Vector:
    if np.abs(eta - center).max() <= hinges.radius:
        return bound._subgradient(hinges, slopes, eta, slack)
    return _along(bound, np.zeros(len(eta)), eta, slack)


class _GuidedPoint(RowPoint):
    guide: Guide

    @cached_property
    def slack(self) -> Vector:
        return slack_at(self.b, self.eta)

    @cached_property
    def row_gradient(self) -> Vector:
        return self.guide(self.eta, self.slack)


class KinkedFidelity(RowFidelity):
    """A loss whose `gradient` is the subgradient that a guide selects.

    Every guide selects a true subgradient, so a poor one weakens a certificate but cannot fake it.
    """

    kinked = True

    def __init__(
        self, design: Design, bound: BoundLoss, offset: Vector | None, quadratic: bool = False
    ) -> None:
        super().__init__(design, bound, offset)
        self.guide: Guide = partial(_along, bound, np.broadcast_to(0.0, design.n))
        self.n_rows = design.n
        self.hinge_count = 0  # how many the last fit had need of
        self.simplex: Simplex | None = None  # as the last fit left it

    def steer(self, guide: Guide) -> None:
        """Select subgradients by a new guide."""
        self.guide = guide
        self._forget()

    def steer_along(self, direction: Vector) -> None:
        """Select the gradient of the smoothed tangent, at the end of a step in b."""
        self.steer(partial(_along, self.bound, self.design.dot(direction)))

    def steer_by(self, hinges: Hinges, center: Vector, slopes: Vector) -> None:
        """Select the subgradient in which the hinges near η = `center` have these slopes."""
        self.steer(partial(_by_hinges, self.bound, hinges, center, slopes))

    def fit_intercept(self, guesses: list[float]) -> float:
        null, way = np.zeros((2, self.size))
        null[0] = super().fit_intercept(guesses)
        way[0] = fit_intercept(partial(probe, self.tangent(null), np.zeros(self.design.n)), [0.0])
        self.steer_along(way)
        return float(null[0])

    def subset(self, coordinates: Indices) -> Self:
        return self._hand_to(super().subset(coordinates))

    def grown(self, whole: RowFidelity, coordinates: Indices) -> Self:
        return self._hand_to(super().grown(whole, coordinates))

    def slack(self, b: Vector) -> Vector:
        point = self.at(b)
        assert isinstance(point, _GuidedPoint)
        return point.slack

    def tangent(self, b: Vector) -> BoundLoss:
        """Return the smooth loss whose gradients are the subgradients in η at b."""
        return self.bound.tangent(self.at(b).eta, self.slack(b))

    def derivative_at(self, b: Vector) -> RowFidelity:
        """Return that as a function of the step from b."""
        return RowFidelity(self.design, self.tangent(b), None)

    def smoothed(self, width: float) -> RowFidelity:
        return RowFidelity(self.design, self.bound.smoothed(width), self.offset)

    def hessian(self, b: Vector) -> Hessian:
        raise TypeError("a kinked loss has no Hessian; use problem.linearized(b).solve(b)")

    def _hand_to(self, other: Self) -> Self:
        other.guide, other.hinge_count = self.guide, self.hinge_count
        return other

    def _point(self, b: Vector, eta: Vector) -> RowPoint:
        point = _GuidedPoint(self.design, self.bound, b, eta)
        point.guide = self.guide
        return point
