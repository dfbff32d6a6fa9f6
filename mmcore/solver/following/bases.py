"""Columns that can stand for those of X under a ridge.

In `Blends` and in a `Span`, the Hessian of least squares is diagonal at every lam.
"""

from abc import ABC, abstractmethod

import numpy as np

from mmcore.contracts import Matrix, Vector
from mmcore.design import Design

# A direction with under this share of the total curvature is lost in rounding.
_FLAT = 1e-14
# This share of their own curvature lets unpenalised columns depend on one another.
_DAMPING = 1e-8


class Basis(ABC):
    """Coefficients θ of its columns come in rows. The ridge on them is Σ ridge·θ²/2."""

    sizes: Vector
    """About the columns' squared lengths, under weights that sum to 1."""

    ridge: Vector

    @abstractmethod
    def at(self, x: Matrix, moves: Matrix) -> Matrix:
        """Return θ, given the coefficients of X's columns, and what those add to η."""

    @abstractmethod
    def coefficients(self, thetas: Matrix) -> Matrix:
        """Return those of X's columns."""

    @abstractmethod
    def dot(self, thetas: Matrix) -> Matrix:
        """Return what each θ adds to η."""

    @abstractmethod
    def tdot(self, R: Matrix) -> Matrix:
        """Return each gradient in θ, given that in η."""

    @abstractmethod
    def violations(self, gradients: Matrix) -> Vector:
        """Return about the largest entry of each gradient on X's columns, given that in θ."""


class Given(Basis):
    """The columns as they are."""

    def __init__(self, design: Design, ridge: Vector) -> None:
        self.sizes, self.ridge, self._design = np.ones(len(ridge)), ridge, design

    def at(self, x: Matrix, moves: Matrix) -> Matrix:
        return x

    def coefficients(self, thetas: Matrix) -> Matrix:
        return thetas

    def dot(self, thetas: Matrix) -> Matrix:
        return self._design.dot_rows(thetas)

    def tdot(self, R: Matrix) -> Matrix:
        return self._design.tdot_rows(R)

    def violations(self, gradients: Matrix) -> Vector:
        return np.maximum(gradients.max(axis=1), -gradients.min(axis=1))


class Blends(Given):
    """Blends of the columns that are orthogonal both under some weights and under the ridge."""

    def __init__(self, design: Design, ridge: Vector, weights: Vector) -> None:
        from scipy.linalg import eigh

        lam, both = 1 / np.median(ridge[ridge > 0]), design.gram(weights, np.arange(len(ridge)))
        np.einsum("ii->i", both)[:] += lam * ridge + _DAMPING
        shares, self._blends = eigh(np.diag(lam * ridge), both, overwrite_a=True)
        shares[: np.count_nonzero(ridge == 0)] = 0.0
        self.sizes, self.ridge = np.maximum(1 - shares, _DAMPING), shares.clip(0) / lam
        self._design, self._to_thetas = design, both @ self._blends

    def at(self, x: Matrix, moves: Matrix) -> Matrix:
        return x @ self._to_thetas

    def coefficients(self, thetas: Matrix) -> Matrix:
        return thetas @ self._blends.T

    def dot(self, thetas: Matrix) -> Matrix:
        return super().dot(self.coefficients(thetas))

    def tdot(self, R: Matrix) -> Matrix:
        return super().tdot(R) @ self._blends

    def violations(self, gradients: Matrix) -> Vector:
        return super().violations(gradients @ self._to_thetas.T)


class Span(Basis):
    """At most n columns, which are orthogonal under some weights, and span all that X's do.

    The answers lie in that span. The first few span the columns that have no ridge.
    """

    def __init__(self, design: Design, ridge: Vector, weights: Vector, products: Matrix) -> None:
        """`products` are the `row_products` under the ridge's inverse."""
        from scipy.linalg import eigh

        self._design, self._inverse_ridge, self._weights = design, inverse_of(ridge), weights
        root, F = np.sqrt(weights), design.dense(np.flatnonzero(ridge == 0))
        Q, lengths, axes = np.linalg.svd(root[:, None] * F, full_matrices=False)
        free = int(np.count_nonzero(lengths**2 > _FLAT * lengths[:1] ** 2))
        Q, rest = Q[:, :free], products * root
        rest *= root[:, None]
        along, total = rest @ Q, rest.trace()
        half = along - Q @ (Q.T @ along) / 2
        rest -= np.hstack([Q, half]) @ np.hstack([half, Q]).T  # It is now orthogonal to Q.
        sizes, V = eigh(rest.T, overwrite_a=True, driver="evd")
        first = int(sizes.searchsorted(_FLAT * total, "right"))
        self.sizes = np.append(np.ones(free), sizes[first:])
        self.ridge = np.append(np.zeros(free), np.ones(len(sizes) - first))
        L = self._L = np.vstack([Q.T, V.T[first:]])
        pushed = L @ along * (self.ridge / np.sqrt(self.sizes))[:, None]
        self._to_free = (np.eye(len(L), free) - pushed) @ (axes[:free] / lengths[:free, None])
        L *= np.sqrt(self.sizes)[:, None]
        L /= root
        # A column's gradient is within about the 2-norm of that in θ, over either of these.
        self._spreads = np.sqrt(np.maximum(self.ridge / ridge.max(), self.sizes))

    def at(self, x: Matrix, moves: Matrix) -> Matrix:
        return self.tdot(moves * self._weights) / self.sizes

    def coefficients(self, thetas: Matrix) -> Matrix:
        pulls = self.dot(thetas * (self.ridge / self.sizes)) * self._weights
        X = self._design.tdot_rows(pulls) * self._inverse_ridge
        X[:, self._inverse_ridge == 0] = thetas @ self._to_free
        return X

    def dot(self, thetas: Matrix) -> Matrix:
        return thetas @ self._L

    def tdot(self, R: Matrix) -> Matrix:
        return R @ self._L.T

    def violations(self, gradients: Matrix) -> Vector:
        return np.linalg.norm(gradients / self._spreads, axis=1)


def inverse_of(ridge: Vector) -> Vector:
    """Return 1 over each ridge, or 0 where there is none."""
    return np.divide(1.0, ridge, out=np.zeros(len(ridge)), where=ridge > 0)
