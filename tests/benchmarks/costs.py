"""Where mmcore's own time and memory go."""

import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.special import expit, log_softmax, softmax
from threadpoolctl import threadpool_limits

import mmcore
from tests.benchmarks.peers import python_for
from tests.benchmarks.timing import best_of, header, options, peak_memory, row, show
from tests.benchmarks.workloads import ACCURACY, WORKLOADS

LARGE = [name for name in WORKLOADS if name != "dlbcl" and "small" not in name]
TUNED = "lasso-wide", "lasso-tall", "logistic-wide", "logistic-tall"
CHECKS = {"_check_surrogate", "violation", "above", "certified", "_check"}


def prepare(workload):
    X, y, lams = workload.generate()
    return X, partial(mmcore.fit_path, X, y, **options(workload, lams, workload.top(X, y)))


def profile(function):
    """Return the shares of time in kernels and BLAS, the loss, other Python, and the checks."""
    times, last = Counter(), time.perf_counter()

    def sample(_, frame):
        # A signal waits for a compiled call to return, so each sample is weighted by its delay.
        nonlocal last
        delay, names = time.perf_counter() - last, set()
        while "numpy" in (file := frame.f_code.co_filename):  # It may be the next to be called.
            frame = frame.f_back
        is_compiled = "kernels" in file or "design" in file
        times["kernels" if is_compiled else "loss" if "losses" in file else "python"] += delay
        while frame := frame.f_back:
            names.add(frame.f_code.co_name)
        times["checks"] += delay * bool(names & CHECKS)
        # A timer that repeated could interrupt this function, and count a delay again as Python's.
        if (last := time.perf_counter()) < end:
            signal.setitimer(signal.ITIMER_REAL, 3e-4)

    end = last + 2
    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 3e-4)
    while time.perf_counter() < end:
        function()
    signal.setitimer(signal.ITIMER_REAL, 0)
    total = times.total() - times["checks"]
    return [times[key] / total for key in ("kernels", "loss", "python", "checks")]


def floor(X, path, is_gram):
    """Return a function that does the arithmetic which the method cannot avoid, and no more.

    That is two passes over X, the Gram matrix of every column that is ever active, and, unless
    that matrix is the whole problem, two products with the active columns for each step.
    """
    used = path.coefs.reshape(len(path), -1, X.shape[1]).any(axis=1)
    r, ever = np.ones((X.shape[0], *path.intercepts.shape[1:])), X[:, used.any(axis=0)]
    sizes = np.count_nonzero(used, axis=1).repeat([c.n_iter for c in path.certificates])
    parts = {k: ever[:, :k] for k in set(sizes)}

    def run():
        X.T @ r, X.T @ r, ever.T @ ever
        for k in () if is_gram else sizes:
            parts[k] @ (parts[k].T @ r)

    return run


def floors(names):
    header("workload", "mmcore", "floor", "kernels and BLAS", "loss", "other Python", "checks")
    for name in names or [*LARGE, "small"]:
        X, ours = prepare(workload := WORKLOADS[name])
        is_gram = workload.loss == "gaussian" and workload.n >= workload.p
        times = best_of(ours, floor(X, ours(), is_gram), rounds=3)
        row(name, *map(show, times), *(f"{share:.0%}" for share in profile(ours)))


@dataclass(frozen=True)
class Logistic(mmcore.Loss):
    def value(self, y, eta):
        return np.logaddexp(0, eta) - y * eta

    def gradient(self, y, eta):
        return expit(eta) - y


@dataclass(frozen=True)
class Multinomial(mmcore.MultiLoss):
    def value(self, y, eta):
        return -(y * log_softmax(eta, axis=1)).sum(axis=1)

    def gradient(self, y, eta):
        return softmax(eta, axis=1) - y


@dataclass(frozen=True)
class Mcp(mmcore.Penalty):
    def value(self, t, lam):
        return np.where(t < 3 * lam, lam * t - t**2 / 6, 1.5 * lam**2)

    def derivative(self, t, lam):
        return np.maximum(lam - t / 3, 0)


def plugins(names):
    """The logistic and multinomial losses and MCP as two-method plugins, beside the built-ins."""
    header("workload", "built-in", "two methods", "cost")
    cases = WORKLOADS | {"mcp-tall": replace(WORKLOADS["scad-tall"], penalty="mcp")}
    for name in names or ["logistic-wide", "logistic-tall", "classes-wide", "mcp-wide", "mcp-tall"]:
        X, ours = prepare(workload := cases[name])
        loss = Multinomial() if workload.outputs else Logistic()
        theirs = partial(ours, **{"penalty": Mcp()} if "mcp" in name else {"loss": loss})
        path = theirs()
        assert (
            workload.check(X, ours.args[1], path.lams, path.intercepts, path.coefs)[0] <= ACCURACY
        )
        built_in, plugin = best_of(ours, theirs)
        row(name, show(built_in), show(plugin), f"{plugin / built_in:.2f}×")


def scaling(names):
    """Peak memory besides X and the results, and growth at ten times the rows or columns."""
    header("workload", "extra memory over X", "time at 10×", "memory at 10×")
    for name in names or LARGE:
        (X, small), (_, large) = map(prepare, (WORKLOADS[name], WORKLOADS[name].scaled(10)))
        times, peaks = best_of(small, large, rounds=2), [*map(peak_memory, (small, large))]
        size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
        extra = (peaks[0] - 800 * X.shape[1] * (WORKLOADS[name].outputs or 1)) / size
        row(name, f"{extra:.2f}", f"{times[1] / times[0]:.1f}×", f"{peaks[1] / peaks[0]:.1f}×")


def outputs(names):
    """Time at 3 and at 30 outputs."""
    header("workload", "K = 3", "K = 30", "growth")
    for name in names or ["classes-wide", "tasks"]:
        runs = (prepare(replace(WORKLOADS[name], outputs=count))[1] for count in (3, 30))
        few, many = best_of(*runs, rounds=1)
        row(name, show(few), show(many), f"{many / few:.1f}×")


def threads(names):
    def limited(count, function):
        with threadpool_limits(count):
            return function()

    def compare(name, alone, paired, field):
        one, two = best_of(alone, paired)
        gap = abs(getattr(alone(), field) - getattr(paired(), field)).max()
        row(name, show(one), show(two), f"{one / two:.2f}×", f"{gap:.0e}")

    header("workload", "one thread", "two", "speed-up", "largest difference")
    for name in names or LARGE:
        runs = [partial(limited, count, prepare(WORKLOADS[name])[1]) for count in (1, 2)]
        compare(name, *runs, "coefs")
    for name in (name for name in TUNED if name in (names or LARGE)):
        X, y, lams = WORKLOADS[name].generate()
        tune = partial(mmcore.tune, X, y, cv=10, **options(WORKLOADS[name], lams))
        with warnings.catch_warnings(action="ignore"):
            runs = [partial(limited, count, tune) for count in (1, 2)]
            compare(f"tuning {name}", *runs, "scores")


DATA = "import numpy as np; X = np.random.default_rng(0).normal(size=(100, 12)); y = X[:, 0] + 1\n"
OURS = DATA + "import mmcore; mmcore.fit(X, y, lam=0.1)"
SKGLM = DATA + "import skglm; skglm.Lasso(alpha=0.1).fit(X, y)"
BARE = """
import numba, numpy, scipy.linalg

@numba.njit(cache=True)
def kernel(x):
    return x.sum()

kernel(numpy.ones(3))
"""


def startup(_):
    """Whole processes, from launch to the end of a small fit."""
    with tempfile.TemporaryDirectory() as folder:

        def launch(code, python=sys.executable, cold=False):
            script, cache = Path(folder, f"{hash(code)}.py"), Path(folder, "cache")
            if not script.exists():
                script.write_text(code)
            cache = tempfile.mkdtemp(dir=folder) if cold else str(cache)
            # Both get the bytecode that pip would have made, which a checkout may lack.
            bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
            environment = os.environ | bytecode | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([python, script], env=environment, check=True)

        header("process", "mmcore", "yardstick", "ratio")
        for name, ours, theirs in [
            ("second, beside one cached kernel", partial(launch, OURS), partial(launch, BARE)),
            (
                "first ever, beside skglm's first fit",
                partial(launch, OURS, cold=True),
                partial(launch, SKGLM, python_for("skglm"), cold=True),
            ),
        ]:
            times = best_of(ours, theirs, rounds=4)
            row(name, *map(show, times), f"{times[0] / times[1]:.2f}")
