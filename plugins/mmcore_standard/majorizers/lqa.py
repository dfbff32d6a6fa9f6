"""Local quadratic approximations of the penalty: each step is a weighted ridge fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore import Majorizer, Penalty, Problem, Surrogate
from mmcore.contracts import Hessian, Vector
from mmcore_standard.majorizers.conjugate import conjugate_gradients
from mmcore_standard.majorizers.line_search import backtrack
from mmcore_standard.parameters import require_between

# The most coordinates whose Hessian is formed and factorised.
_DIRECT = 1000
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class Lqa(Majorizer):
    """Fan and Li's local quadratic approximation. A coefficient that reaches 0 stays there.

    At a, p(|b|) is replaced by p(|a|) + p′(|a|)·(b² − a²)/(2·|a|), which does not exist at 0. So
    fits start from the pilot, and one that has lost a coefficient that it needs ends `stalled`.
    A shrinking coefficient is set to 0 once the loss's curvature is under `cutoff` of its weight.
    """

    cutoff: float = 1e-6

    local = needs_pilot = True
    rank = 5
    accelerator = "squarem"
    max_iter = 10_000

    def __post_init__(self) -> None:
        require_between(self, "cutoff", 0, 1)

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        hessian, slopes, size = problem.loss.hessian(at), problem.penalty.slopes(at), np.abs(at)
        shrinking = np.abs(problem.loss.gradient(at)) < slopes
        faint = _typical_curvature(hessian, len(at)) * size < self.cutoff * slopes
        dropped = (slopes > 0) & ((size == 0) | (faint & shrinking))
        weights = np.divide(slopes, size, out=np.zeros(len(at)), where=~dropped & (size > 0))
        return _ridge_step(problem, at, hessian, weights, dropped)


@dataclass(frozen=True)
class PerturbedLqa(Majorizer):
    """Hunter and Li's perturbed quadratic approximation, under which 0 does not absorb.

    The weight p′(|a|)/(ε + |a|) majorizes a slightly perturbed penalty, whose descent the trace
    shows. With τ a hundredth of the tolerance, ε = τ·min|start|/(2·p′(0)), and the run goes on to
    τ/2. A coefficient whose true derivative then exceeds τ is set to 0, and the result certified.
    """

    needs = frozenset({"finite_slope"})
    local = needs_pilot = True
    rank = 10
    accelerator = "squarem"
    max_iter = 10_000

    def reformulate(self, problem: Problem, start: Vector) -> Problem:
        term, tau = problem.penalty, _tau(problem)
        sizes = np.abs(start[term.n_free :]) * term.unit
        smallest = sizes[sizes > 0].min() if sizes.any() else 1.0
        # Where penalty factors differ, the steepest slope of an ordinary size decides.
        steepest = np.median(term.entry_slopes()[term.n_free :]) if len(sizes) else 0.0
        epsilon = max(tau * smallest / (2 * steepest), 1e-100) if steepest else 1.0
        perturbed = replace(term, function=_Perturbed(term.function, float(epsilon)))
        return replace(problem, penalty=perturbed, tolerance=tau / 2)

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        term, weights = problem.penalty, np.zeros(len(at))
        assert isinstance(term.function, _Perturbed)
        t = np.abs(at[term.n_free :]) * term.unit
        weights[term.n_free :] = term.function.weight(t, term.strength) * term.unit**2
        return _ridge_step(problem, at, problem.loss.hessian(at), weights, np.zeros(len(at), bool))

    def conclude(self, problem: Problem, b: Vector) -> Vector:
        suspect = np.abs(problem.subgradient(b)) > _tau(problem)
        # A run that was cut short fails that test everywhere, so 0 must also be plausible.
        pull = problem.loss.gradient(b) - _typical_curvature(problem.loss.hessian(b), len(b)) * b
        return np.where(suspect & (np.abs(pull) <= problem.penalty.entry_slopes()), 0.0, b)


@dataclass(frozen=True)
class _Perturbed(Penalty):
    """p(t) − ε·∫ p′(s)/(ε + s) ds from 0 to t: Hunter and Li's (3.6)."""

    exact: Penalty
    epsilon: float

    def weight(self, t: Vector, lam: Vector | float) -> Vector:
        return self.exact.derivative(t, lam) / (self.epsilon + t)

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return self.weight(t, lam) * t

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        # In u = log(1 + s/ε) the integrand is p′ itself, which is smooth between its knots.
        lam = np.broadcast_to(lam, t.shape)
        inner = [np.minimum(place * lam, t) for place, _ in (self.exact.knots or ())[1:]]
        edges = np.log1p(np.stack([0 * t, *inner, t], axis=-1) / self.epsilon)
        halves = np.diff(edges)[..., None] / 2
        s = self.epsilon * np.expm1(edges[..., :-1, None] + halves * (1 + _NODES))
        lams = np.broadcast_to(lam[..., None, None], s.shape)
        slopes = self.exact.derivative(s.ravel(), lams.ravel()).reshape(s.shape)
        integral = (halves * slopes @ _NODE_WEIGHTS).sum(axis=-1)
        return self.exact.value(t, lam) - self.epsilon * integral


def _tau(problem: Problem) -> float:
    return problem.tolerance / 100


def _typical_curvature(hessian: Hessian, size: int) -> float:
    probe = np.sign(np.cos(np.arange(size) ** 2))
    return float(probe @ hessian.product(probe)) / size


def _ridge_step(
    problem: Problem, at: Vector, hessian: Hessian, weights: Vector, dropped: NDArray[np.bool_]
) -> Surrogate:
    """Take a Newton step on the loss plus Σ weights·b²/2, halved until it is safe.

    The `dropped` coordinates go to 0, along the penalty's L1 tangent.
    """
    level, diagonal = problem.objective(at), weights + problem.penalty.ridge
    gradient = problem.loss.gradient(at) + diagonal * at
    slopes = problem.penalty.slopes(at) * dropped

    def value(b: Vector) -> float:
        step = b - at
        bend = hessian.product(step) + diagonal * step
        return level + float(step @ (gradient + bend / 2) + slopes @ (np.abs(b) - np.abs(at)))

    step, free = -at * dropped, np.flatnonzero(~dropped)
    rhs = -gradient - (hessian.product(step) if step.any() else 0.0)
    if len(free) > _DIRECT:
        scale = _typical_curvature(hessian, len(at)) + diagonal
        step += conjugate_gradients(
            lambda v: hessian.product(v) + diagonal * v, rhs, ~dropped, lambda v: v / scale, 1e-3
        )[0]
    elif len(free):
        system = hessian.block(free)
        # A trace of damping covers columns that are collinear, and a loss with no curvature here.
        flat = np.abs(rhs).max() / (np.abs(at).max() or 1.0)
        damping = 1e-11 * (system.diagonal().max() or flat or 1.0)
        step[free] = np.linalg.solve(system + np.diag(diagonal[free] + damping), rhs[free])
    return Surrogate(value, backtrack(problem, value, at, at + step))
