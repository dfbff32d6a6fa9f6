"""The benchmark's problems, and a check of a path that shares no code with any solver."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.special import expit, log_softmax, ndtri, softmax


@dataclass(frozen=True)
class Workload:
    loss: str
    penalty: str
    n: int
    p: int
    design: str
    nonzeros: int
    ratio: float
    sizes: tuple[int, int] | None = None  # the least and the largest of groups
    orthonormal: bool = False
    nonnegative: bool = False
    outputs: int | None = None
    apart: bool = False  # whether each output of a column is penalised alone
    l1_ratio: float = 1.0

    @property
    def share(self):
        """The gradient that the first lam stands for, over that lam. A ridge's is glmnet's."""
        return max(self.l1_ratio, 1e-3)

    def groups(self):
        """Return each column's group, or None. Sizes go round from the least to the largest."""
        if self.sizes is None:
            return None
        sizes = np.resize(np.arange(self.sizes[0], self.sizes[1] + 1), self.p)
        return np.repeat(np.arange(self.p), sizes)[: self.p]

    def generate(self, seed=0):
        """Return standardised X (stored by columns, which suits every peer), y and the grid."""
        rng = np.random.default_rng(seed)
        X, y = self._dlbcl() if self.design == "dlbcl" else (self._design(rng), None)
        if sparse.issparse(X):  # Centring would fill it, so it is only scaled.
            sd = np.sqrt(X.power(2).mean(axis=0) - X.mean(axis=0) ** 2)
            X.data /= np.repeat(sd, np.diff(X.indptr))
        else:
            X -= X.mean(axis=0)
            X /= X.std(axis=0)
            X = np.asfortranarray(X)
        y = self._target(X, rng) if y is None else y
        gradient = self._null_gradient(X, y)
        if self.penalty == "slope":
            gradient = np.sort(np.abs(gradient[0]))[::-1].cumsum() / self._slope_weights().cumsum()
        if self.outputs and not self.apart:
            gradient = np.sqrt((gradient**2).mean(axis=0))
        if self.sizes:
            gradient = self._norms(self._orthonormal(X, gradient, gradient)[1]) / self._root_sizes()
        top = (-gradient if self.nonnegative else np.abs(gradient)).max()
        return X, y, top / self.share * self.ratio ** np.linspace(0, 1, 100)

    def top(self, X, y):
        """Return the most that `check` can find where mmcore's stationarity is 1.

        mmcore centres a sparse X, and `check` does not.
        """
        largest = np.abs(self._null_gradient(X, y)).max() * (1 + np.abs(X.mean(axis=0)).max())
        return largest / (self.sizes[1] ** 0.5 if self.orthonormal else 1)

    def check(self, X, y, lams, intercepts, coefs):
        """Return the worst first-order violation over lam_max, and the mean objective."""
        if coefs.size < len(lams) * (self.outputs or 1) * X.shape[1]:
            return np.inf, np.inf
        if self.outputs:
            shape = len(lams), self.outputs
            fits = zip(lams, intercepts.reshape(shape), coefs.reshape(*shape, -1), strict=True)
            gaps, values = np.transpose([self._check_outputs(X, y, *fit) for fit in fits])
            return gaps.max() / lams[0], values.mean()
        value, rows = self._value_and_gradient(y, X @ coefs.T + intercepts)
        gradient, t, lam = (X.T @ rows).T, np.abs(coefs), lams[:, None]
        if self.penalty == "slope":
            fits = zip(lams, coefs, gradient, strict=True)
            gaps, costs = np.transpose([self._check_slope(*fit) for fit in fits])
            return max(gaps.max(), abs(rows.sum(axis=0)).max()) / lams[0], (value + costs).mean()
        if self.sizes:
            coefs, gradient = self._orthonormal(X, coefs, gradient)
            t, lam = self._norms(coefs), lam * self._root_sizes()
        gradient = gradient + (ridge := lams[:, None] * (1 - self.l1_ratio)) * coefs
        value = value + (ridge * coefs**2).sum(axis=1) / 2
        slope, cost = self.l1_ratio * lam + 0 * t, self.l1_ratio * lam * t
        if self.penalty == "mcp":
            slope = np.clip(lam - t / 3, 0, None)
            cost = np.where(t < 3 * lam, cost - t**2 / 6, 1.5 * lam**2)
        elif self.penalty == "scad":
            slope = np.clip((3.7 * lam - t) / 2.7, 0, lam)
            middle = (7.4 * lam * t - t**2 - lam**2) / 5.4
            cost = np.select([t < lam, t < 3.7 * lam], [cost, middle], 2.35 * lam**2)
        if self.sizes:
            rates, strain = slope / np.where(t, t, np.inf), self._norms(gradient)
            left = np.where(t > 0, 1.0, 1 - slope / strain)[:, self.groups()]
            gaps = abs(gradient + rates[:, self.groups()] * coefs) * left
        else:
            pull = -gradient if self.nonnegative else abs(gradient)
            gaps = np.where(t > 0, abs(gradient + np.sign(coefs) * slope), pull - slope)
            gaps[(coefs < 0) & self.nonnegative] = np.inf
        worst = max(gaps.max(), abs(rows.sum(axis=0)).max())
        return worst / (self.share * lams[0]), (value + cost.sum(axis=1)).mean()

    def scaled(self, factor):
        """Return the workload with more rows if it is tall, or else more columns."""
        return replace(
            self, **{"n": factor * self.n} if self.n > self.p else {"p": factor * self.p}
        )

    def _slope_weights(self):
        quantiles = ndtri(0.05 * np.arange(1, self.p + 1) / self.p)
        return quantiles / quantiles[0]

    def _check_slope(self, lam, coef, gradient):
        """Return the length of a proximal gradient step of size 1, and the penalty."""
        z, weights, new = coef - gradient, lam * self._slope_weights(), np.empty(self.p)
        order = np.argsort(-abs(z))
        new[order] = isotonic_regression(abs(z[order]) - weights, increasing=False).x.clip(0)
        return abs(coef - np.sign(z) * new).max(), np.sort(abs(coef))[::-1] @ weights

    def _check_outputs(self, X, y, lam, intercept, coef):
        def sizes(rows):
            return abs(rows) if self.apart else np.linalg.norm(rows, axis=0)

        eta, norms = X @ coef.T + intercept, sizes(coef)
        weight = lam if self.apart else lam * self.outputs**0.5
        if self.loss == "multinomial":
            value, rows = -(y * log_softmax(eta, axis=1)).sum(), softmax(eta, axis=1) - y
        else:
            value, rows = ((eta - y) ** 2).sum() / 2, eta - y
        gradient = rows.T @ X / self.n
        left = np.where(norms > 0, 1.0, 1 - weight / sizes(gradient))
        gaps = abs(gradient + weight * coef / np.where(norms, norms, np.inf)) * left
        return max(gaps.max(), abs(rows.mean(axis=0)).max()), value / self.n + weight * norms.sum()

    def _null_gradient(self, X, y):
        if self.outputs:
            return (y.mean(axis=0) - y).T @ X / self.n
        null = {
            "logistic": lambda m: np.log(m / (1 - m)),
            "poisson": np.log,
            "tweedie": np.log,
        }.get(self.loss, float)
        return (X.T @ self._value_and_gradient(y, np.full((self.n, 1), null(y.mean())))[1]).T

    def _root_sizes(self):
        return np.sqrt(np.bincount(self.groups()))

    def _norms(self, rows):
        return np.sqrt(np.add.reduceat(rows**2, np.unique(self.groups(), return_index=True)[1], 1))

    def _orthonormal(self, X, coefs, gradient):
        """Return slopes and gradients for orthonormal groups, if the workload has them."""
        coefs, gradient, groups = coefs.copy(), gradient.copy(), self.groups()
        for group in range(groups[-1] + 1 if self.orthonormal else 0):
            members = np.flatnonzero(groups == group)
            R = np.linalg.qr(X[:, members] / self.n**0.5, "r")
            coefs[:, members] = coefs[:, members] @ R.T
            gradient[:, members] = gradient[:, members] @ np.linalg.inv(R)
        return coefs, gradient

    def _design(self, rng):
        n, p = self.n, self.p
        if self.design == "sparse":
            rows = rng.integers(n, size=(p, round(0.002 * n)))
            columns = np.repeat(np.arange(p), rows.shape[1])
            index = rows.ravel().astype(np.int32), columns.astype(np.int32)
            return sparse.csc_array((rng.standard_normal(rows.size), index), (n, p))
        if self.design == "dummies":  # Each group is a factor, with levels of falling size.
            sizes = np.bincount(self.groups())
            is_tied, own = rng.random((2, n, len(sizes)))
            draws = np.where(is_tied < 0.3, rng.random((n, 1)), own)
            columns = (sizes * draws**2).astype(np.int32) + (sizes.cumsum() - sizes)
            index = (
                np.arange(n).repeat(len(sizes)).astype(np.int32),
                columns.ravel().astype(np.int32),
            )
            return sparse.csc_array((np.ones(columns.size), index), (n, p))
        if self.design == "spectra":
            gaps = (np.linspace(0, 1, p) - rng.random((30, 1))) / rng.uniform(0.01, 0.1, (30, 1))
            return rng.gamma(2, 1, (n, 30)) @ np.exp(-(gaps**2)) + rng.normal(0, 0.01, (n, p))
        X = rng.standard_normal((p, n))
        if self.design == "equi":
            X += rng.standard_normal(n)
        else:
            for j in range(1, p):
                X[j] = 0.5 * X[j - 1] + 0.75**0.5 * X[j]
        return X.T

    def _target(self, X, rng):
        k, slopes = self.nonzeros, np.zeros(self.p)
        places = np.linspace(0, self.p - 1, k).astype(int)
        if self.outputs:
            eta = X[:, places] @ rng.standard_normal((k, self.outputs))
            eta /= eta.std()
            if self.loss == "multinomial":
                return 1.0 * rng.multinomial(1, softmax(2 * eta, axis=1))
            return eta + rng.standard_normal(eta.shape) / 3
        if self.sizes:
            places = np.flatnonzero(np.isin(self.groups(), self.groups()[places]))
        k = len(places)
        slopes[places] = (1.0 if self.nonnegative else -1.0) ** np.arange(k) * rng.uniform(
            0.5, 1.5, k
        )
        eta = X @ slopes
        eta /= eta.std()
        if self.loss == "logistic":
            return 1.0 * (rng.random(self.n) < expit(3 * eta))
        if self.loss == "poisson":
            return 1.0 * rng.poisson(np.exp(0.8 * eta))
        if self.loss == "tweedie":
            return rng.gamma(rng.poisson(2 * np.exp(0.4 * eta - 1)), np.exp(0.4 * eta - 1) / 2)
        if self.loss == "cox":
            times, limits = rng.exponential(np.exp(-1.5 * eta)), rng.exponential(3, self.n)
            # Only their order matters, and solvers differ on whether very close times are tied.
            ranks = 1 + np.minimum(times, limits).argsort().argsort()
            return np.column_stack([ranks / self.n, times <= limits])
        return eta + rng.standard_normal(self.n) / 3

    def _dlbcl(self):
        from tests.support.shared import table

        frame = table("dlbcl.csv.gz")
        # glmnet refuses a time of 0, and a shift changes nothing.
        y = frame[["time", "status"]].to_numpy() + np.array([1.0, 0.0])
        return frame.drop(columns=["time", "status"]).to_numpy(copy=True), y

    def _value_and_gradient(self, y, eta):
        """Return the mean loss and its gradient in η, for each column of η."""
        if self.loss == "cox":  # with Breslow's ties
            event = y[:, 1:]
            at_risk = 1.0 * (y[:, 0] >= y[y[:, 1] == 1, :1])
            totals = at_risk @ np.exp(eta)
            value = np.log(totals).sum(axis=0) - (event * eta).sum(axis=0)
            return value / self.n, (np.exp(eta) * (at_risk.T @ (1 / totals)) - event) / self.n
        y = y[:, None]
        if self.loss == "logistic":
            value, mean = np.logaddexp(0, eta) - y * eta, expit(eta)
        elif self.loss == "tweedie":
            root = np.exp(eta / 2)
            value, mean = 2 * (root + y / root), root - y / root + y
        elif self.loss == "poisson":
            value, mean = np.exp(eta) - y * eta, np.exp(eta)
        else:
            value, mean = (y - eta) ** 2 / 2, eta
        return value.mean(axis=0), (mean - y) / self.n


WORKLOADS = {
    "lasso-wide": Workload("gaussian", "lasso", 500, 20_000, "ar", 30, 0.01),
    "lasso-tall": Workload("gaussian", "lasso", 50_000, 300, "equi", 30, 0.001),
    "logistic-wide": Workload("logistic", "lasso", 500, 10_000, "ar", 30, 0.02),
    "logistic-tall": Workload("logistic", "lasso", 20_000, 200, "equi", 30, 0.001),
    "poisson": Workload("poisson", "lasso", 5_000, 500, "ar", 30, 0.005),
    "cox-wide": Workload("cox", "lasso", 240, 7_399, "ar", 10, 0.1),
    "sparse": Workload("gaussian", "lasso", 20_000, 50_000, "sparse", 200, 0.05),
    "dlbcl": Workload("cox", "lasso", 240, 7_399, "dlbcl", 0, 0.1),
    "square": Workload("gaussian", "lasso", 2_000, 2_000, "ar", 300, 0.005),
    "oblong": Workload("gaussian", "lasso", 1_500, 2_500, "ar", 100, 0.01),
    "cox-tall": Workload("cox", "lasso", 3_000, 300, "ar", 30, 0.005),
    "mcp-wide": Workload("gaussian", "mcp", 500, 20_000, "ar", 30, 0.03),
    "scad-tall": Workload("gaussian", "scad", 5_000, 500, "equi", 30, 0.003),
    "small": Workload("gaussian", "scad", 100, 12, "ar", 3, 0.01),
    "lasso-small": Workload("gaussian", "lasso", 100, 1_000, "ar", 10, 0.01),
    "logistic-small": Workload("logistic", "lasso", 500, 50, "ar", 10, 0.001),
    "logistic-thin": Workload("logistic", "lasso", 100_000, 20, "ar", 8, 0.001),
    "group-wide": Workload("gaussian", "lasso", 500, 20_000, "ar", 8, 0.02, (5, 5)),
    "group-tall": Workload("logistic", "lasso", 10_000, 400, "equi", 8, 0.005, (2, 20)),
    "group-long": Workload("logistic", "lasso", 4_000, 1_500, "ar", 8, 0.01, (2, 20)),
    "group-mcp": Workload("gaussian", "mcp", 1_000, 5_000, "ar", 5, 0.05, (10, 10), True),
    "nonnegative": Workload("gaussian", "lasso", 500, 10_000, "ar", 30, 0.01, nonnegative=True),
    "classes-wide": Workload("multinomial", "lasso", 300, 10_000, "ar", 10, 0.05, outputs=5),
    "classes-tall": Workload("multinomial", "lasso", 10_000, 200, "equi", 30, 0.005, outputs=10),
    "tasks": Workload("multigaussian", "lasso", 500, 10_000, "ar", 30, 0.05, outputs=10),
    "tweedie": Workload("tweedie", "lasso", 100_000, 200, "ar", 30, 0.005),
    "logistic-sparse": Workload("logistic", "lasso", 20_000, 50_000, "sparse", 200, 0.05),
    "cox-sparse": Workload("cox", "lasso", 10_000, 20_000, "sparse", 200, 0.05),
    "factors": Workload("logistic", "lasso", 20_000, 817, "dummies", 10, 0.01, (3, 40)),
    "spectra": Workload("multigaussian", "lasso", 500, 1_000, "spectra", 30, 0.05, outputs=10),
    "classes-apart": Workload(
        "multinomial", "lasso", 1_000, 2_000, "ar", 10, 0.05, outputs=10, apart=True
    ),
    "net": Workload("logistic", "lasso", 500, 10_000, "ar", 30, 0.02, l1_ratio=0.1),
    "ridge": Workload("logistic", "lasso", 3_000, 1_500, "ar", 30, 1e-4, l1_ratio=0.0),
    "slope": Workload("gaussian", "slope", 500, 10_000, "ar", 30, 0.05),
}
ACCURACY = 1e-5
