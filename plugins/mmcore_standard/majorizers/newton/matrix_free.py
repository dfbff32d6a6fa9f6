"""The quadratic with a linearised penalty, for active sets too large to store their Hessian."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from mmcore.contracts import Hessian, Indices, Matrix, PenaltyTerm, Vector
from mmcore_standard.majorizers.conjugate import Operator, conjugate_gradients
from mmcore_standard.majorizers.newton.blocks import Blocks
from mmcore_standard.majorizers.newton.face import Face, Kronecker
from mmcore_standard.majorizers.newton.inverter import Inverter
from mmcore_standard.majorizers.newton.site import Move, Site

_MOST_SHARED = 1000
# A Gram matrix that only preconditions is kept for so many solves.
_GRAM_LIFE = 8
# No mix of the outputs is taken to have less than this share of their mean curvature.
_FLATTEST = 1e-3
# However small the tolerance, no less than this share of a violation can be left.
_FINEST = 1e-16


class Unformed:
    """A Hessian that is used through its products, which may be rough until a step has failed."""

    linearizes = True

    def __init__(self, hessian: Hessian, damping: float, earlier: object = None) -> None:
        self.inverter: Inverter = earlier.inverter if isinstance(earlier, Unformed) else Inverter()
        self.hessian, self.damping = hessian if damping else hessian.rough(), damping
        self.release()

    def move(self, site: Site, b: Vector) -> Move:
        step = b - site.at
        return Move(step, self.hessian.product(step) + self.damping * step)

    def solve(self, site: Site, penalty: PenaltyTerm) -> tuple[Vector, Move]:
        """Lower the model with its penalty linearised, whichever is asked for."""
        term, at, live = penalty.linearized(site.at), site.at, site.live()
        if 10 * len(live) > 9 * len(at) or (hessian := self.hessian.restricted(live)) is None:
            hessian, live = self.hessian, np.arange(len(at))
        else:
            term = term.take(live)
        start, gradient, b = at[live], site.gradient[live], at.copy()
        is_smooth = term.groups is None and term.box is None and not term.slopes(start).any()

        def product(v: Vector) -> Vector:
            self.inverter.products += 1
            return hessian.product(v) + self.damping * v

        def inverse(violation: float) -> Operator | None:
            ridge = term.ridge + self.damping * (term.ridge > 0)
            excess = violation / max(site.problem.tolerance, _FINEST * violation)
            return self.inverter.inverse(hessian, ridge, excess)

        b[live], slope = _descend(
            product,
            term,
            start,
            gradient,
            site.inner_tol(),
            None if term.groups is None else self._kronecker(site, live),
            inverse if is_smooth and hessian is self.hessian else None,
        )
        return b, Move(b[live] - start, slope - gradient)

    def stiffened(self, site: Site) -> "Unformed":
        least = 1e-10 * site.violation / (float(np.abs(site.at).max()) or 1.0)
        return Unformed(site.problem.loss.hessian(site.at), max(100 * self.damping, least), self)

    def follow(self, old: Site, new: Site, move: Callable[[], Move]) -> bool:
        """Keep the Gram matrix; and the Hessian too at a new lam, where it only weighs a guess."""
        if len(new.at) != len(old.at) or self._age >= _GRAM_LIFE:
            return False
        if new.problem.penalty is old.problem.penalty:
            self.hessian = new.problem.loss.hessian(new.at).rough()
        return True

    def release(self) -> None:
        self._factors: tuple[Blocks, Vector, Matrix] | None = None
        self._age = 0

    def _kronecker(self, site: Site, live: Indices) -> Kronecker | None:
        """Return roughly the Hessian of several outputs, if its factors are small."""
        loss, self._age = site.problem.loss, self._age + 1
        # Inverting it pays only where it is small beside the columns.
        if len(live) > min(_MOST_SHARED, loss.column_cost / 4) * (K := loss.outputs):
            return None
        if self._factors is None:
            if (shared := self.hessian.shared()) is None:
                return None
            sizes, axes = np.linalg.eigh(np.eye(K) if shared.coupling is None else shared.coupling)
            self._factors = Blocks(shared.hessian), np.maximum(sizes, _FLATTEST), axes
        grams, sizes, axes = self._factors
        return Kronecker(grams.of(live[::K] // K), sizes, axes)


def _descend(
    product: Operator,
    term: PenaltyTerm,
    b: Vector,
    gradient: Vector,
    tol: float,
    shape: Kronecker | None,
    inverse: Callable[[float], Operator | None] | None,
) -> tuple[Vector, Vector]:
    """Lower a quadratic plus the term, and return the point reached with the quadratic's gradient.

    Each round fixes the signs, takes a conjugate-gradient step on the coordinates that are free to
    move, and stops at 0 or a bound those that would cross it. A group has no sign, so one at 0
    enters by a proximal step.
    """
    ridges = term.ridge[term.n_free :]
    is_uneven = term.groups is None and (ridges != ridges[:1]).any()
    # The loss's curvature, for preconditioning. With groups, their proximal steps will find it.
    bound = _mean_curvature(product, len(b)) if is_uneven else 0.0
    for done in range(20):
        pull = -term.subgradient(b, gradient)
        if (violation := float(np.abs(pull).max())) <= tol:
            break
        face = Face(term, b, pull)
        if term.groups is not None and (done or shape is None or pull[~face.free].any()):
            b, gradient, bound = _proximal_step(product, term, b, gradient, pull, bound)
            face = Face(term, b, pull := -term.subgradient(b, gradient))
        known = inverse(violation) if inverse else None
        # A shift that vanishes with the pull keeps the step finite where H is singular.
        shift = 0.1 * float(norm(pull) / norm(b)) if b.any() and not known else 0.0
        step, image = conjugate_gradients(
            lambda v, face=face, shift=shift: product(v) + face.bend(v) + shift * v,  # type: ignore[misc]
            pull,
            face.free,
            known or face.preconditioner(shape, bound, shift),
            min(max(0.03, 0.5 * tol / violation), 0.3),
            0.8 * tol,
        )
        image -= face.bend(step) + shift * step
        for _ in range(40):
            move = (trial := face.project(b + step)) - b
            change = image if np.array_equal(trial, b + step) else product(move)
            if move @ (change + term.ridge * move) / 2 + face.rise(trial) < move @ pull:
                b, gradient = trial, gradient + change
                break
            step, image = step / 2, image / 2
        else:
            if term.groups is None:
                break
    return b, gradient


def _mean_curvature(product: Operator, size: int) -> float:
    """Return about the mean of the Hessian's diagonal, by Hutchinson's estimate."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return float(signs @ product(signs)) / size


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
