"""The models for a ridge alone, on a convex loss with any number of outputs.

Such a path is analytic in log lam if the loss is in η, so the answers at a few *nodes* give all
those between by interpolation. The nodes are solved together, by a quasi-Newton method on the true
loss. It takes the columns of a `Basis` to be orthogonal, and each row's block of the Hessian to be
a weight times one *shape* that all share.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from mmcore.contracts import Indices, Matrix, RowBlocks, Vector, cached_property
from mmcore.design import Design, Stacked, row_products
from mmcore.fidelity import RowFidelity
from mmcore.solver.following.bases import Basis, Blends, Given, Span, inverse_of
from mmcore.solver.following.lockstep import minimize_all
from mmcore.solver.following.quadratic import Quadratic, Site, UnitPenalty

# A round has up to so many lams, whose η may have so many entries, or this share of those of X.
_REACH, _FEW_ENTRIES, _SMALL_SHARE = 34, 2**21, 0.25
# Interpolation magnifies the nodes' errors by up to about so much.
_MAGNIFIED = 4
# After each round in which it was not close enough, the nodes are so many times as dense.
_DENSER = 1.5
_STALLED = 0.5
# An orthogonal basis of m columns is worth this share of m³/entries steps a round, within limits.
_WORTH, _MOST_STEPS = 0.04, (30, 150)
# Past so many in one, Newton's steps at each lam are the quicker, where they can be had.
_BRIEF = 45
# Where the lams would otherwise go singly, a round may take so many.
_PATIENT = 600
# In a fresh one, a node takes about so many steps. It costs as much as so many of those, on one
# output, for each of its columns.
_USUAL_STEPS, _STEPS_PER_COLUMN = 10, 1.5
# No row's weight is taken to be under this share of the mean.
_LIGHTEST = 0.02
_NONE = np.empty((0, 0))


class _Typical(NamedTuple):
    """Each row's block of the Hessian is about its weight times the shape. The weights sum to 1."""

    weights: Vector
    shape: Matrix


def reach_of(loss: RowFidelity) -> int:
    """Return the most lams in a round."""
    entries = max(_SMALL_SHARE * loss.column_cost * loss.size / loss.outputs, _FEW_ENTRIES)
    return min(int(entries // loss.design.n), _REACH)


class Ridged(Quadratic):
    """Every coordinate is a member. It works on the columns as they are, unless that is slow."""

    coarsest, deepest = 0.2, 0.05
    is_abreast = starts_anywhere = True
    block = 0

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        self._loss, self._ridge, self._is_lost = loss, penalty.ridge, False
        self._density = 1.0  # the nodes that are used, for each that least squares would need
        self._interpolated_to = math.inf  # the last round's last lam, if it had nodes

    @property
    def reach(self) -> int:
        return reach_of(self._loss)

    def add(self, members: Indices, count: int, design: Design) -> None:
        assert len(members) == self._loss.size
        self._plain = design.plain if isinstance(design, Stacked) else design
        self._basis: Basis = Given(self._plain, self._ridge[:: self._loss.outputs])
        self._side = min(self._plain.n, self._plain.size)
        entries = max(self._plain.column_cost, 1) * self._plain.size
        self._most = int(np.clip(_WORTH * self._side**3 / entries, *_MOST_STEPS))

    def touch(self, site: Site, rate: float | None) -> None:
        self._site = site
        # A second try at a lam leaves much of the violation only if the basis has lost digits.
        self._is_lost |= rate is not None and rate > _STALLED
        if site.lam > self._interpolated_to:  # The round ended early, as at a loss's corners.
            self._density *= _DENSER

    def steps(self, lams: Vector, tol: float) -> Matrix:
        count, self._interpolated_to = self._count_nodes(lams, tol), math.inf
        if self._is_lost:
            return _NONE
        X = self._interpolate(lams, count, tol) if count < len(lams) else self._solve(lams, tol)
        self._is_lost = not len(X)
        return X

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        rows = zip(lams.tolist(), X, gradients, strict=False)
        return [float(np.abs(g + lam * self._ridge * x)[first:].max()) for lam, x, g in rows]

    def _count_nodes(self, lams: Vector, tol: float) -> float:
        """Go by Bernstein's bound, since least squares has its poles π off the real line."""
        gain = np.arcsinh(2 * np.pi / np.log(lams[0] / lams[-1]))
        wanted = np.log(_MAGNIFIED * max(np.abs(self._site.gradient).max() / tol, 10))
        return float(np.ceil(self._density * (1 + wanted / gain))) if gain < np.inf else math.inf

    def _interpolate(self, lams: Vector, count: float, tol: float) -> Matrix:
        """Return the answers by way of those at so many of Chebyshev's extreme points."""
        logs, nodes = np.log(lams), np.cos(np.linspace(0, np.pi, int(count)))
        middle, half = (logs[0] + logs[-1]) / 2, (logs[0] - logs[-1]) / 2
        if not len(X := self._solve(np.exp(middle + half * nodes), tol / _MAGNIFIED)):
            return X
        self._interpolated_to = lams[-1]
        at_lams, at_nodes = (chebvander(t, len(X) - 1) for t in ((logs - middle) / half, nodes))
        return at_lams @ np.linalg.inv(at_nodes) @ X

    def _solve(self, lams: Vector, tol: float) -> Matrix:
        """Return the answers at all of some lams, or else none."""
        if (typical := _typical(self._loss, self._site.eta)) is None:
            return _NONE
        return self._in_lockstep(lams, tol, typical)[0]

    def _in_lockstep(self, lams: Vector, tol: float, typical: _Typical) -> tuple[Matrix, int]:
        """Return any answers, and the steps taken on them all."""
        task = _Task(self._loss, self._basis, self._site, lams, typical.shape, tol)
        is_solved, work = minimize_all(task.slopes, U := task.start(), self._most)
        return task.answers(U) if is_solved else _NONE, work


class PatientlyRidged(Ridged):
    """It has no successor, and its slow steps are still cheaper than solving each lam alone."""

    def add(self, members: Indices, count: int, design: Design) -> None:
        super().add(members, count, design)
        self._most = _PATIENT


class Spectral(Ridged):
    """It works in an orthogonal basis, which is made afresh once slow steps have cost as much."""

    _waste = math.inf
    """The steps that a fresh basis might have saved."""
    _patience = _MOST_STEPS[1]
    """The most steps of a round in such a basis."""

    def _in_lockstep(self, lams: Vector, tol: float, typical: _Typical) -> tuple[Matrix, int]:
        if is_due := self._is_due():
            self._renew(typical.weights)
        X, work = super()._in_lockstep(lams, tol, typical)
        self._waste += max(work - _USUAL_STEPS * len(lams), 0) if len(X) else math.inf
        is_final = len(X) or is_due or not self._is_due()
        return (X, work) if is_final else self._in_lockstep(lams, tol, typical)

    def _is_due(self) -> bool:
        return self._loss.outputs * self._waste >= _STEPS_PER_COLUMN * self._side

    def _renew(self, weights: Vector) -> None:
        plain, self._waste = self._plain, 0.0
        given = plain, self._ridge[:: self._loss.outputs], np.maximum(weights, _LIGHTEST / plain.n)
        with suppress(ValueError):  # LAPACK refuses ridges so unlike that their ratios overflow.
            self._basis = Blends(*given) if plain.size <= plain.n else Span(*given, self._products)
            self._most = self._patience

    @cached_property
    def _products(self) -> Matrix:
        return row_products(self._plain, inverse_of(self._ridge[:: self._loss.outputs]))


class BrieflySpectral(Spectral):
    """It keeps its first basis, and gives way once the rows' weights have moved far from that."""

    _patience = _BRIEF

    def _is_due(self) -> bool:
        return type(self._basis) is Given


class _Task:
    """The objectives at some lams, each in coordinates U in which its Hessian is near the identity.

    Those are moves from a site, along the basis and the shape's axes, and then scaled.
    """

    def __init__(
        self, loss: RowFidelity, basis: Basis, site: Site, lams: Vector, shape: Matrix, tol: float
    ) -> None:
        self._loss, self._basis, self._tol = loss, basis, tol
        bends, self._axes = np.linalg.eigh(shape)
        self._ridges = lams[:, None, None] * basis.ridge
        curvatures = (bends * (bends > 1e-9 * bends[-1]))[:, None] * basis.sizes + self._ridges
        self._scales = np.where(curvatures > 0, curvatures, np.inf) ** -0.5
        given = site.x, site.eta - loss.offsets
        self._origin = basis.at(*(self._by_axis(each[None]) for each in given))

    def start(self) -> Matrix:
        return np.zeros((len(self._scales), self._origin.size))

    def slopes(self, U: Matrix) -> tuple[Matrix, Vector]:
        """Return the gradients at the last few lams, and their violations over the tolerance."""
        loss, basis, own = self._loss, self._basis, slice(-len(U), None)
        R = loss.bound._along(self._by_lam(basis.dot(thetas := self._thetas(U))) + loss.offsets)[0]
        thetas.reshape(len(U), loss.outputs, -1)[:] *= self._ridges[own]
        gradients = np.add(thetas, basis.tdot(self._by_axis(R)), out=thetas)
        errors = np.linalg.norm(basis.violations(gradients).reshape(len(U), -1), axis=1)
        gradients *= self._scales[own].reshape(thetas.shape)
        return gradients.reshape(U.shape), errors / self._tol

    def answers(self, U: Matrix) -> Matrix:
        return self._by_lam(self._basis.coefficients(self._thetas(U)))

    def _thetas(self, U: Matrix) -> Matrix:
        """Return a row for each axis, at each of the last few lams."""
        thetas = self._scales[-len(U) :] * U.reshape(len(U), *self._origin.shape)
        thetas += self._origin
        return thetas.reshape(-1, thetas.shape[2])

    def _by_axis(self, rows: Matrix) -> Matrix:
        """Return a row for each axis, for each of some in which the outputs take turns."""
        if (K := len(self._axes)) == 1:
            return rows
        return (self._axes.T @ rows.reshape(len(rows), -1, K).mT).reshape(len(rows) * K, -1)

    def _by_lam(self, rows: Matrix) -> Matrix:
        """Undo `_by_axis`."""
        if (K := len(self._axes)) == 1:
            return rows
        return (rows.reshape(-1, K, rows.shape[1]).mT @ self._axes.T).reshape(len(rows) // K, -1)


def _typical(loss: RowFidelity, eta: Vector) -> _Typical | None:
    H, K = loss.bound.hessian(eta), loss.outputs
    if isinstance(H, RowBlocks):
        weights, shape = H.typical()
    else:
        if callable(H):  # Hutchinson's estimate of the diagonal.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(eta), 4))
            H = (signs * H(signs.copy())).mean(axis=1)
        diagonals = np.fmax(H, 0.0).reshape(-1, K)
        weights, shape = diagonals.sum(axis=1), np.diag(diagonals.sum(axis=0) / diagonals.sum())
    if not 0 < (mass := weights.sum()) < math.inf:
        return None
    return _Typical(weights / mass, mass * (np.eye(K) if shape is None else shape))
