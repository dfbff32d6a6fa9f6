"""The contract of a loss with K outputs, and its adapter to the bound one.

A bound loss sees one long η, which is the n × K one, row after row.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts.arrays import Indices, Matrix, Vector
from mmcore.contracts.bound import BoundLoss, Curvature, Recession
from mmcore.contracts.elsewhere import AT_ONCE, Repeated
from mmcore.contracts.labels import sort_labels
from mmcore.contracts.loss import Loss
from mmcore.contracts.memo import cached_property
from mmcore.contracts.pointwise import shared_work
from mmcore.contracts.probing import find_jump
from mmcore.contracts.refusal import as_floats, require_rows
from mmcore.kernels import add_up, split_blas

# The most entries of all rows' K × K curvatures that are worked out just to multiply by them.
_MOST_ENTRIES = 2**19
_TRIALS = 5


class MultiLoss(Loss):
    """A sum over observations, each with K outputs. Only `value` and `gradient` are required.

    y and η are n × K. If it `classifies`, labels arrive as rows of indicators.
    """

    _has_outputs = True

    @abstractmethod
    def value(self, y: Matrix, eta: Matrix) -> Vector:
        """Return the loss of each observation."""

    @abstractmethod
    def gradient(self, y: Matrix, eta: Matrix) -> Matrix:
        """Return its derivatives in η, n × K."""

    def curvature(self, y: Matrix, eta: Matrix) -> Matrix:
        """Return the second derivatives: n × K × K, or n × K if they are diagonal.

        By default, differences of `gradient`.
        """
        along, ones = self._differences(y, eta), np.ones((len(eta), 1))
        blocks = np.stack([along(ones * axis) for axis in np.eye(eta.shape[1])], axis=1)
        blocks = (blocks + blocks.mT) / 2
        # If a common shift of the outputs has no curvature, the differences' error must not lend it
        # some, or Newton's steps would wander along it until η had lost its digits.
        means = blocks.mean(axis=2, keepdims=True)
        if np.abs(means).max(initial=0.0) < 1e-7 * np.abs(blocks).max(initial=0.0):
            return blocks - means - means.mT + means.mean(axis=1, keepdims=True)
        return blocks

    def curvature_times(self, y: Matrix, eta: Matrix) -> Callable[[Matrix], Matrix] | None:
        """Return V ↦ each row's curvature times its row of V, if that is quick to work out."""
        if self._gives_curvature or eta.size * eta.shape[1] <= _MOST_ENTRIES:
            return None
        along = self._differences(y, eta)
        if not self._ignores_shifts(y):
            return along
        centring = np.eye(K := eta.shape[1]) - 1 / K  # See `curvature` for why.
        return lambda V: along(V @ centring) @ centring

    def is_kinked(self, y: Matrix) -> bool:
        way = np.cos(np.arange(y.shape[1]))
        return self.curvature_bound is None and find_jump(
            lambda y, t: self.gradient(y, np.outer(t, way)) @ way, y
        )

    def encode_target(self, y: NDArray[Any]) -> tuple[Matrix, NDArray[Any] | None]:
        """Return y as n × K floats, with a classifier's labels, which for shares count from 0."""
        if not self.classifies:
            return as_floats(y, "y").reshape(len(y), -1), None
        if y.ndim == 1:
            labels, codes = sort_labels(y)
            if y.dtype.kind == "f":
                require_rows(
                    y % 1 == 0, y, "y must be labels, or a row of shares for each observation"
                )
            return 1.0 * (codes[:, None] == np.arange(len(labels))), labels
        shares = as_floats(y, "y")
        sound = (shares >= 0).all(axis=1) & (np.abs(shares.sum(axis=1) - 1) < 1e-6)
        require_rows(
            sound, shares, "each row of y must be shares that sum to 1 (give totals as weights)"
        )
        return shares / shares.sum(axis=1, keepdims=True), np.arange(y.shape[1])

    def fold_classes(self, y: Matrix) -> NDArray[Any] | None:
        return y.argmax(axis=1) if self.classifies else None

    def bind(self, y: Matrix, weights: Vector, strata: Indices | None = None) -> BoundLoss:
        return MultiBound(self, y, weights)

    @property
    def _gives_curvature(self) -> bool:
        return type(self).curvature is not MultiLoss.curvature

    def _ignores_shifts(self, y: Matrix) -> bool:
        y = y[:50]
        eta = np.cos(np.arange(y.size) ** 2).reshape(y.shape)
        return bool(np.allclose(self.value(y, eta), self.value(y, eta + 0.7), 1e-10, 1e-12))

    def _differences(self, y: Matrix, eta: Matrix) -> Callable[[Matrix], Matrix]:
        size = np.abs(eta).max(axis=1, keepdims=True)
        reach, slope = 3e-8 * (size + (min(size.max(), 1.0) or 1.0)), self.gradient(y, eta)
        if self.quadratic:
            reach = np.abs(slope).max() + 1 + size

        def along(V: Matrix) -> Matrix:
            step = reach / np.maximum(np.sqrt(np.einsum("ik,ik->i", V, V))[:, None], 1e-150)
            return (self.gradient(y, eta + step * V) - slope) / step

        return along


class RowBlocks:
    """A Hessian in η that is a K × K block for each row. As a `Curvature`, it is a map."""

    def __init__(self, bound: "MultiBound", eta: Matrix) -> None:
        self._bound, self._loss, self._y, self._eta = bound, bound.loss, bound.y, eta
        self.weights, self._weights = bound.weights, bound.weights[:, None]

    def __call__(self, V: Matrix) -> Matrix:
        return np.column_stack([self.times(v.reshape(self._eta.shape)).ravel() for v in V.T])

    def times(self, V: Matrix) -> Matrix:
        """Return each row's block times its row of V."""
        if self._quick is not None:
            return self._weights * self._quick(V)
        return self.blocks * V if self.blocks.ndim == 2 else np.einsum("ikl,il->ik", self.blocks, V)

    @cached_property
    def blocks(self) -> Matrix:
        """n × K × K, or n × K if they are diagonal, with any negative curvature replaced by 0."""
        blocks, (n, K) = self._loss.curvature(self._y, self._eta), self._eta.shape
        if np.shape(blocks) not in ((n, K), (n, K, K)):
            raise ValueError(
                f"{type(self._loss).__name__}.curvature must return shape {n, K, K} or {n, K}, "
                f"but it returned shape {np.shape(blocks)}"
            )
        if blocks.ndim == 2:
            return self._weights * np.fmax(blocks, 0.0)
        if self._loss.convex:
            return self._weights[:, None] * blocks
        # A block whose diagonal dominates has no negative curvature.
        spare = 2 * np.einsum("ikk->ik", blocks) - np.abs(blocks).sum(axis=2)
        doubtful = (spare < -1e-5 * np.abs(blocks).max()).any(axis=1)
        blocks = self._weights[:, None] * blocks
        if doubtful.any():
            sizes, axes = np.linalg.eigh(np.nan_to_num(blocks[doubtful]))
            blocks[doubtful] = (axes * np.maximum(sizes, 0.0)[:, None]) @ axes.mT
        return blocks

    def strips(self) -> Callable[[slice], Matrix]:
        """Return a reader of some rows' whole blocks, as K × K × rows, which never calls the loss.

        So threads may share it. A softmax's blocks are not all kept.
        """
        if not self.is_softmax:
            every = self.blocks
            return lambda rows: every[rows].transpose(1, 2, 0)
        chances = self.chances

        def read(rows: slice) -> Matrix:
            own = np.ascontiguousarray(chances[rows].T)
            diagonal = own * self.weights[rows]
            blocks = -diagonal[:, None] * own
            np.einsum("kki->ki", blocks)[:] += diagonal
            return blocks

        return read

    def as_softmax(self) -> tuple[Matrix, Matrix]:
        """Return the rows d and u for which each block is diag(d) − uuᵀ, if it `is_softmax`."""
        return self._weights * self.chances, np.sqrt(self._weights) * self.chances

    @cached_property
    def chances(self) -> Matrix:
        """The p for which each block is its weight times diag(p) − ppᵀ, if it `is_softmax`."""
        chances = self._bound._slopes(self._eta)
        return np.maximum(np.add(chances, self._y, chances), 0.0, out=chances)

    @cached_property
    def is_softmax(self) -> bool:
        """It shapes only steps, so once it has held a few times running, it is seldom tested."""
        bound = self._bound
        is_trusted = bound.softmaxes > _TRIALS and bound.softmaxes % _TRIALS > 0
        holds = is_trusted or self._acts_as_softmax()
        bound.softmaxes = (bound.softmaxes + 1) * holds
        return holds

    def typical(self) -> tuple[Vector, Matrix | None]:
        """Return about the mean of each block's eigenvalues, and any shape that they share."""
        if not self.is_softmax:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, *self._eta.shape))
            return np.mean([(V * self.times(V)).mean(axis=1) for V in signs], axis=0).clip(0), None
        chances = self.chances
        sizes = self.weights * np.vecdot(chances, 1 - chances).clip(0) / chances.shape[1]
        total = np.diag(self.weights @ chances) - (self._weights * chances).T @ chances
        return sizes, total / sizes.sum() if sizes.any() else None

    @cached_property
    def _quick(self) -> Callable[[Matrix], Matrix] | None:
        return self._loss.curvature_times(self._y, self._eta)

    def _acts_as_softmax(self) -> bool:
        chances = self.chances
        V = np.random.default_rng(0).standard_normal(chances.shape)
        expected = self._weights * chances * (V - np.einsum("ik,ik->i", chances, V)[:, None])
        if self._quick is None and not self._loss._gives_curvature:
            # One difference will do, where the blocks would take K.
            found = self._weights * self._loss._differences(self._y, self._eta)(V)
        else:
            found = self.times(V)
        return bool((np.abs(found - expected) <= 1e-4 * self._weights).all())


class MultiBound(BoundLoss):
    """Σ w·loss(y, η) / Σ w."""

    _sums_over_rows = True

    is_divisible = False
    """As in `PointwiseLoss`."""

    def __init__(self, loss: MultiLoss, y: Matrix, weights: Vector) -> None:
        self.loss, self.y, self.weights = loss, y, weights / weights.sum()
        self.softmaxes = 0  # how many Hessians running have been those of a softmax

    def value(self, eta: Vector) -> float:
        def part(start: int, stop: int) -> float:
            return float(self.weights[start:stop] @ self._checked("value", eta, start, stop))

        n, work = len(self.y), self._shared_work
        return add_up(part, n, work) if work else part(0, n)

    def gradient(self, eta: Vector) -> Vector:
        if self._shared_work:
            return self._slopes(eta, self.weights).ravel()
        return self._checked("gradient", eta, 0, len(self.y)).ravel() * self._entry_weights

    def hessian(self, eta: Vector) -> Curvature:
        curvature = RowBlocks(self, eta.reshape(self.y.shape))
        if self.loss.quadratic:
            blocks = curvature.blocks
            diagonal = blocks if blocks.ndim == 2 else np.einsum("ikk->ik", blocks)
            if np.count_nonzero(blocks) == np.count_nonzero(diagonal):
                return diagonal.ravel()
        return curvature

    def curvature_bound(self) -> Vector | None:
        bound = self.loss.curvature_bound
        return None if bound is None else bound * self._entry_weights

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        rows = self.loss.log_likelihood(self.y, eta.reshape(self.y.shape), dispersion)
        return float(self.weights @ rows)

    def saturated(self) -> float:
        best = np.log(np.maximum(self.y, 1e-300)) if self.loss.classifies else self.y
        return float(self.weights @ self.loss.value(self.y, best))

    def recession(self) -> Recession | None:
        """Where only differences among outputs matter, each row's classes lead and are level."""
        y, (n, K) = self.y, self.y.shape
        slopes = np.abs(self.loss.gradient(y, np.where(y > 0, 15.0, 0.0)))[y == 0]
        fades = len(slopes) and slopes.min() > 0 and slopes.max() < 1e-3
        if not (self.loss.classifies and fades and self.ignores_shifts):
            return None
        places = np.arange(n * K).reshape(n, K)
        leaders = np.broadcast_to(places[np.arange(n), y.argmax(axis=1), None], y.shape)
        others, level = leaders != places, (leaders != places) & (y > 0)
        first, second = (
            np.append(leaders[others], places[level]),
            np.append(places[others], leaders[level]),
        )
        return Recession(first, second, np.ones(len(first), bool))

    @cached_property
    def ignores_shifts(self) -> bool:  # type: ignore[override]
        return self.loss._ignores_shifts(self.y)

    @cached_property
    def _shared_work(self) -> int:
        return shared_work(self.y.size) * self.is_divisible

    @cached_property
    def _repeated(self) -> tuple[Repeated, Repeated]:
        value, gradient, is_sure = self.loss.value, self.loss.gradient, self.is_divisible
        return Repeated(value, self.y, is_sure), Repeated(gradient, self.y, is_sure)

    def _values(self, etas: Matrix) -> list[float]:
        found = self._at_once(0, etas)
        return super()._values(etas) if found is None else found.dot(self.weights).tolist()

    def _gradients(self, etas: Matrix) -> Matrix:
        found = self._at_once(1, etas)
        return super()._gradients(etas) if found is None else found * self._entry_weights

    def _at_once(self, order: int, etas: Matrix) -> Matrix | None:
        """Return each row's value or gradient at several η, if one call is to give them all."""
        if not self.y.size < etas.size <= AT_ONCE:
            return None
        return self._repeated[order].at(etas.reshape(-1, *self.y.shape))

    @cached_property
    def _entry_weights(self) -> Vector:
        """NumPy is slow to broadcast the rows' along so short an axis."""
        return self.weights.repeat(self.y.shape[1])

    def _slopes(self, eta: Matrix, weights: Vector | None = None) -> Matrix:
        """Return the gradient of each row, times any weight."""
        out = np.empty(self.y.shape)

        def fill(start: int, stop: int) -> None:
            factors = 1.0 if weights is None else weights[start:stop, None]
            np.multiply(self._checked("gradient", eta, start, stop), factors, out[start:stop])

        split_blas(fill, len(out), self._shared_work)
        return out

    def _checked(self, method: str, eta: Vector, start: int, stop: int) -> Matrix:
        y = self.y[start:stop]
        result = getattr(self.loss, method)(y, eta.reshape(self.y.shape)[start:stop])
        if np.shape(result) != (shape := y.shape[: 1 if method == "value" else 2]):
            raise ValueError(
                f"{type(self.loss).__name__}.{method} must return shape {shape} for "
                f"{self.y.shape[1]} outputs, but it returned shape {np.shape(result)}"
            )
        return result
