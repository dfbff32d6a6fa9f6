"""A real cluster of two worker processes, on the loopback address."""

import logging
import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, Status
from numpy.testing import assert_allclose

import mmcore
from tests.support.blocks import LOOPBACK, MODELS, agree, agree_as_mixtures, in_blocks
from tests.support.commands import command
from tests.support.mixtures import two_lines
from tests.support.problems import make, resolve

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore:the choice is at the edge"),
]


@pytest.fixture(scope="module")
def client():
    where = LOOPBACK | {"silence_logs": logging.CRITICAL}
    # Workers keep this setting, so that they soon give up on a peer that has been killed.
    with dask.config.set({"distributed.comm.timeouts.connect": "5s"}):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **where)
    # Or the cluster would give up on a worker that is down again some seconds after it was killed.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(autouse=True)
def on_the_cluster(client):
    with client.as_current():
        client.wait_for_workers(2, timeout=60)
        yield


@pytest.fixture
def kill_midway(client, caplog, monkeypatch):
    """Kill one of this cluster's workers after the eighth round, and list what was killed."""
    victim, count, killed = min(client.run(os.getpid).values()), [], []

    def watch(record):
        count.append(record)
        if len(count) == 8:
            os.kill(victim, signal.SIGKILL)
            killed.append(victim)

    caplog.set_level(logging.DEBUG, "mmcore.rounds")
    monkeypatch.setattr(logging.getLogger("mmcore.rounds"), "filters", [watch])
    return killed


@pytest.mark.parametrize("loss", ["gaussian", "logistic", "poisson", "cauchy"])
def test_fits_match_those_in_memory(client, loss):
    X, y = make(loss, n=400)
    options = resolve({"loss": loss, "penalty": "mcp", "n_lams": 4, "tol": 1e-8})
    ours = mmcore.fit_path(da.from_array(X, (100, -1)).persist(), y, **options)
    assert_allclose(ours.coefs, mmcore.fit_path(X, y, **options).coefs, atol=1e-6)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("name", ["groups", "multinomial", "hinge"])
def test_other_models_match_on_uneven_and_empty_blocks(name):
    X, y, options = MODELS[name]()
    options |= {"lams": [0.05, 0.04], "tol": 1e-7}
    agree(*(mmcore.fit_path(Z, y, **options) for Z in (in_blocks(X), X)))


def test_text_columns_and_clusters_match():
    X, y = make("logistic", n=400, p=3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(town=[f"t{k // 40}" for k in range(400)])
    lazy, subjects = dd.from_pandas(frame, npartitions=3), np.arange(400) % 37
    ours, theirs = (mmcore.fit(Z, y, lam=0.02, loss="logistic", tol=1e-8) for Z in (lazy, frame))
    agree(ours, theirs)
    errors = (mmcore.infer(theirs, Z, y, cluster=subjects).std_errors for Z in (lazy, frame))
    assert_allclose(*errors, rtol=1e-6)


def test_a_mixture_matches():
    X, y = two_lines(400)
    options = {"n_components": 2, "lam": 0.02, "n_starts": 2, "tol": 1e-7}
    lazy = da.from_array(X, ((250, 0, 150), -1))
    agree_as_mixtures(*(mmcore.fit_mixture(Z, y, **options) for Z in (lazy, X)))


def test_statuses_match_too():
    X = make(n=400)[0]
    with pytest.warns(mmcore.ConvergenceWarning, match="separation"):
        fit = mmcore.fit(da.from_array(X, (200, -1)), X[:, 0] > 0, lam=0, loss="logistic")
    assert fit.certificate.status == "unbounded"


def test_the_command_line_takes_an_address(client, tmp_path):
    X, y = make()
    pd.DataFrame(X, columns=list("abcdef")).assign(y=y).to_parquet(tmp_path / "0.parquet")
    flags = "--target", "y", "--lam", 0.05, "--json", "--scheduler", client.scheduler.address
    found = command("fit", tmp_path / "*.parquet", *flags).json
    assert_allclose(list(found["coef"].values()), mmcore.fit(X, y, lam=0.05).coef, atol=1e-9)


def test_folds_and_starts_spread_through_joblib():
    X, y = make()
    options = {"n_components": 2, "lam": 0.1, "n_starts": 2}
    with joblib.parallel_config(backend="dask", n_jobs=2):
        scores, mixture = mmcore.tune(X, y).scores, mmcore.fit_mixture(X, y, **options)
    assert_allclose(scores, mmcore.tune(X, y).scores)
    assert_allclose(mixture.coefs, mmcore.fit_mixture(X, y, **options).coefs)


def test_a_killed_worker_does_not_change_the_answer(kill_midway):
    X, y = make("logistic", n=400)
    lazy, options = da.from_array(X, (100, -1)).persist(), {"lam": 0.02, "loss": "logistic"}
    coef = mmcore.fit(lazy, y, **options).coef
    assert kill_midway
    assert np.array_equal(coef, mmcore.fit(lazy, y, **options).coef)


def test_nor_does_one_that_takes_half_of_the_ordered_rows_with_it(kill_midway):
    X, y, options = MODELS["cox with everything"]()
    lazy, options = in_blocks(X).persist(), options | {"lam": 0.05, "tol": 1e-7}
    fit = mmcore.fit(lazy, y, **options)
    assert kill_midway
    assert_allclose(fit.coef, mmcore.fit(lazy, y, **options).coef, rtol=1e-12)
    agree(fit, mmcore.fit(X, y, **options))


def test_data_that_is_lost_for_good_is_an_error(client, kill_midway):
    X, y = make("logistic", n=400)
    placed = zip(np.split(X, 2), client.nthreads(), strict=True)
    futures = [client.scatter(block, workers=[worker]) for block, worker in placed]
    lazy = da.concatenate([da.from_delayed(future, (200, 6), float) for future in futures])
    with pytest.raises(RuntimeError, match="lost with its worker"):
        mmcore.fit(lazy, y, lam=0.02, loss="logistic")


def test_workers_that_pause_for_good_are_an_error_and_no_hang(client):
    def pause(status, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would soon resume
        dask_worker.status = Status(status)

    X, y = make()
    client.run(pause, "paused")
    try:
        with (
            dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
            pytest.raises(RuntimeError, match="no running worker"),
        ):
            mmcore.fit(da.from_array(X), y, lam=0.1)
    finally:
        client.run(pause, "running")
