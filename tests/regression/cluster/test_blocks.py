"""Dask collections on the local scheduler."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.data import summary
from tests.support.commands import command
from tests.support.problems import extras, make

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")
UNEVEN = (70, 0, 1, 129)


def split(X):
    return da.from_array(X, (UNEVEN, -1), asarray=False)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("penalty", ["lasso", "scad", "log", "bridge"])
def test_uneven_empty_sparse_and_misaligned_blocks(store, penalty):
    X, y = make("poisson", n=200, density=0.5)
    options = extras(200, 6) | {"loss": "poisson", "penalty": penalty, "n_lams": 4, "tol": 1e-9}
    options["sample_weight"][70] = 0
    lazy = options | {"offset": da.from_array(options["offset"], 33)}
    ours = mmcore.fit_path(split(store(X)), da.from_array(y, 150), **lazy)
    assert_allclose(ours.coefs, mmcore.fit_path(X, y, **options).coefs, atol=1e-7)


@pytest.mark.parametrize("majorizer", ["mist", "lla", "perturbed_lqa"])
def test_other_majorizers_and_adaptive_factors(majorizer):
    X, y = make(n=200)
    options = {"lam": 0.05, "majorizer": majorizer, "penalty_factor": mmcore.adaptive()}
    assert_allclose(*(mmcore.fit(Z, y, **options).coef for Z in (split(X), X)), atol=1e-6)


def test_a_mean_that_dwarfs_the_spread():
    X, y = make(n=200)
    X[:, 0] += 1e9
    assert_allclose(*(mmcore.fit(Z, y, lam=0.02).coef for Z in (split(X), X)), atol=1e-6)


def test_frames_labels_inference_and_prediction():
    X, y = make("logistic", n=200)
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(y=np.where(y, "yes", "no"))
    frame = frame.sort_values("y", ignore_index=True)  # Most blocks have only one class.
    lazy, found = dd.from_pandas(frame, npartitions=5), []
    for table in (lazy, frame):
        fit = mmcore.fit(table[list("abcdef")], table.y, lam=0.02, loss="logistic", tol=1e-9)
        errors = mmcore.infer(fit, table[list("abcdef")], table.y).std_errors
        found.append([errors, np.asarray(fit.predict(table[list("fedcba")]))])
    for pair in zip(*found, strict=True):
        assert_allclose(*pair, rtol=1e-6)


@pytest.mark.parametrize("criterion", ["cv", "gcv", "bic"])
@pytest.mark.parametrize("loss", ["gaussian", "logistic"])
def test_tuning(loss, criterion):
    X, y = make(loss, n=200)
    cv = [(np.arange(200) % 3 != k, np.arange(200) % 3 == k) for k in range(3)]
    options = {"loss": loss, "criterion": criterion, "cv": cv, "n_lams": 5, "tol": 1e-9}
    assert_allclose(*(mmcore.tune(Z, y, **options).scores for Z in (split(X), X)), rtol=1e-7)


def test_a_long_path_takes_a_handful_of_passes(rounds, monkeypatch):
    monkeypatch.setattr(summary, "SAMPLE_ENTRIES", 2000 * 14)

    def count(function, loss, **options):
        X, y = make(loss, n=6000)
        function(da.from_array(X, (2000, -1)), y, loss=loss, **options)
        return len(rounds())

    assert count(mmcore.fit_path, "gaussian", n_lams=5) == count(mmcore.fit_path, "gaussian") < 15
    assert count(mmcore.fit_path, "logistic") <= 12
    assert count(mmcore.fit_path, "logistic", relax=1.0) <= 20
    assert count(mmcore.fit_path, "logistic", n_lams=3, penalty="slope") <= 12
    assert count(mmcore.tune, "logistic", n_lams=30) <= 20
    assert count(mmcore.fit_path, "cox", n_lams=30) <= 30


@pytest.mark.parametrize("loss", ["logistic", "quantile"])
def test_what_reaches_the_client_does_not_grow_with_the_rows(rounds, monkeypatch, loss):
    monkeypatch.setattr(summary, "SAMPLE_ENTRIES", 1000 * 13)
    X, y = make(loss, 50_000, 5)
    options = {"loss": loss, "lams": [0.1, 0.02]}
    path = mmcore.fit_path(da.from_array(X, (12_500, -1)), da.from_array(y, 12_500), **options)
    largest = max(len(pickle.dumps(reply)) for _, replies in rounds() for reply in replies)
    assert largest < 8 * summary.SAMPLE_ENTRIES < X.nbytes / 15
    assert_allclose(path.coefs, mmcore.fit_path(X, y, **options).coefs, atol=1e-5)


def test_nothing_square_reaches_the_client(rounds):
    X, y = make("logistic", 100, p := 3000)
    options = {"loss": "logistic", "n_lams": 4, "lam_min_ratio": 0.4}
    path = mmcore.fit_path(da.from_array(X, (25, -1)), da.from_array(y, 25), **options)
    assert max(len(pickle.dumps(answer)) for answer in rounds()) < 8 * p * p / 50
    assert_allclose(path.coefs, mmcore.fit_path(X, y, **options).coefs, atol=1e-5)


@pytest.fixture
def unreadable():
    return da.from_delayed(dask.delayed(pytest.fail)("it was read"), (9, 2), float)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "gehan"}, "ties rows together.*compute"),
        ({"loss": "lognormal"}, "ties rows together.*compute"),
        ({"loss": "poisson", "majorizer": "poisson_separable"}, "needs the rows in memory"),
    ],
)
def test_what_cannot_be_split_is_refused_before_any_work(unreadable, options, message):
    with pytest.raises(ValueError, match=message):
        mmcore.fit(unreadable, unreadable[:, 0], lam=0.1, **options)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (mmcore.tune, {"loss": "cox", "scoring": "concordance"}, "ranks rows.*use 'loss'"),
        (mmcore.screen, {"loss": "cox"}, "use tune"),
        (mmcore.tune_mixture, {"loss": "quantile"}, "use a smooth loss"),
    ],
)
def test_so_is_an_analysis_that_needs_the_rows_in_memory(unreadable, function, options, message):
    with pytest.raises(TypeError, match=message):
        function(unreadable, unreadable[:, 0], **options)


@pytest.mark.parametrize(
    ("name", "value"), [("X", np.nan), ("y", np.nan), ("y", -1), ("sample_weight", -1)]
)
def test_bad_values_are_reported_with_block_and_row(name, value):
    given = dict(zip("Xy", make("poisson", n=200), strict=True), sample_weight=np.ones(200))
    given[name][76] = value
    with pytest.raises(ValueError, match=f"in block 3: {name} .*row 5"):
        mmcore.fit(**given | {"X": split(given["X"])}, lam=0.1, loss="poisson")


def test_parquet_parts_on_the_command_line(tmp_path):
    X, y = make(n=200)
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(y=y)
    dd.from_pandas(frame, npartitions=3).to_parquet(tmp_path / "parts")
    parts, model = tmp_path / "parts" / "*.parquet", tmp_path / "model.json"
    found = command("fit", parts, "--target", "y", "--json", "--save", model).json
    fit = mmcore.fit(X, y, lam=found["lam"])
    assert_allclose(list(found["coef"].values()), fit.coef, atol=1e-6)
    assert_allclose(np.float64(command("predict", model, parts).out.split()[1:]), fit.predict(X))


def test_the_null_fit_leaves_x_unread(rounds):
    X, y = make("gamma", n=2000)
    reads = []
    lazy = da.from_delayed(dask.delayed(lambda: reads.append(1) or X)(), X.shape, float)
    mmcore.fit(lazy, y, lam=0.02, loss="gamma")
    is_light = [light for light, _ in rounds()]
    assert len(reads) == is_light.count(False) < len(is_light) - 4
