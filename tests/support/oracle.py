"""The objective and its optimality conditions, written out by brute force."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize, minimize_scalar

POINTWISE = {
    "gaussian": lambda y, eta: (y - eta) ** 2 / 2,
    "logistic": lambda y, eta: (
        np.log(1 + np.exp(-eta * np.where(eta.real > 0, 1, -1))) + eta * ((eta.real > 0) - y)
    ),
    "poisson": lambda y, eta: np.exp(eta) - y * eta,
    "gamma": lambda y, eta: y * np.exp(-eta) + eta,
    "huber": lambda y, eta: np.where(
        abs((r := y - eta).real) <= 1.345, r**2 / 2, 1.345 * (r * np.sign(r.real) - 1.345 / 2)
    ),
    "quantile": lambda y, eta: (y - eta) * (0.5 - ((y - eta).real < 0)),
    "expectile": lambda y, eta: abs(0.8 - ((y - eta).real < 0)) * (y - eta) ** 2,  # q = 0.8
    "cauchy": lambda y, eta: np.log(1 + (y - eta) ** 2) / 2,
}
SLOPES = {
    "lasso": lambda t, lam: lam + 0 * t,
    "scad": lambda t, lam: np.where(t <= lam, lam, np.clip(3.7 * lam - t, 0, None) / 2.7),
    "mcp": lambda t, lam: np.clip(lam - t / 3, 0, None),
    "hard": lambda t, lam: np.clip(lam - t, 0, None),
    "capped_l1": lambda t, lam: lam * (t < lam),
    "log": lambda t, lam: lam / (1 + t),
    "geman": lambda t, lam: lam / (1 + t) ** 2,
    "bridge": lambda t, lam: lam / 2 / np.sqrt(np.maximum(t, 1e-200)),
    "exponential": lambda t, lam: lam * np.exp(-t),
}
KINKED = ("quantile", "gehan")
SURVIVAL = ("cox", "gehan")


def partial_likelihood(y, eta, w, strata=None, ties="efron"):
    """Return the negative log partial likelihood over Σw. η may be complex."""
    start, (stop, event) = (y[:, 0] if y.shape[1] == 3 else -1.0), y[:, -2:].T
    strata, total = np.zeros(len(y)) if strata is None else strata, 0.0
    for stratum, time in set(zip(strata[event == 1], stop[event == 1], strict=True)):
        risk = (strata == stratum) & (start < time) & (time <= stop)
        dead = risk & (stop == time) & (event == 1)
        top, d = eta[risk].real.max(), dead.sum()
        everyone, deaths = (w[rows] @ np.exp(eta[rows] - top) for rows in (risk, dead))
        shares = np.arange(d) / d * (ties == "efron")
        total += w[dead].mean() * (np.log(everyone - shares * deaths) + top).sum()
        total -= w[dead] @ eta[dead]
    return total / w.sum()


def mean_loss(loss, y, eta, w):
    if loss == "cox":
        return partial_likelihood(y, eta, w)
    if loss == "gehan":
        e = np.log(y[:, 0]) - eta
        gaps = e[None, :] - e[:, None]
        return (w * y[:, 1]) @ (gaps * (gaps.real > 0)) @ w / w.sum() ** 2
    return w @ POINTWISE[loss](y, eta) / w.sum()


class Oracle:
    """One problem, in the arguments of `fit` but with plugins by name and at their defaults.

    `groups` is a label for each column, and `bounds` a pair of arrays.
    """

    def __init__(
        self, X, y, *, loss="gaussian", penalty="lasso", l1_ratio=1.0, penalty_factor=None,
        sample_weight=None, offset=None, fit_intercept=True, standardize=True,
        groups=None, group_ratio=1.0, bounds=(-np.inf, np.inf),
    ):  # fmt: skip
        self.X = X = X.toarray() if sparse.issparse(X) else np.asarray(X, float)
        n, p = X.shape
        self.y, self.loss, self.slope, self.l1_ratio = y, loss, SLOPES[penalty], l1_ratio
        self.w = np.ones(n) if sample_weight is None else sample_weight
        self.offset = np.zeros(n) if offset is None else offset
        self.factor = np.ones(p) if penalty_factor is None else np.asarray(penalty_factor, float)
        self.intercept = fit_intercept and loss not in SURVIVAL
        self.lower, self.upper = (np.broadcast_to(each, p) for each in bounds)
        mean = np.average(X, axis=0, weights=self.w)
        self.sd = np.sqrt(np.average((X - mean) ** 2, axis=0, weights=self.w))
        self.unit = self.sd if standardize else np.ones(p)
        centred = X - mean * (self.intercept or loss in SURVIVAL)
        self.rms = np.sqrt(np.average(centred**2, axis=0, weights=self.w))
        self.Z = np.column_stack([centred / self.rms, np.ones((n, int(self.intercept)))])
        self.ratio, labels = (0.0, []) if groups is None else (group_ratio, np.asarray(groups))
        penalised = (self.factor > 0) & (self.factor < np.inf)
        self.groups = [np.flatnonzero((labels == k) & penalised) for k in set(labels)]
        self.groups = [members for members in self.groups if len(members) and self.ratio]

    def objective(self, fit):
        """Return F, with the penalty integrated from its slope."""
        from scipy.integrate import quad

        t, lam = abs(fit.coef) * self.unit, fit.lam * np.minimum(self.factor, 1e100)
        total = mean_loss(self.loss, self.y, self._eta(fit), self.w)
        total += (1 - self.l1_ratio) * lam @ t**2 / 2
        terms = [*zip(t, lam * self.l1_ratio * (1 - self.ratio), strict=True)]
        terms += [(np.linalg.norm(t[g]), self._strength(fit, g)) for g in self.groups]
        for size, strength in terms:
            if size and strength:
                knots = [k * strength for k in (1, 3, 3.7) if 0 < k * strength < size] or None
                total += quad(self.slope, 0, size, (strength,), points=knots, epsabs=1e-13)[0]
        return total

    def violation(self, fit):
        """Return the least largest entry of a subgradient of F, or a bound on it, for columns Z."""
        if ((fit.coef < self.lower) | (fit.coef > self.upper)).any():
            return np.inf
        low, high, balls = self._penalty_range(fit)
        if self.loss in KINKED:
            return self._kinked_violation(self._eta(fit), low, high, balls)
        return np.abs(self._least(self.gradient(self._eta(fit)), low, high, balls)[0]).max(
            initial=0
        )

    def gradient(self, eta):
        # A complex step gives each derivative to full precision.
        steps = (mean_loss(self.loss, self.y, eta + 1e-30j * z, self.w).imag for z in self.Z.T)
        return np.array([*steps]) * 1e30

    def divisor(self):
        """Return the null fit's largest gradient entry; for a kinked loss, a bound on it."""
        if self.loss in KINKED:
            return 1.0
        null = (
            minimize_scalar(lambda c: mean_loss(self.loss, self.y, self.offset + c, self.w)).x
            if self.intercept
            else 0.0
        )
        return np.abs(self.gradient(self.offset + null)).max()

    def can_run_off(self, columns):
        """Say whether the loss falls for ever along some mixture of the intercept and `columns`."""
        if self.loss == "cox":
            i, k = np.nonzero((self.y[:, :1] <= self.y[:, 0]) * self.y[:, 1:])
            gains, level = self.Z[i] - self.Z[k], self.Z[:0]
        elif self.loss in ("logistic", "poisson"):
            signs = 1.0 * ((self.y == 1) & (self.loss == "logistic")) - (self.y == 0)
            gains, level = (signs[:, None] * self.Z)[signs != 0], self.Z[signs == 0]
        else:
            return False
        down, up = (1.0 * (columns & np.isinf(end)) for end in (self.lower, self.upper))
        limits = [*zip(-down, up, strict=True), *[(-1, 1)] * self.intercept]
        zeros = np.zeros(len(gains)), np.zeros(len(level))
        return linprog(-gains.sum(axis=0), -gains, zeros[0], level, zeros[1], limits).fun < -1e-5

    def flat_columns(self, fit):
        """Return the columns whose penalty no longer grows."""
        low, high, balls = self._penalty_range(fit, boxed=False)
        flat = ((low == 0) & (high == 0))[: len(self.sd)]
        for members, _ in balls:
            flat[members] = False
        return flat

    def _eta(self, fit):
        return self.offset + fit.intercept + self.X @ fit.coef

    def _strength(self, fit, members):
        return fit.lam * self.l1_ratio * self.ratio * np.linalg.norm(self.factor[members])

    def _penalty_range(self, fit, boxed=True):
        """Return each entry's least and greatest slope, and the groups at 0 with their radii."""
        lam, scale = fit.lam * np.minimum(self.factor, 1e100), self.unit / self.rms
        b, strength = fit.coef * self.unit, lam * self.l1_ratio * (1 - self.ratio)
        # Within rounding of a jump in the slope, either side will do.
        slopes = [self.slope(abs(b) * side, strength) for side in (1 - 1e-12, 1 + 1e-12)]
        ends, balls = np.where(b, np.sign(b) * slopes, [-slopes[1], slopes[1]]), []
        ends += lam * (1 - self.l1_ratio) * b
        for members in self.groups:
            weight = self.slope(size := np.linalg.norm(b[members]), self._strength(fit, members))
            if size:
                ends[:, members] += weight * b[members] / size
            else:
                balls.append((members, weight))
        low, high = np.sort(ends, axis=0) * scale
        low[((fit.coef == self.lower) & boxed) | (self.factor == np.inf)] = -np.inf
        high[((fit.coef == self.upper) & boxed) | (self.factor == np.inf)] = np.inf
        extra = np.zeros(int(self.intercept))
        return np.append(low, extra), np.append(high, extra), balls

    def _least(self, gradient, low, high, balls):
        """Return what the penalty leaves of a gradient, and the Jacobian of that."""
        left = gradient + np.clip(-gradient, low, high)
        jacobian = np.diag(1.0 * (left != 0))
        for members, radius in balls:
            v, dual = left[members], (self.rms / self.unit)[members]
            pull = np.linalg.norm(v * dual)
            share, turn = (1 - radius / pull, radius / pull**3) if pull > radius else (0, 0)
            left[members] *= share
            jacobian[np.ix_(members, members)] = share * np.diag(v != 0) + turn * np.outer(
                v, v * dual**2
            )
        return left, jacobian

    def _kinked_violation(self, eta, low, high, balls):
        """The loss is Σ c·(r)₊ plus a linear part; a linear programme picks the subgradient.

        It leaves out the groups at 0, for which least squares then improves its answer.
        """
        w, (low, high) = self.w / self.w.sum(), np.clip([low, high], -1e9, 1e9)
        if self.loss == "quantile":
            r, rows, c, linear = eta - self.y, self.Z, w, -0.5 * w @ self.Z
        else:
            e = np.log(self.y[:, 0]) - eta
            i, k = np.nonzero(np.outer(self.y[:, 1], w))
            r, rows, c, linear = e[k] - e[i], self.Z[i] - self.Z[k], w[i] * w[k], 0
        on = abs(r) <= 1e-9 * (1 + abs(eta).max())
        fixed, A = linear + (c * (r > 0) * ~on) @ rows, (c[on, None] * rows[on]).T
        alone = np.setdiff1d(np.arange(len(low)), np.concatenate([[], *(g for g, _ in balls)]))
        ones = np.ones((len(alone), 1))
        found = linprog(
            np.append(np.zeros(on.sum()), 1),
            np.block([[A[alone], -ones], [-A[alone], -ones]]),
            np.concatenate([(-low - fixed)[alone], (high + fixed)[alone]]),
            bounds=[(0, 1)] * on.sum() + [(0, None)],
        )
        if not balls:
            return found.fun

        def square(shares):
            left, jacobian = self._least(fixed + A @ shares, low, high, balls)
            return 1e6 * left @ left / 2, 1e6 * left @ jacobian @ A

        shares, close = found.x[:-1].clip(0, 1), {"ftol": 0, "gtol": 1e-13, "maxcor": 40}
        box = [(0, 1)] * len(shares)
        for _ in range(4 * on.any()):  # A stale memory can stop L-BFGS short of the least.
            shares = minimize(square, shares, jac=True, bounds=box, options=close).x
        return np.abs(self._least(fixed + A @ shares, low, high, balls)[0]).max()
