"""The quadratic with a linearised penalty, for active sets too large to store their Hessian."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from mmcore.contracts import Hessian, Matrix, PenaltyTerm, Vector
from mmcore_standard.majorizers.newton.site import Site

Operator = Callable[[Vector], Vector]

_MOST_SHARED = 1000


def solve_by_products(
    hessian: Hessian, damping: float, site: Site, penalty: PenaltyTerm, tol: float
) -> Vector:
    """Lower g·d + dᵀ(H + damping·I)d/2 plus the penalty's tangent, where b = at + d.

    Each round fixes the signs, takes a conjugate-gradient step on the coordinates that are free to
    move, and stops at 0 or a bound those that would cross it. A group has no sign, so one at 0
    enters by a proximal step.
    """
    term, at, live = penalty.linearized(site.at), site.at, site.live()
    # Inverting a Gram matrix pays only where it is small beside the columns.
    most = min(_MOST_SHARED, site.problem.loss.column_cost / 4)
    if 10 * len(live) > 9 * len(at) or (part := hessian.restricted(live)) is None:
        return _solve(hessian, damping, term, at, site.gradient, tol, most)
    b = at.copy()
    b[live] = _solve(part, damping, term.take(live), at[live], site.gradient[live], tol, most)
    return b


def _solve(
    hessian: Hessian,
    damping: float,
    term: PenaltyTerm,
    b: Vector,
    gradient: Vector,
    tol: float,
    most: float,
) -> Vector:
    def product(v: Vector) -> Vector:
        return hessian.product(v) + damping * v

    bound = 0.0
    shared = _shared_gram(hessian, len(b), most) if term.groups is not None else None
    for _ in range(20):
        pull = -term.subgradient(b, gradient)
        if (violation := float(np.abs(pull).max())) <= tol:
            break
        if term.groups is not None:
            b, gradient, bound = _proximal_step(product, term, b, gradient, pull, bound)
            pull = -term.subgradient(b, gradient)
        face = _Face(term, b, pull)
        # A shift that vanishes with the pull keeps the step finite where H is singular.
        shift = 0.1 * float(norm(pull) / norm(b)) if b.any() else 0.0
        step = conjugate_gradients(
            lambda v, face=face, shift=shift: product(v) + face.bend(v) + shift * v,  # type: ignore[misc]
            pull,
            face.free,
            min(max(0.03, 0.5 * tol / violation), 0.3),
            face.preconditioner(bound) if shared is None else face.shared_preconditioner(*shared),
        )
        for _ in range(40):
            move = (trial := face.project(b + step)) - b
            change = product(move)
            if move @ (change + term.ridge * move) / 2 + face.rise(trial) < move @ pull:
                b, gradient = trial, gradient + change
                break
            step /= 2
        else:
            if term.groups is None:
                break
    return b


class _Face:
    """The coordinates on which a linearised penalty is smooth near b, the way they are pulled."""

    def __init__(self, term: PenaltyTerm, b: Vector, pull: Vector) -> None:
        self._term, self._b, self._signs = term, b, np.sign(np.where(b, b, pull))
        self.free = self._signs != 0
        if term.box is not None:
            self.free &= (pull != 0) | ((term.box[0] < b) & (b < term.box[1]))
        if term.groups is not None:
            partition, weights = term.groups.partition, term.groups.term.entry_slopes()
            self._norms = norms = partition.norms(b)
            self.free &= partition.spread((norms > 0) | (weights == 0))
            self._rates = weights / np.where(norms, norms, np.inf)
            self._normal = partition.unit**2 * b / partition.spread(np.where(norms, norms, np.inf))
            self._diagonal = partition.spread(self._rates) * partition.unit**2

    def bend(self, v: Vector) -> Vector:
        """Return the penalty's Hessian times v."""
        if self._term.groups is None:
            return self._term.ridge * v
        partition = self._term.groups.partition
        radial = partition.spread(self._rates * partition.sums(self._normal * v)) * self._normal
        return (self._term.ridge + self._diagonal) * v - radial

    def preconditioner(self, curvature: float) -> Operator:
        """Return roughly the whole Hessian's inverse, as if the loss's were a multiple of I."""
        if self._term.groups is None:
            return np.copy
        partition, b = self._term.groups.partition, self._b * self.free
        own = curvature + self._term.ridge
        # A norm does not bend along its own group.
        sizes = partition.sums(own * b * b), partition.sums((own + self._diagonal) * b * b)
        radial = np.subtract(*(1 / np.where(size, size, np.inf) for size in sizes))
        return lambda v: (
            v / (own + self._diagonal) + partition.spread(radial * partition.sums(b * v)) * b
        )

    def shared_preconditioner(self, gram: Matrix, K: int) -> Operator:
        """The same, as if the loss's were `gram` ⊗ I."""
        live, b = self.free.reshape(-1, K).any(axis=1), (self._b * self.free).reshape(-1, K)
        own = gram.diagonal() + self._term.ridge[::K] + 1e-8 * gram.max()
        system = gram[np.ix_(live, live)]
        np.fill_diagonal(system, (own + self._diagonal[::K])[live])
        inverse, squares = np.linalg.inv(system), np.maximum((b * b).sum(axis=1), 1e-300)
        radial = (1 / own - 1 / (own + self._diagonal[::K])) / squares

        def precondition(v: Vector) -> Vector:
            V = v.reshape(-1, K)
            out = (radial * np.einsum("jk,jk->j", b, V))[:, None] * b
            out[live] += inverse @ V[live]
            return out.ravel() * self.free

        return precondition

    def project(self, b: Vector) -> Vector:
        crossed = (self._term.slopes(self._b) > 0) & (b * self._signs < 0)
        if self._term.groups is not None:
            partition = self._term.groups.partition
            turned = (partition.sums(self._normal * b) < 0) & (self._rates > 0)
            crossed |= partition.spread(turned)  # type: ignore[arg-type]
        return self._term.project(np.where(crossed, 0.0, b))

    def rise(self, b: Vector) -> float:
        """Return what the norms gain on the way to b, beyond their first order."""
        if self._term.groups is None:
            return 0.0
        partition, term = self._term.groups
        norms, along = partition.norms(b), partition.sums(self._normal * b)
        # ‖b‖ − along, from the part of b that is across the old direction, so as not to cancel.
        across = partition.norms(b - partition.spread(along) * self._normal / partition.unit**2)
        return float(term.entry_slopes() @ np.where(norms > 0, across**2 / (norms + along), 0.0))


def _shared_gram(hessian: Hessian, size: int, most: float) -> tuple[Matrix, int] | None:
    """Return a matrix that is roughly the Hessian of each of several outputs, if it is small."""
    if (shared := hessian.shared()) is None or size > most * shared.outputs:
        return None
    return shared.hessian.block(np.arange(size // shared.outputs)), shared.outputs


def _proximal_step(
    product: Operator, term: PenaltyTerm, b: Vector, gradient: Vector, pull: Vector, bound: float
) -> tuple[Vector, Vector, float]:
    """Return a lower point, the gradient there, and the curvature that it took."""
    bound = bound / 2 or float(pull @ product(pull) / (pull @ pull)) or float(norm(pull))
    for _ in range(60):
        move = (new := term.proximal_step(b, gradient, bound)) - b
        change = product(move)
        if move @ change <= 1.5 * bound * (move @ move):
            return new, gradient + change, bound
        bound = max(2 * bound, float(move @ change / (move @ move)))
    return b, gradient, bound


def conjugate_gradients(
    product: Operator,
    rhs: Vector,
    free: NDArray[np.bool_],
    accuracy: float,
    precondition: Operator,
) -> Vector:
    """Solve product(x) = rhs on the `free` coordinates, to a relative residual of `accuracy`."""
    x, residual = np.zeros(len(rhs)), rhs * free
    direction = precondition(residual)
    size = target = float(residual @ direction)
    for _ in range(500):
        image = product(direction) * free
        bend = float(direction @ image)
        if not bend > 0:
            return x if x.any() else residual
        x += size / bend * direction
        residual -= size / bend * image
        scaled = precondition(residual)
        size, before = float(residual @ scaled), size
        if size <= accuracy**2 * target:
            break
        direction = scaled + size / before * direction
    return x
