"""Particular losses and algorithms, each beside its own yardstick."""

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import mmcore
from mmcore.kernels import SeparableExponential
from tests.benchmarks.peers import HERE, has_r_package
from tests.benchmarks.timing import best_of, header, peak_memory, row, show
from tests.benchmarks.workloads import Workload
from tests.support.problems import make


def numpy_step(X):
    """Return the separable step in vectorised NumPy: Newton's method on all columns at once."""
    sums = np.asarray(abs(X).sum(axis=1))
    if sparse.issparse(X):
        rows, columns, x = X.indices, np.repeat(np.arange(X.shape[1]), np.diff(X.indptr)), X.data
        total = partial(np.bincount, columns, minlength=X.shape[1])
    else:
        rows, columns, x, total = (slice(None), None), None, X, partial(np.sum, axis=0)
    rates = np.sign(x) * sums[rows]

    def step(mass, at, linear, slopes):
        loads = x * mass[rows]
        at_zero = total(loads * np.exp(rates * -at[columns])) + linear
        signs = -np.sign(at_zero) * (abs(at_zero) > slopes)
        b = at * abs(signs)
        for _ in range(50):
            terms = loads * np.exp(rates * (b - at)[columns])
            change = abs(signs) * (total(terms) + linear + signs * slopes) / total(terms * rates)
            b -= change
            if abs(change).max() < 1e-8 * abs(b - at).max():
                break
        return b

    return step


def poisson(_):
    """One step of the separable majorizer, halfway along a path."""
    header("design", "kernel", "NumPy", "ratio")
    for shape in [(5_000, 500, "ar"), (20_000, 10_000, "sparse")]:
        X, y, lams = Workload("poisson", "lasso", *shape, 30, 0.01).generate()
        fit = mmcore.fit(X, y, lam=lams[30], loss="poisson", standardize=False)
        mass, at, ones = fit.predict(X) / len(y), fit.coef, np.ones(X.shape[1])
        terms = {"linear": -X.T @ y / len(y), "slopes": lams[31] * ones}
        ours = partial(SeparableExponential(X).minimize, mass, at, ridge=0 * ones, **terms)
        theirs = partial(numpy_step(X), mass, at, **terms)
        np.testing.assert_allclose(ours(), theirs(), atol=1e-12)
        times = best_of(ours, theirs)
        row("{:,} × {:,} {}".format(*shape), *map(show, times), f"{times[1] / times[0]:.1f}×")


def survival(_):
    """One value and gradient, at 20,000 and 200,000 rows."""

    def evaluation(loss, n):
        X, y = make(loss, n, 1)
        bound, rng = mmcore.get_loss(loss).bind(y, np.ones(n)), np.random.default_rng(0)
        return lambda: (bound.value(eta := X[:, 0] * rng.random()), bound.gradient(eta))

    header("loss", "20,000 rows", "200,000 rows", "time", "memory")
    for loss in ("cox", "gehan"):
        runs = [evaluation(loss, n) for n in (20_000, 200_000)]
        times, peaks = best_of(*runs, rounds=30), [*map(peak_memory, runs)]
        row(loss, *map(show, times), f"{times[1] / times[0]:.1f}×", f"{peaks[1] / peaks[0]:.1f}×")


def mixture(_):
    """Three unpenalised components at 20,000 × 20, from one start to one likelihood."""
    if not has_r_package("flexmix"):
        return
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((20_000, 20)), rng.choice(3, 20_000, p=[0.5, 0.3, 0.2])
    y = (X * rng.normal(0, 0.5, (3, 20))[labels]).sum(axis=1) + rng.standard_normal(20_000)
    options = {"n_components": 3, "lam": 0.0, "variance": "separate"}
    with warnings.catch_warnings(action="ignore", category=mmcore.ConvergenceWarning):
        start = mmcore.fit_mixture(X, y, n_starts=1, max_iter=1, **options)
    ours = partial(mmcore.fit_mixture, X, y, init=start, tol=1e-4, **options)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "table")
        np.column_stack([y, X, start.responsibilities(X, y)]).tofile(file)
        reply = subprocess.check_output(["Rscript", HERE / "flexmix.R", file, str(len(y))])
    theirs, log_likelihood = map(float, reply.split())
    (time_taken,), gain = best_of(ours), ours().log_likelihood - log_likelihood
    header("mmcore", "flexmix", "ratio", "log-likelihood above flexmix's")
    row(show(time_taken), show(theirs), f"{theirs / time_taken:.1f}×", f"{gain:+.1e}")


def mixture_search(_):
    """The default search on flexmix's NPreg, beside its own, which has no lam to choose."""
    if not has_r_package("flexmix"):
        return
    reply = subprocess.check_output(["Rscript", HERE / "npreg.R"])
    theirs, bic, *columns = map(float, reply.split())
    x, y = np.reshape(columns, (2, -1))
    ours = partial(mmcore.tune_mixture, np.column_stack([x, x**2]), y)
    (time_taken,) = best_of(ours, rounds=3)
    header("mmcore", "its BIC", "stepFlexmix", "its BIC")
    row(show(time_taken), f"{ours().best.bic:.1f}", show(theirs), f"{bic:.1f}")
