"""The model for a ridge on more columns than rows: Newton's method on η, with an n × n system.

Given the loss's gradient r in η, each ridged coordinate has a closed form: its column's pull,
soft-thresholded, over its ridge, and within its bounds. On a *face*, where the same coordinates
rest on 0 or a bound and the others keep their signs, their part of η is linear in r. So an answer
has η = offset + fixed − K·r(η)/lam + F·free and Fᵀr(η) = 0, where F holds the unpenalised columns.
"""

import math

import numpy as np

from mmcore.contracts import Curvature, Indices, Matrix, Vector
from mmcore.design import CHUNK, Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import Ray
from mmcore.solver.following.bases import inverse_of
from mmcore.solver.following.quadratic import Quadratic, Site, UnitPenalty
from mmcore.solver.following.trail import Trail

# So many lams share the follower's passes over the members.
_REACH = 8
# The steps, and the factorisations, after which a lam is given up.
_MOST_STEPS, _MOST_FACTORS = 40, 10
# The system is factorised afresh if a step leaves more than this share of the residual.
_SLOWEST = 0.2
# This share of their own curvature lets unpenalised columns depend on one another.
_DAMPING = 1e-6


class _Face:
    """K = Σ z·zᵀ/ridge over the columns z that move, and what is `fixed` of η by the penalty."""

    lam = math.inf
    """That at which it was last renewed."""

    def __init__(self, n: int) -> None:
        self.K, self.fixed = np.zeros((n, n)), np.zeros(n)
        self._moves, self._shifts = np.zeros(0, bool), np.zeros(0)

    def add(self, design: Design, penalty: Ray) -> None:
        """Take a longer list of members. The new ones are at 0."""
        ridge, more = penalty.ridge, (0, design.size - len(self._moves))
        self._design, self._levels, self._box = design, penalty.levels[0, :, 0], penalty.box
        self._inverse_ridge = inverse_of(ridge)
        self._moves, self._shifts = np.pad(self._moves, more), np.pad(self._shifts, more)

    @property
    def is_final(self) -> bool:
        """Whether there is no other face, as under a ridge alone."""
        has_all = (self._moves == (self._inverse_ridge > 0)).all()
        return has_all and not self._levels.any() and not np.isfinite(self._box).any()

    def follow(self, r: Vector, lam: float) -> tuple[Vector, bool]:
        """Move to the face that r implies. Return the coordinates, and whether the face is new."""
        pulls = self._design.tdot(r) / -lam
        held = pulls.clip(-self._levels, self._levels)
        unbounded = (pulls - held) * self._inverse_ridge
        x = unbounded.clip(*self._box)
        moves = (x == unbounded) & (np.abs(pulls) >= self._levels) & (self._inverse_ridge > 0)
        shifts = np.where(moves, -held * self._inverse_ridge, x)
        changed = np.flatnonzero((moves != self._moves) | (shifts != self._shifts))
        width = max(64, CHUNK // 4 // len(r))
        for first in range(0, len(changed), width):
            part = changed[first : first + width]
            Z, signs = self._design.dense(part), 1.0 * moves[part] - self._moves[part]
            self.fixed += Z @ (shifts[part] - self._shifts[part])
            Z *= np.sqrt(self._inverse_ridge[part])
            # Given one array twice, BLAS computes only one triangle.
            self.K += Z @ (Z if (signs == 1).all() else Z * signs).T
        self._moves, self._shifts, self.lam = moves, shifts, lam
        return x, len(changed) > 0


class _Jacobian:
    """That of an answer's two equations at one point, factorised in single precision."""

    def __init__(self, H: Curvature, K: Matrix, F: Matrix, lam: float) -> None:
        from scipy.linalg.lapack import sgetrf

        self._H, (n, count) = H if callable(H) else np.fmax(H, 0.0), F.shape
        system = np.zeros((n + count, n + count), np.float32)  # transposed, as LAPACK reads it
        width = max(16, CHUNK // 4 // n)
        for first in range(0, n, width):
            part = slice(first, min(first + width, n))
            system[:n, part] = self._weigh(K[:, part]) / lam
        diagonal = np.einsum("ii->i", system)
        diagonal[:n] += 1
        if count:
            weighed = self._weigh(F)
            system[n:, :n], system[:n, n:] = -F.T, -weighed
            diagonal[n:] = -_DAMPING * np.vecdot(F.T, weighed.T)
        self._factor = sgetrf(system.T, overwrite_a=True)[:2]

    def violation(self, miss: Vector, slack: Vector) -> float:
        """Return about the most that the residuals leave in a standardised column's gradient."""
        most = np.linalg.norm(self._weigh(miss[:, None])) * math.sqrt(len(miss))
        return float(np.abs(slack).max(initial=most))

    def step(self, miss: Vector, slack: Vector) -> Vector:
        from scipy.linalg.lapack import sgetrs

        return sgetrs(*self._factor, np.append(miss, slack).astype(np.float32))[0]

    def _weigh(self, V: Matrix) -> Matrix:
        # An operator may write over what it is given.
        return self._H(V.copy()) if callable(self._H) else self._H[:, None] * V


class Dual(Quadratic):
    """It steps on the true loss. A *point* is η and then `free`, which are the first members."""

    coarsest, keeps_idle = 0.2, True

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        self._bound, self._offset, self._penalty = loss.bound, loss.offsets, penalty
        self._F = loss.design.dense(np.flatnonzero(penalty.ridge == 0))
        self._face, self._trail = _Face(loss.design.n), Trail()
        self._jacobian: _Jacobian | None = None

    @property
    def reach(self) -> int:
        return _REACH

    def add(self, members: Indices, count: int, design: Design) -> None:
        self._ray, self.block = self._penalty.ray(members), 20 + len(members) // 8
        self._face.add(design, self._ray)

    def touch(self, site: Site, rate: float | None) -> None:
        if site.lam != self._face.lam and not self._face.is_final:
            self._face.follow(self._bound.gradient(site.eta), site.lam)
        point = np.append(site.eta, site.x[: self._F.shape[1]])
        self._trail.stand_at(site.lam, point, is_onward=rate is not None)

    def steps(self, lams: Vector, tol: float) -> Matrix:
        found = []
        for lam in lams.tolist():
            if (x := self._solve(lam, tol)) is None:
                break
            found.append(x)
        return np.array(found)

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        return self._ray.violations(lams, X, gradients, first)

    def _solve(self, lam: float, tol: float) -> Vector | None:
        """Return the answer, if Newton's steps find one.

        The first step is on the last answer's face, since on columns that are much alike an
        extrapolated η implies a far worse one. The face is then renewed before each step until it
        holds, and then not until the end.
        """
        face, F, n = self._face, self._F, len(self._F)
        point, before, factors, is_moving = self._expected(lam), math.inf, 0, not face.is_final
        for step in range(_MOST_STEPS):
            eta, free = point[:n], point[n:]
            r = self._bound.gradient(eta)
            is_moving = is_moving and (not step or face.follow(r, lam)[1])
            residuals = self._offset + face.fixed - face.K @ r / lam + F @ free - eta, r @ F
            violation = self._jacobian.violation(*residuals) if self._jacobian else math.inf
            if violation <= tol:
                x, is_moving = face.follow(r, lam)
                if not is_moving:
                    x[: len(free)] = free
                    self._trail.add(lam, point)
                    return x
                before = math.inf
                continue
            if self._jacobian is None or violation > _SLOWEST * before:
                if (factors := factors + 1) > _MOST_FACTORS:
                    break
                self._jacobian = None  # Two need not be held at once.
                self._jacobian = _Jacobian(self._bound.hessian(eta), face.K, F, lam)
            point, before = point + self._jacobian.step(*residuals), violation
            if not np.isfinite(point).all():
                break
        return None

    def _expected(self, lam: float) -> Vector:
        """Return the point on the line through the last two, in log lam."""
        return self._trail.expected(
            lam, lambda a, b, ahead: b + (b - a) * ahead, lambda a, b: math.log(a / b)
        )
