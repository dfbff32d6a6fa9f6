"""Folds of a large array share it, and must still be fitted as if they stood alone."""

import operator
import threading
from threading import get_ident

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mmcore
from mmcore.kernels import thread_limit
from mmcore.tuning.scoring import Scoring
from mmcore.workers.threads import Threads

# The grids are short, and so the best lam may be at an end.
pytestmark = pytest.mark.filterwarnings("ignore:.*lam:UserWarning")

SHAPES = {"tall": (9000, 60), "wide": (150, 3600)}


def problem(shape, order):
    rng, (n, p) = np.random.default_rng(0), SHAPES[shape]
    X = rng.standard_normal((n, p)) * rng.uniform(0.5, 2, p) + rng.normal(0, 0.2, p)
    y = X[:, :6] @ rng.uniform(0.5, 1, 6) + rng.standard_normal(n)
    folds = np.arange(n) % 4
    X[:, 6] = (folds == 0) * y  # constant in one fold's training rows
    cv = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(4)]
    return np.asarray(X, order=order), y, cv


def outlier(X, y):
    X[1, 0] = 1e7
    return {}


def far_means(X, y):
    X[:, 1:3] += [10.0, 1e5]
    return {"standardize": False}


VARIANTS = {
    "plain": lambda X, y: {},
    "weights": lambda X, y: {"sample_weight": 1.0 + np.arange(len(y)) % 5},
    "no intercept": lambda X, y: {"fit_intercept": False},
    "huber groups": lambda X, y: {"loss": "huber", "groups": np.arange(X.shape[1]) // 3},
    "outlier": outlier,
    "far means": far_means,
}


@pytest.mark.parametrize(("shape", "order"), [("tall", "F"), ("tall", "C"), ("wide", "C")])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_fold_scores_as_a_copy_of_its_rows_does(shape, order, variant):
    X, y, cv = problem(shape, order)
    options = VARIANTS[variant](X, y) | {"lams": np.geomspace(0.8, 0.2, 12), "tol": 1e-10}
    scores = mmcore.tune(X, y, cv=cv, **options).fold_scores
    weights = options.pop("sample_weight", np.ones(len(y)))
    loss = mmcore.get_loss(options.get("loss", "gaussian"))
    for found, (train, test) in zip(scores[:2], cv, strict=False):
        path = mmcore.fit_path(X[train], y[train], sample_weight=weights[train], **options)
        losses = [loss.value(y[test], path[i].predict(X[test])) for i in range(12)]
        assert_allclose(found, np.average(losses, axis=1, weights=weights[test]), rtol=1e-7)


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("shape", SHAPES)
def test_other_workers_find_the_same_scores(shape, backend):
    X, y, cv = problem(shape, "F")
    options = {"cv": cv, "lams": np.geomspace(0.8, 0.2, 12)}
    with joblib.parallel_config(backend=backend):
        there = mmcore.tune(X, y, n_jobs=2, **options)
    assert_array_equal(mmcore.tune(X, y, n_jobs=1, **options).fold_scores, there.fold_scores)


class Derived(type(mmcore.get_penalty("lasso"))):
    """It might keep state."""


@pytest.mark.parametrize(
    ("rows", "options", "threads"),
    [
        (34_000, {}, True),
        (9000, {}, False),
        (34_000, {"penalty": ["lasso", Derived()]}, False),
        (34_000, {"scoring": lambda y, prediction, weights: weights @ abs(y - prediction)}, False),
    ],
)
def test_only_built_ins_on_a_large_x_are_put_on_threads(rows, options, threads, monkeypatch):
    X, here, on = np.random.default_rng(0).standard_normal((rows, 61)), [], Scoring.on
    monkeypatch.setattr(Scoring, "on", lambda *given: here.append(1) or on(*given))
    mmcore.tune(X[:, 1:], X[:, 0] + X[:, 1], cv=4, n_lams=3, n_jobs=2, **options)
    assert len(here) == 4 * threads


def tune_watched(monkeypatch, X, cores, watch=get_ident, **options):
    """Return a tuning on so many cores, and what `watch` gave as each fold was scored."""
    seen, on = [], Scoring.on
    with monkeypatch.context() as patch:
        patch.setattr(Scoring, "on", lambda *given: seen.append(watch()) or on(*given))
        patch.setattr("mmcore.workers.jobs.spare_threads", lambda: cores)
        y = X @ np.where(np.arange(X.shape[1]) < 3, 1.0, 0.0) + np.cos(np.arange(X.shape[0]))
        return mmcore.tune(X, y, **{"cv": 3, "lams": np.geomspace(1, 0.1, 8)} | options), seen


@pytest.fixture(scope="module")
def large():
    return np.random.default_rng(0).standard_normal((400, 5000))


@pytest.mark.parametrize(
    "form", [np.asarray, np.transpose, lambda X: sparse.csc_array(X[:, :1300])]
)
def test_unasked_threads_give_the_answers_of_folds_in_turn(large, form, monkeypatch):
    found, threads = tune_watched(monkeypatch, form(large), 2)
    expected, here = tune_watched(monkeypatch, form(large), 2, n_jobs=1)
    assert get_ident() not in threads
    assert here == [get_ident()] * 3
    assert_allclose(found.fold_scores, expected.fold_scores, rtol=1e-5)
    assert_allclose(found.path.coefs, expected.path.coefs, atol=1e-5)


@pytest.mark.parametrize("why", ["one core", "one job", "processes", "a plugin", "no room"])
def test_folds_take_no_threads_unasked(large, why, monkeypatch):
    if why == "no room":
        monkeypatch.setattr("mmcore.data.memory._ROOM", large.size)
    config = {"one job": {"n_jobs": 1}, "processes": {"backend": "loky"}}.get(why, {})
    penalty, cores = Derived() if why == "a plugin" else "lasso", 1 + (why != "one core")
    with joblib.parallel_config(**config):
        assert tune_watched(monkeypatch, large, cores, penalty=penalty)[1] == [get_ident()] * 3


def test_an_interrupt_leaves_no_fold_running(large, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    before = set(threading.enumerate()), thread_limit()
    with pytest.raises(KeyboardInterrupt):
        tune_watched(monkeypatch, large, 2, interrupt, cv=6)
    assert not [each for each in set(threading.enumerate()) - before[0] if not each.daemon]
    assert thread_limit() == before[1]


def test_a_path_stops_once_another_job_has_failed():
    X, begun, fits = np.random.default_rng(0).standard_normal((50, 4)), threading.Event(), []

    def fail():
        begun.wait()
        raise ValueError("the first")

    def go_on():
        while len(fits) < 10_000:
            fits.append(mmcore.fit(X[:, 1:], X[:, 0], lam=0.1))
            begun.set()

    with pytest.raises(ValueError, match="the first"):
        list(Threads(2).run(operator.call, [(fail,), (go_on,)]))
    assert len(fits) < 10_000


def test_a_configured_number_of_jobs_holds_on_threads(monkeypatch):
    X, seen, on = np.random.default_rng(0).standard_normal((34_000, 61)), [], Scoring.on
    monkeypatch.setattr(Scoring, "on", lambda *given: seen.append(get_ident()) or on(*given))
    with joblib.parallel_config(n_jobs=2):
        mmcore.tune(X[:, 1:], X[:, 0] + X[:, 1], cv=4, n_lams=3)
    assert len(seen) == 4
    assert get_ident() not in seen
