"""The model for a ridge alone on few rows, with any number of outputs.

The answers lie in the span of the rows, so a basis of at most n columns can stand for all of Z. In
the right one, the Hessian is diagonal at every lam if each row's block is a weight times one shape
that all share. Otherwise it is near enough to that for a quasi-Newton method on the true loss.
"""

import math

import numpy as np

from mmcore.contracts import Indices, Matrix, RowBlocks, Vector
from mmcore.design import CHUNK, Design, Stacked
from mmcore.fidelity import RowFidelity
from mmcore.solver.following.lockstep import minimize_all
from mmcore.solver.following.quadratic import Quadratic, Site, UnitPenalty

_REACH = 16
# A direction with under this share of the largest curvature is lost in rounding.
_FLAT = 1e-14
# No row's weight is taken to be under this share of the mean.
_LIGHTEST = 0.02
# A lam takes about so many steps even in a fresh basis, which costs as much as so many for each
# row, over all the outputs.
_USUAL_STEPS, _STEPS_PER_ROW = 10, 1.5


class _Basis:
    """Rows L that span what the columns can do to η, and are orthogonal under some weights.

    The first few span the unpenalised columns F. The ridge on the others, whose products G are
    given, is the sum of the squares of their coefficients θ, over 2.
    """

    def __init__(self, G: Matrix, F: Matrix, weights: Vector) -> None:
        from scipy.linalg import eigh

        root = np.sqrt(weights)
        Q, lengths, axes = np.linalg.svd(root[:, None] * F, full_matrices=False)
        free = int(np.count_nonzero(lengths**2 > _FLAT * lengths[:1] ** 2))
        Q, inverse = Q[:, :free], axes[:free] / lengths[:free, None]
        rest = G * root
        rest *= root[:, None]
        along = rest @ Q
        half = along - Q @ (Q.T @ along) / 2
        top = rest.trace()
        rest -= np.hstack([Q, half]) @ np.hstack([half, Q]).T
        sizes, V = eigh(rest.T, overwrite_a=True, check_finite=False, driver="evd")
        first = int(sizes.searchsorted(_FLAT * top, "right"))
        self.sizes = np.append(np.ones(free), sizes[first:])
        self.is_ridged = 1.0 * (np.arange(len(self.sizes)) >= free)
        self.weights, self.L = weights, np.vstack([Q.T, V.T[first:]])
        pushed = self.L @ along * (self.is_ridged / np.sqrt(self.sizes))[:, None]
        self._to_free = (np.eye(len(self.L), free) - pushed) @ inverse
        self.L *= np.sqrt(self.sizes)[:, None]
        self.L /= root

    def of(self, rows: Matrix) -> Matrix:
        """Return θ for each of some changes in η."""
        return (rows * self.weights) @ self.L.T / self.sizes

    def split(self, thetas: Matrix) -> tuple[Matrix, Matrix]:
        """Return for each θ the coefficients of F, and what the other columns are pulled by."""
        pulls = (thetas * (self.is_ridged / self.sizes)) @ self.L
        return thetas @ self._to_free, pulls * self.weights


class Spectral(Quadratic):
    """Every coordinate is a member, and the lams of a round are solved together."""

    coarsest, is_abreast = 0.2, True
    block = 0

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        design, K = loss.design, loss.outputs
        self._loss, self._ridge = loss, penalty.ridge
        self._plain = plain = design.plain if isinstance(design, Stacked) else design
        ridge = penalty.ridge[::K]
        self._inverse = np.divide(1.0, ridge, out=np.zeros(len(ridge)), where=ridge > 0)
        self._F, self._G = plain.dense(np.flatnonzero(ridge == 0)), np.zeros((plain.n, plain.n))
        for first in range(0, plain.size, width := max(64, CHUNK // plain.n)):
            part = np.arange(first, min(first + width, plain.size))
            Z = plain.dense(part)
            Z *= np.sqrt(self._inverse[part])
            self._G += Z @ Z.T  # Given one array twice, BLAS computes only one triangle.
        self._waste = math.inf  # the steps that a fresh basis might have saved

    @property
    def reach(self) -> int:
        return _REACH

    def add(self, members: Indices, count: int, design: Design) -> None:
        assert len(members) == self._loss.size

    def touch(self, site: Site, rate: float | None) -> None:
        self._site = site

    def steps(self, lams: Vector, tol: float) -> Matrix:
        K, n = self._loss.outputs, self._plain.n
        weights, shape = _typical(self._loss, self._site.eta)
        if not 0 < (mass := weights.sum()) < math.inf:
            return np.empty((0, 0))
        if K * self._waste > _STEPS_PER_ROW * n:
            floored = np.maximum(weights / mass, _LIGHTEST / n)
            self._basis, self._waste = _Basis(self._G, self._F, floored), 0.0
        free, pulls = self._basis.split(self._solve(lams, tol, mass * shape))
        if not len(free):
            return np.empty((0, 0))
        X = self._plain.tdot_rows(pulls) * self._inverse
        X[:, self._inverse == 0] = free
        return X.reshape(-1, K, X.shape[1]).mT.reshape(len(X) // K, -1)

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        rows = zip(lams.tolist(), X, gradients, strict=False)
        return [float(np.abs(g + lam * self._ridge * x)[first:].max()) for lam, x, g in rows]

    def _solve(self, lams: Vector, tol: float, shape: Matrix) -> Matrix:
        """Return θ for each output at the first few lams. It is sought along the shape's axes."""
        basis, loss, K = self._basis, self._loss, len(shape)
        bends, axes = np.linalg.eigh(shape)
        ridges = lams[:, None, None] * basis.is_ridged
        curvatures = (bends * (bends > 1e-9 * bends[-1]))[:, None] * basis.sizes + ridges
        scales = np.where(curvatures > 0, curvatures, np.inf) ** -0.5
        start = basis.of(axes.T @ (self._site.eta - loss.offsets).reshape(-1, K).T)
        # A column's gradient is within about the 2-norm of that in θ, with either of these weights.
        by_ridge = np.where(basis.is_ridged, self._ridge.max(), np.inf)
        weights = np.sqrt(np.minimum(by_ridge, 1 / basis.sizes)) / tol

        def points(U: Matrix, own: slice) -> Matrix:
            return start + scales[own] * U.reshape(-1, *start.shape)

        def slopes(U: Matrix, first: int) -> tuple[Matrix, Vector]:
            thetas, count = points(U, own := slice(first, None)), len(U)
            turned = (thetas.reshape(count * K, -1) @ basis.L).reshape(count, K, -1)
            R = loss.bound._along((turned.mT @ axes.T).reshape(count, -1) + loss.offsets)[0]
            turned = (axes.T @ R.reshape(count, -1, K).mT).reshape(count * K, -1)
            gradients = (turned @ basis.L.T).reshape(thetas.shape) + ridges[own] * thetas
            weighed = (gradients * weights).reshape(count, -1)
            return (gradients * scales[own]).reshape(U.shape), np.vecdot(weighed, weighed)

        count, work = minimize_all(slopes, U := np.zeros((len(lams), start.size)))
        self._waste += max(work - _USUAL_STEPS * len(lams), 0)
        return (axes @ points(U[:count], slice(count))).reshape(count * K, len(basis.L))


def _typical(loss: RowFidelity, eta: Vector) -> tuple[Vector, Matrix]:
    """Return a weight for each row and a shape, whose product is about its block of the Hessian."""
    H, K = loss.bound.hessian(eta), loss.outputs
    if isinstance(H, RowBlocks):
        weights, shape = H.typical()
        return weights, np.eye(K) if shape is None else shape
    assert not callable(H)
    diagonals = np.fmax(H, 0.0).reshape(-1, K)
    return diagonals.sum(axis=1), np.diag(diagonals.sum(axis=0) / (diagonals.sum() or 1.0))
