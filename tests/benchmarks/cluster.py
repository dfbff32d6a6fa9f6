"""A logistic lasso path on Parquet parts that outgrow two workers on the loopback address."""

import logging
import pickle
import resource
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import polars as pl
from distributed import Client, LocalCluster

import mmcore
from tests.benchmarks.timing import header, row, seconds, show

ROWS, FEATURES, PARTS, N_LAMS, LIMIT = 100_000, 50, 200, 10, 1e9
OPTIONS = {"loss": "logistic", "standardize": False}


def write_parts(folder):
    """Write 8.16 GB of float64, which is over four times what the workers may hold."""
    rng, slopes = np.random.default_rng(0), np.zeros(FEATURES)
    slopes[:10] = np.linspace(0.2, 1, 10) * (-1) ** np.arange(10)
    for part in range(PARTS):
        X = rng.standard_normal((ROWS, FEATURES)) + rng.standard_normal((ROWS, 1))
        frame = pl.DataFrame(X).with_columns(y=1.0 * (rng.logistic(size=ROWS) < X @ slopes))
        frame.write_parquet(Path(folder, f"{part:03}.parquet"), compression="uncompressed")
    return sorted(map(str, Path(folder).iterdir()))


def read(paths):
    frame = dd.read_parquet(paths)
    return frame.drop(columns="y"), frame["y"]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def race_dask_glm(paths):
    """One lam, with each of dask-glm's solvers given just the iterations that it needs."""
    X, y = read(paths)
    lam = mmcore.lam_max(X, y, **OPTIONS) / 20
    options = OPTIONS | {"lam": lam, "fit_intercept": False}
    began, fit = time.perf_counter(), mmcore.fit(X, y, **options)
    ours = time.perf_counter() - began
    A, b = X.compute().to_numpy(), y.compute().to_numpy()
    header("solver, at one lam", "time", "objective above mmcore's", "ratio to mmcore")
    row("mmcore on the cluster", show(ours), "", "")
    in_memory = seconds(partial(mmcore.fit, A, b, **options))
    row("mmcore in memory, one thread", show(in_memory), "", f"{in_memory / ours:.2f}×")
    try:
        from dask_glm import algorithms
    except ImportError as error:
        print(f"dask-glm is left out ({error}); pip install dask-glm")
        return
    arrays = [part.to_dask_array(lengths=True) for part in (X, y)]
    for name, steps in [("proximal_grad", (10, 30, 100)), ("admm", (3, 10, 30))]:
        for count in steps:
            began, solve = time.perf_counter(), getattr(algorithms, name)
            with warnings.catch_warnings(action="ignore"):
                coef = np.asarray(solve(*arrays, lamduh=lam * len(b), max_iter=count))
            theirs, eta = time.perf_counter() - began, A @ coef
            gap = np.mean(np.logaddexp(0, eta) - b * eta) + lam * abs(coef).sum() - fit.objective
            if gap < 1e-6 * fit.objective or theirs > 10 * ours:
                break
        label = f"dask-glm {name}, {count} iterations"
        row(label, show(theirs), f"{gap / fit.objective:.0e}", f"{theirs / ours:.1f}×")


def cluster(_):
    rounds, logger = [], logging.getLogger("mmcore.rounds")
    logger.setLevel(logging.DEBUG)
    logger.addFilter(lambda record: rounds.append((record.args[0], len(pickle.dumps(record.args)))))
    where = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=LIMIT, **where) as workers,
        Client(workers) as client,
    ):
        paths = write_parts(folder)
        mmcore.fit(*read(paths[:2]), lam=0.01, **OPTIONS)  # to load the kernels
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
        race_dask_glm(paths[: PARTS // 20])
