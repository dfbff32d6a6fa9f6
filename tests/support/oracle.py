"""The objective and its optimality conditions, written out by brute force."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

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
    """One problem, in the arguments of `fit` but with plugins by name and at their defaults."""

    def __init__(
        self, X, y, *, loss="gaussian", penalty="lasso", l1_ratio=1.0, penalty_factor=None,
        sample_weight=None, offset=None, fit_intercept=True, standardize=True,
    ):  # fmt: skip
        self.X = X = X.toarray() if sparse.issparse(X) else np.asarray(X, float)
        n, p = X.shape
        self.y, self.loss, self.slope, self.l1_ratio = y, loss, SLOPES[penalty], l1_ratio
        self.w = np.ones(n) if sample_weight is None else sample_weight
        self.offset = np.zeros(n) if offset is None else offset
        self.factor = np.ones(p) if penalty_factor is None else np.asarray(penalty_factor, float)
        self.intercept = fit_intercept and loss not in SURVIVAL
        mean = np.average(X, axis=0, weights=self.w)
        self.sd = np.sqrt(np.average((X - mean) ** 2, axis=0, weights=self.w))
        self.unit = self.sd if standardize else np.ones(p)
        self.Z = (X - mean * (self.intercept or loss in SURVIVAL)) / self.sd
        if self.intercept:
            self.Z = np.column_stack([self.Z, np.ones(n)])

    def objective(self, fit):
        """Return F, with the penalty integrated from its slope."""
        from scipy.integrate import quad

        total = mean_loss(self.loss, self.y, self._eta(fit), self.w)
        for t, factor in zip(abs(fit.coef) * self.unit, self.factor, strict=True):
            if t and (lam := fit.lam * factor):
                strength = lam * self.l1_ratio
                knots = [k * strength for k in (1, 3, 3.7) if 0 < k * strength < t] or None
                total += quad(self.slope, 0, t, (strength,), points=knots, epsabs=1e-13)[0]
                total += (lam - strength) * t**2 / 2
        return total

    def violation(self, fit):
        """Return the least largest entry of a subgradient of F, for standardised columns."""
        lam, scale = fit.lam * np.minimum(self.factor, 1e100), self.unit / self.sd
        t = abs(fit.coef) * self.unit
        slopes = self.slope(t, lam * self.l1_ratio) * scale
        centre = np.sign(fit.coef) * (slopes + lam * (1 - self.l1_ratio) * t * scale)
        room = slopes * (t == 0)
        if self.intercept:
            centre, room = np.append(centre, 0), np.append(room, 0)
        if self.loss in KINKED:
            return self._kinked_violation(self._eta(fit), centre, room)
        # A complex step gives each derivative to full precision.
        eta = self._eta(fit)
        gradient = [mean_loss(self.loss, self.y, eta + 1e-30j * z, self.w).imag for z in self.Z.T]
        return np.max(abs(np.array(gradient) * 1e30 + centre) - room, initial=0)

    def _eta(self, fit):
        return self.offset + fit.intercept + self.X @ fit.coef

    def _kinked_violation(self, eta, centre, room):
        """The loss is Σ c·(r)₊ plus a linear part; a linear programme picks the subgradient."""
        w = self.w / self.w.sum()
        if self.loss == "quantile":
            r, rows, c, linear = eta - self.y, self.Z, w, -0.5 * w @ self.Z
        else:
            e = np.log(self.y[:, 0]) - eta
            i, k = np.nonzero(np.outer(self.y[:, 1], w))
            r, rows, c, linear = e[k] - e[i], self.Z[i] - self.Z[k], w[i] * w[k], 0
        on = abs(r) <= 1e-9 * (1 + abs(eta).max())
        fixed = centre + linear + (c * (r > 0) * ~on) @ rows
        A, ones, room = (c[on, None] * rows[on]).T, np.ones((len(fixed), 1)), np.minimum(room, 1e6)
        return linprog(
            np.append(np.zeros(on.sum()), 1),
            np.block([[A, -ones], [-A, -ones]]),
            np.concatenate([room - fixed, room + fixed]),
            bounds=[(0, 1)] * on.sum() + [(0, None)],
        ).fun
