import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.linear_model import Lasso

import mmcore
from mmcore.inference import debiased, nodewise
from tests.benchmarks.intervals import Design, covers
from tests.support.plugins import Cauchy
from tests.support.problems import LOSSES, extras, fit_at, make, resolve


def debias(fit, X, y, **options):
    return mmcore.infer(fit, X, y, method="debiased", **options)


def test_tall_least_squares_is_ols_with_hc1():
    X, y = make()
    found = debias(fit_at(X, y, 0.7), X, y)
    Z = np.column_stack([np.ones(80), X])
    inverse = np.linalg.pinv(Z)
    covariance = (inverse * (y - Z @ inverse @ y) ** 2) @ inverse.T * 80 / 73
    estimates, errors = (inverse @ y)[1:], np.sqrt(covariance.diagonal())
    assert_allclose(found.covariance, covariance[1:, 1:])
    assert_allclose([found.intercept_std_error, *found.std_errors], errors)
    assert_allclose(found.intervals(0.9).T, stats.norm.interval(0.9, estimates, errors[1:]))
    assert_allclose(found.p_values, 2 * stats.norm.sf(abs(estimates) / errors[1:]))


@pytest.mark.parametrize("loss", [*LOSSES, "cauchy"])
def test_on_tall_data_the_penalty_and_its_structure_leave_no_trace(loss):
    X, y = make(loss, n=100)
    rows = {key: extras(100, 6)[key] for key in ("sample_weight", "offset")}
    free = mmcore.fit(X, y, lam=0, tol=1e-9, **resolve({"loss": loss}), **rows)
    groups = {"groups": [0, 0, 1, 1, 2, 2], "standardize": "groups"}
    for options in ({"penalty": "mcp", "bounds": (0, 0.3)}, groups, {"relax": 0.5}):
        found = debias(fit_at(X, y, 0.5, loss=loss, **options, **rows), X, y, **rows)
        assert_allclose(found.estimates, free.coef, atol=1e-6)


def test_each_direction_is_scikit_learns_lasso(monkeypatch):
    monkeypatch.setattr(nodewise, "_SLACK", 1e-9)
    X = make(n=40, p=300)[0]
    X /= np.sqrt((X**2).mean(axis=0))
    lassos = nodewise.Nodewise(nodewise.Held(X.T @ X / 40), np.ones(300), 0, 0.6)
    theirs = Lasso(0.15, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(X[:, 1:], X[:, 0])
    found = lassos.directions(np.array([0]), 1, None).toarray()[:, 0]
    assert_allclose(found, [1, *-theirs.coef_], atol=1e-7)


@pytest.mark.parametrize("loss", ["gaussian", "cox"])
def test_wide_intervals_cover(loss):
    design, hits, columns = Design(loss, 150, 250, "cv", 12), [], [*range(0, 15, 3), *range(40, 65)]
    for seed in range(design.repeats):
        X, y, truth = design.draw(seed)
        found = debias(mmcore.fit(X, y, lam=0.11, loss=loss), X, y, columns=columns)
        hits.append(covers(found.intervals(), truth)[columns])
    assert np.mean(hits, axis=0)[:5].mean() >= 0.85
    assert 0.92 <= np.mean(hits, axis=0)[5:].mean() <= 0.98


@pytest.mark.parametrize("loss", ["gaussian", "logistic", "cox", Cauchy(2.0)])
def test_wide_answers_ignore_storage_units_and_what_else_is_asked(loss, monkeypatch):
    X, y = make(loss, n=50, p=60, density=0.5)
    rows = {key: extras(50, 60)[key] for key in ("sample_weight", "offset")}
    rows |= {"strata": np.arange(50) % 2} if loss == "cox" else {}
    fit = fit_at(X, y, 0.5, loss=loss, tol=1e-10, **rows)
    limits = (whole := debias(fit, X, y, **rows)).intervals()
    assert np.isfinite(limits).all()
    assert_allclose(np.sqrt(whole.covariance.diagonal()), whole.std_errors)
    some = debias(fit, sparse.csr_array(X), y, columns=[7, "x2"], **rows).intervals()
    assert_allclose(some[[2, 7]], limits[[2, 7]], rtol=1e-7)
    assert np.isnan(np.delete(some, [2, 7], axis=0)).all()
    scale = np.geomspace(1e-3, 1e3, 60)
    moved = fit_at((X + 50) * scale, y, 0.5, loss=loss, tol=1e-10, **rows)
    found = debias(moved, (X + 50) * scale, y, **rows).intervals()
    assert_allclose(found * scale[:, None], limits, atol=1e-6)
    for name in ("_MOST_HELD", "MOST_COVARIED", "_BATCH"):
        monkeypatch.setattr(debiased, name, 25)
    lean = debias(fit, X, y, **rows)
    assert_allclose(lean.intervals(), limits, atol=1e-8)
    assert lean.covariance is None


@pytest.mark.parametrize("loss", ["gaussian", "cox"])
def test_jobs_a_bar_and_a_pickle_change_nothing(loss, monkeypatch, capsys):
    monkeypatch.setattr(debiased, "_MOST_HELD", 0 if loss == "cox" else 100)
    X, y = make(loss, n=40, p=70)
    one = debias(fit := fit_at(X, y, 0.5, loss=loss), X, y)
    two = pickle.loads(pickle.dumps(debias(fit, X, y, n_jobs=2, progress=True)))
    assert_array_equal(one.intervals(), two.intervals())
    assert "debiasing" in capsys.readouterr().err
    assert "and 20 with larger p-values" in two.summary()


@pytest.mark.parametrize("p", [3, 30])
def test_dask_gives_the_answer_in_memory(p):
    X, y = make("logistic", n=60, p=p)
    fit, blocks = fit_at(X, y, 0.5, loss="logistic"), da.from_array(X, (35, -1))
    for cluster in None, np.arange(60) // 2:
        found = (debias(fit, Z, y, cluster=cluster).intervals() for Z in (blocks, X))
        assert_allclose(*found, atol=1e-7)


def test_columns_that_cannot_be_told_have_no_estimate(tmp_path):
    X, y = make()
    X[:, 1], X[:, 4] = 2 * X[:, 0], 3.0
    fit_at(X, y, 0.3, penalty_factor=[1, 1, 1, 1, 1, np.inf]).save(tmp_path / "fit.json")
    with pytest.warns(UserWarning, match="2 slopes have no debiased estimate.*'x0'"):
        found = debias(mmcore.load(tmp_path / "fit.json"), X, y)
    assert np.flatnonzero(np.isfinite(found.p_values)).tolist() == [2, 3]


def test_separated_rows_are_served_from_the_penalised_fit():
    X = make(n=100, p=2)[0]
    found = debias(fit_at(X, X[:, 0] > 0, 0.3, loss="logistic"), X, X[:, 0] > 0)
    assert found.p_values[0] < 1e-6 < 0.01 < found.p_values[1]


def test_a_text_columns_name_stands_for_its_dummies():
    X, y = make()
    frame = pd.DataFrame({"a": X[:, 0], "site": [*"pqrs"] * 20})
    assert debias(fit_at(frame, y, 0.5), frame, y, columns="site").selected.tolist() == [1, 2, 3]


def test_what_cannot_be_served_is_refused():
    X, y = make(n=20, p=30)
    for fit, options, cause in [
        (fit_at(X, y, 0.5, loss="quantile"), {}, "has a kink"),
        (mmcore.fit(X, y, lam=1, l1_ratio=0), {}, "debias a sparser fit"),
        (fit_at(X, y, 0.5), {"columns": [30]}, "places from 0 to 29"),
        (fit_at(X, y, 0.5), {"columns": []}, "columns is empty"),
        (fit_at(X, y, 0.5), {"cluster": np.ones(20)}, "only one label"),
        (fit_at(X, y, 0.5), {"cluster": [1, 2]}, "cluster has 2 rows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            debias(fit, X, y, **options)
