"""Lasso paths on Parquet parts that outgrow two workers on the loopback address."""

import logging
import os
import resource
import tempfile
import time
import warnings
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import polars as pl
from distributed import Client, LocalCluster, wait

import mmcore
from tests.benchmarks.timing import best_of, header, row, seconds, show
from tests.support.blocks import LOOPBACK

# A fit reads 6.5 GB of float64, which is over four times what the two workers may hold.
ROWS, FEATURES, PARTS, LIMIT = 50_000, 50, 320, 8e8
# What docs/dask.md advises for workers so small that the libraries fill half of them.
SMALL_WORKERS = {
    "distributed.p2p.comm.buffer": "20 MiB",
    "distributed.p2p.storage.buffer": "20 MiB",
    "distributed.worker.memory.target": 0.1,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**24,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**20,
    "distributed.nanny.pre-spawn-environ.ARROW_DEFAULT_MEMORY_POOL": "system",
}
OPTIONS = {"loss": "logistic", "standardize": False}


def write_parts(folder, count):
    """Each row has a label, and a time in whole days that is censored after ten years or before."""
    rng, slopes = np.random.default_rng(0), np.zeros(FEATURES)
    slopes[:10] = np.linspace(0.2, 1, 10) * (-1) ** np.arange(10)
    for part in range(count):
        X = rng.standard_normal((ROWS, FEATURES)) + rng.standard_normal((ROWS, 1))
        days, seen = rng.exponential(1000 * np.exp(-X @ slopes / 2)), rng.uniform(0, 3650, ROWS)
        frame = pl.DataFrame(X).with_columns(
            y=1.0 * (rng.logistic(size=ROWS) < X @ slopes),
            time=np.ceil(np.minimum(days, seen)),
            event=1.0 * (days <= seen),
        )
        frame.write_parquet(Path(folder, f"{part:03}.parquet"), compression="uncompressed")
    return sorted(map(str, Path(folder).iterdir()))


def read(paths, target="y"):
    frame = dd.read_parquet(paths)
    return frame.drop(columns=["y", "time", "event"]), frame[target]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


@contextmanager
def on_two_workers(n_parts, memory_limit, settings):
    """Yield a client, whose workers have loaded the kernels, and the paths of some parts."""
    where = LOOPBACK | {"silence_logs": logging.ERROR}
    with (
        dask.config.set(settings),
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=memory_limit, **where) as pair,
        Client(pair) as client,
    ):
        paths = write_parts(folder, n_parts)
        mmcore.fit(*read(paths[:2]), lam=0.01, **OPTIONS)
        yield client, paths


def dask_glm(_):
    """One lam, on blocks that the workers hold in memory."""
    with on_two_workers(20, 4e9, {}) as (_, paths):
        frame = pl.read_parquet(paths)
        A, b = frame.drop("y", "time", "event").to_numpy(), frame["y"].to_numpy()
        with warnings.catch_warnings(action="ignore"):
            X, y = wait_for(da.from_array(A, (100_000, -1))), wait_for(da.from_array(b, 100_000))
            race(X, y, A, b)


def wait_for(array):
    wait(array := array.persist())
    return array


def race(X, y, A, b):
    """Give each of dask-glm's solvers more iterations, until it is within 1e-6 or far behind."""
    lam = mmcore.lam_max(A, b, **OPTIONS) / 20
    ours = partial(mmcore.fit, lam=lam, fit_intercept=False, **OPTIONS)
    least = ours(X, y).objective
    spread, in_memory = best_of(partial(ours, X, y), partial(ours, A, b), rounds=2)
    header("solver", "time", "objective above mmcore's", "ratio")
    row("mmcore on the cluster", show(spread), "", "")
    row("mmcore in memory, on one thread", show(in_memory), "", f"{in_memory / spread:.2f}×")
    try:
        from dask_glm import algorithms
    except ImportError as error:
        print(f"dask-glm is left out ({error}); pip install dask-glm")
        return
    for name, steps in [("proximal_grad", (10, 20, 40, 80, 160)), ("admm", (3, 10, 30))]:
        for count in steps:
            began, solve = time.perf_counter(), getattr(algorithms, name)
            coef = np.asarray(solve(X, y, lamduh=lam * len(b), max_iter=count, normalize=False))
            theirs, eta = time.perf_counter() - began, A @ coef
            gap = (np.mean(np.logaddexp(0, eta) - b * eta) + lam * abs(coef).sum()) / least - 1
            if gap < 1e-6 or theirs > 20 * spread:
                break
        label = f"dask-glm {name}, {count} iterations"
        row(label, show(theirs), f"{gap:.0e}", f"{theirs / spread:.1f}×")


class Passes(logging.Filter):
    """Lists when each round ended, whether it left X unread, and how many questions it had."""

    def __init__(self):
        self.seen, logger = [], logging.getLogger("mmcore.rounds")
        logger.setLevel(logging.DEBUG)
        logger.addFilter(self)

    def filter(self, record):
        self.seen.append((time.perf_counter(), record.args[0], len(record.args[1])))

    def of(self, work):
        """Return the result of some work, and the seconds of each of its passes over X."""
        self.seen = [(time.perf_counter(), True, 0)]
        result = work()
        return result, [
            end - last for (last, *_), (end, light, _) in pairwise(self.seen) if not light
        ]


def cluster(chosen):
    """The workloads are `logistic`, `pass`, `cox` and `tuning`; by default, all of them."""
    passes, few = Passes(), PARTS // 10
    logistic, tuning = partial(mmcore.fit_path, **OPTIONS), partial(tuned_path, **OPTIONS)
    cox, n_parts = partial(mmcore.fit_path, loss="cox"), few if chosen == ["pass"] else PARTS
    with on_two_workers(n_parts, LIMIT, SMALL_WORKERS) as (client, paths):
        costs = "time", "workers' CPU", "passes over X", "a worker's peak MB", "the client's"
        header("", "lams", "rows", *costs)

        def measure(name, work, n_lams, count, target="y"):
            began, pids = time.perf_counter(), client.run(os.getpid)
            spent = sum(client.run(time.process_time).values())
            path, times = passes.of(partial(work, *read(paths[:count], target), n_lams=n_lams))
            taken = time.perf_counter() - began
            assert all(certificate.converged for certificate in path.certificates)
            assert client.run(os.getpid) == pids, "a worker was restarted"
            busy = sum(client.run(time.process_time).values()) - spent
            peaks = (f"{max(client.run(peak_megabytes).values()):.0f}", f"{peak_megabytes():.0f}")
            row(name, n_lams, f"{count * ROWS:,}", show(taken), show(busy), len(times), *peaks)

        for name in chosen or ("logistic", "pass", "cox", "tuning"):
            if name == "logistic":
                measure("logistic path", logistic, 100, few)
                measure("logistic path", logistic, 100, PARTS)
            elif name == "pass":
                one_pass(passes, paths[:few])
            elif name == "cox":
                measure("Cox path", cox, 100, PARTS, ["time", "event"])
            else:
                measure("five-fold tuning", tuning, 100, few)
                measure("five-fold tuning", tuning, 5, PARTS)


def tuned_path(X, y, **options):
    with warnings.catch_warnings(action="ignore"):  # With so many rows the least lam may win.
        return mmcore.tune(X, y, cv=5, **options).path


def one_pass(passes, paths):
    """Compare the last passes of one fit, each at one point, with Dask's reading of its columns."""
    X, y = read(paths)
    parts = dd.read_parquet(paths, columns=[*X.columns, y.name]).to_delayed(optimize_graph=False)
    fit, ours, reading = partial(mmcore.fit, X, y, lam=0.01, **OPTIONS), np.inf, np.inf
    for _ in range(3):
        sizes = (partial(dask.compute, *map(dask.delayed(np.size), parts)) for _ in range(3))
        reading, ours = min(reading, *map(seconds, sizes)), min(ours, *passes.of(fit)[1][-3:])
    row(
        "a pass at one lam",
        f"{len(paths) * ROWS:,}",
        show(ours),
        f"{ours / reading:.2f} × {show(reading)} to read",
    )
