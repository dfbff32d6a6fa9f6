"""A logistic lasso path on Parquet parts that outgrow two workers on the loopback address."""

import logging
import pickle
import resource
import tempfile
import time
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import polars as pl
from distributed import Client, LocalCluster, wait

import mmcore
from tests.benchmarks.timing import best_of, header, row, show

# 8.16 GB of float64, which is over four times what the two workers may hold.
ROWS, FEATURES, PARTS, N_LAMS, LIMIT = 100_000, 50, 200, 10, 1e9
OPTIONS = {"loss": "logistic", "standardize": False}


def write_parts(folder, count):
    rng, slopes = np.random.default_rng(0), np.zeros(FEATURES)
    slopes[:10] = np.linspace(0.2, 1, 10) * (-1) ** np.arange(10)
    for part in range(count):
        X = rng.standard_normal((ROWS, FEATURES)) + rng.standard_normal((ROWS, 1))
        frame = pl.DataFrame(X).with_columns(y=1.0 * (rng.logistic(size=ROWS) < X @ slopes))
        frame.write_parquet(Path(folder, f"{part:03}.parquet"), compression="uncompressed")
    return sorted(map(str, Path(folder).iterdir()))


def read(paths):
    frame = dd.read_parquet(paths)
    return frame.drop(columns="y"), frame["y"]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


@contextmanager
def on_two_workers(n_parts, memory_limit):
    """Yield a client, whose workers have loaded the kernels, and the paths of some parts."""
    where = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=memory_limit, **where) as pair,
        Client(pair) as client,
    ):
        paths = write_parts(folder, n_parts)
        mmcore.fit(*read(paths[:2]), lam=0.01, **OPTIONS)
        yield client, paths


def dask_glm(_):
    """One lam, on blocks that the workers hold in memory."""
    with on_two_workers(10, 4 * LIMIT) as (_, paths):
        frame = pl.read_parquet(paths)
        A, b = frame.drop("y").to_numpy(), frame["y"].to_numpy()
        with warnings.catch_warnings(action="ignore"):
            X, y = wait_for(da.from_array(A, (ROWS, -1))), wait_for(da.from_array(b, ROWS))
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


def cluster(_):
    rounds, logger = [], logging.getLogger("mmcore.rounds")
    logger.setLevel(logging.DEBUG)
    logger.addFilter(lambda record: rounds.append((record.args[0], len(pickle.dumps(record.args)))))
    with on_two_workers(PARTS, LIMIT) as (client, paths):
        columns = (
            "time",
            "passes over X",
            "rounds a lam",
            "kB a lam",
            "worker's peak MB",
            "client's",
        )
        header("rows", "GB", *columns)
        for count in (PARTS // 10, PARTS):
            rounds.clear()
            began = time.perf_counter()
            path = mmcore.fit_path(
                *read(paths[:count]), n_lams=N_LAMS, lam_min_ratio=0.01, **OPTIONS
            )
            taken, peak = time.perf_counter() - began, max(client.run(peak_megabytes).values())
            assert all(certificate.converged for certificate in path.certificates)
            light, sizes = zip(*rounds, strict=True)
            row(
                f"{count * ROWS:,}",
                f"{count * ROWS * (FEATURES + 1) * 8e-9:.2f}",
                show(taken),
                light.count(False) - 1,  # The first round reads only y.
                f"{len(sizes) / N_LAMS:.1f}",
                *(f"{n:.0f}" for n in (sum(sizes) / N_LAMS / 1e3, peak, peak_megabytes())),
            )
