import copy
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mmcore
from tests.support.plugins import Cauchy
from tests.support.problems import make
from tests.support.processes import python

frames = pytest.mark.parametrize("Frame", [pd.DataFrame, pl.DataFrame])


def test_a_path_stays_aligned_with_a_grid_in_any_order(capsys):
    X, y = make()
    lams = [0.1, 5.0, 0.0, 0.3, 0.1]
    path = mmcore.fit_path(X, y, lams=lams, tol=1e-10, progress=True)
    assert path.lams.tolist() == [fit.lam for fit in path] == lams
    assert_allclose(path.coefs, [mmcore.fit(X, y, lam=k, tol=1e-10).coef for k in lams], atol=1e-9)
    assert "100%" in capsys.readouterr().err


def test_every_point_of_a_path_has_its_own_status():
    X, y = make("logistic", n=30, p=40)
    with pytest.warns(mmcore.ConvergenceWarning, match=r"at \d+ of 20 lams"):
        path = mmcore.fit_path(X, y, loss="logistic", penalty="mcp", n_lams=20)
    assert [path.certificates[i].status for i in (0, 19)] == ["converged", "unbounded"]
    assert np.isfinite(path.coefs).all()


def test_a_warm_start_at_the_answer_takes_no_step():
    X, y = make("poisson")
    fit = mmcore.fit(X, y, lam=0.05, loss="poisson")
    assert mmcore.fit(X, y, lam=0.05, loss="poisson", init=fit).certificate.n_iter == 0


def test_an_infinite_factor_leaves_a_feature_out_even_at_lam_0():
    X, y = make()
    coef = mmcore.fit(X, y, lam=0, penalty_factor=[np.inf, 1, 1, 1, 1, 1], fit_intercept=False).coef
    assert_allclose(coef, [0, *np.linalg.lstsq(X[:, 1:], y, rcond=None)[0]], atol=1e-9)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_adaptive_factors_come_from_least_squares_and_spare_the_ridge_part(l1_ratio):
    X, y = make()
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()
    factors = np.linalg.lstsq(X, y, rcond=None)[0] ** -2
    b = mmcore.fit(X, y, lam=0.05, l1_ratio=l1_ratio, penalty_factor=mmcore.adaptive(2)).coef
    pulls = (X.T @ (y - X @ b) / 80 / 0.05 - (1 - l1_ratio) * b) / (l1_ratio * factors)
    assert 0 < np.count_nonzero(b) < 6
    assert_allclose(pulls[b != 0], np.sign(b[b != 0]), atol=1e-5)
    assert abs(pulls[b == 0]).max() < 1


def test_adaptive_factors_and_bridge_on_wide_data():
    X, y = make(n=100, p=200)
    y += 4 * X[:, 0]
    for options in ({"penalty_factor": mmcore.adaptive()}, {"penalty": "bridge"}):
        coefs = mmcore.fit_path(X, y, n_lams=8, **options).coefs
        assert [0] in [np.flatnonzero(coef).tolist() for coef in coefs]


def test_predictions_of_a_classifier():
    X, y = make("logistic")
    fit = mmcore.fit(X, np.array(["no", "yes"])[y.astype(int)], lam=0.02, loss="logistic")
    eta = X @ fit.coef + fit.intercept
    assert fit.classes.tolist() == ["no", "yes"]
    assert_allclose(fit.predict(X, offset=y, kind="linear"), eta + y)
    assert_allclose(fit.predict(X), expit(eta))
    assert (fit.predict(X, kind="class") == np.where(eta > 0, "yes", "no")).all()
    assert "'yes' counts as 1" in fit.summary()


@frames
def test_columns_are_matched_by_name(Frame):
    X, y = make()
    frame = Frame(dict(zip("abcdef", X.T, strict=True)))
    fit = mmcore.fit(frame, y, lam=0.05)
    assert fit.feature_names == tuple("abcdef")
    assert_allclose(fit.predict(frame[list("fedcba")]), fit.predict(X))
    with pytest.raises(ValueError, match="lacks the column 'a'"):
        fit.predict(frame[list("bcdef")])


@frames
def test_text_columns_become_dummies(Frame):
    X, y = make(p=1)
    codes = np.arange(80) % 3
    colours = np.array(["red", "blue", "green"])[codes].tolist()
    fit = mmcore.fit(Frame({"x": X[:, 0], "colour": colours}), y, lam=0.0)
    dummies = np.column_stack([X, codes == 2, codes == 0])
    assert fit.feature_names == ("x", "colour=green", "colour=red")
    assert "base levels: 'colour' 'blue'" in fit.summary()
    assert_allclose(fit.coef, mmcore.fit(dummies, y, lam=0.0).coef)
    assert_allclose(fit.predict(Frame({"colour": ["red"], "x": X[0]})), fit.predict(dummies[:1]))
    with pytest.raises(ValueError, match="level 'pink' in row 0"):
        fit.predict(Frame({"colour": ["pink"], "x": [0.0]}))


@frames
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"id{i}" for i in range(80)], "looks like an identifier"),
        ([f"2020-01-{1 + i % 9:02}" for i in range(80)], "looks like dates"),
        (["1.5", "2"] * 39 + ["2", "1.O"], "row 79 has '1.O'"),
        (["a", "b"] * 39 + ["a", None], "no value in row 79"),
    ],
)
def test_text_that_is_no_category_is_refused(Frame, cells, message):
    with pytest.raises(ValueError, match=message):
        mmcore.fit(Frame({"odd": cells}), make()[1], lam=0.1)


def test_results_are_immutable_and_hold_no_data():
    X, y = make(n=5000)
    fit = mmcore.fit(X, y, lam=0.1)
    assert len(pickle.dumps(fit)) < 3000
    with pytest.raises(FrozenInstanceError):
        fit.lam = 0.0
    with pytest.raises(ValueError, match="read-only"):
        copy.deepcopy(fit).coef[0] = 1.0


def test_a_pickle_predicts_the_same_in_a_new_process(tmp_path):
    X, y = make()
    path = mmcore.fit_path(X, y, loss=Cauchy(2.0), n_lams=3)
    (tmp_path / "path").write_bytes(pickle.dumps((path, X)))
    code = "import pickle, sys; path, X = pickle.load(open(sys.argv[1], 'rb'))\n"
    code += "print(path[2].predict(X).tolist())"
    assert python(code, tmp_path / "path").strip() == str(path[2].predict(X).tolist())


def test_summaries_are_short_and_keep_names_as_text():
    X, y = make(n=100, p=60)
    names = ["<b>\x1b[31m", *map(str, range(59))]
    path = mmcore.fit_path(pd.DataFrame(X, columns=names), y)
    assert len(path.summary().splitlines()) < 20
    assert "smaller" in path[-1].summary().splitlines()[-1]
    assert "\x1b" not in path[-1].summary()
    assert "<td>&lt;b&gt;" in path[-1]._repr_html_()
