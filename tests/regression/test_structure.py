"""Groups and bounds, with everything else."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from sklearn.base import clone

import mmcore
from mmcore import plot
from mmcore.estimators import MMRegressorCV
from mmcore_standard.majorizers.newton import curvature
from tests.support.commands import command
from tests.support.oracle import Oracle
from tests.support.problems import LOSSES, extras, fit_at, make, resolve

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")
GROUPS = np.array([0, 1, 0, 2, 1, 2])
BOX = np.array([-np.inf, -0.2, 0, 0.05, -np.inf, 0]), np.array([0.3, np.inf, np.inf, 1, 0, np.inf])


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((150, 3)), columns=["a", "b", "c"])
    X["site"] = rng.choice(["east", "north", "south", "west"], 150)
    return X, X.a - X.b + (X.site == "south") + rng.standard_normal(150)


@pytest.mark.parametrize("accelerator", [None, "squarem", "anderson", "quasi_newton"])
@pytest.mark.parametrize("majorizer", ["newton", "lla", "mist"])
def test_each_method_reaches_a_stationary_point(majorizer, accelerator):
    X, y = make("logistic")
    options = {"loss": "logistic", "penalty": "exponential", "groups": GROUPS, "group_ratio": 0.6}
    options |= {"bounds": BOX, "standardize": False, **extras(80, 6)}
    fit = mmcore.fit(
        X, y, lam=0.02, majorizer=majorizer, accelerator=accelerator, **resolve(options)
    )
    assert Oracle(X, y, **options).violation(fit) < 1e-6


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("loss", ["gaussian", "logistic", "cox"])
@pytest.mark.parametrize("stored", [True, False])
def test_wide_paths_with_or_without_a_stored_hessian(store, loss, stored, monkeypatch):
    if not stored:
        monkeypatch.setattr(curvature, "_fits", lambda *_: False)
    X, y = make(loss, 50, 300, density=0.6)
    for options in [
        {"groups": np.arange(300) % 70},
        {"bounds": (0, 0.3)},
        {"groups": np.arange(300) // 4, "group_ratio": 0.5, "bounds": (-0.1, np.inf)},
    ]:
        path = mmcore.fit_path(store(X), y, loss=loss, n_lams=8, lam_min_ratio=0.1, **options)
        assert Oracle(X, y, loss=loss, **options).violation(path[-1]) < 1e-6


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "options",
    [
        {"groups": GROUPS},
        {"groups": GROUPS, "group_ratio": 0.4, "penalty": "mcp"},
        {"bounds": BOX},
        {"groups": GROUPS, "bounds": ([0, -np.inf, -np.inf, 0, 0, 0], np.inf)},
    ],
)
def test_lam_max_is_where_the_first_slope_moves(loss, options):
    X, y = make(loss, 40)
    nearest = np.clip(0, *options["bounds"]) if "bounds" in options else 0
    above, below = (fit_at(X, y, share, loss=loss, **options).coef for share in (1.001, 0.98))
    assert (above == nearest).all()
    assert (below != nearest).any()


def test_what_changes_nothing():
    X, y = make()
    plain, order = mmcore.fit(X, y, lam=0.05), np.array([3, 0, 5, 1, 4, 2])
    for options in (
        {"groups": range(6)},
        {"bounds": (None, np.inf)},
        {"groups": GROUPS, "group_ratio": 0},
    ):
        assert_array_equal(mmcore.fit(X, y, lam=0.05, **options).coef, plain.coef)
    one = mmcore.fit(X, y, lam=0.05, groups=GROUPS, bounds=BOX, tol=1e-10)
    other = mmcore.fit(
        X[:, order], y, lam=0.05, groups=GROUPS[order], bounds=np.array(BOX)[:, order], tol=1e-10
    )
    assert_allclose(other.coef, one.coef[order], atol=1e-8)


def test_bounds_hold_exactly_in_the_users_units():
    X, y = make()
    X = X * [1e-3, 7, 1, 1e4, 3, 1] + 50
    assert_allclose(
        mmcore.fit(X, y + 200, lam=0, bounds=(0, None), fit_intercept=False).coef,
        nnls(X, y + 200)[0],
        atol=1e-6,
    )
    fit = mmcore.fit(
        X, y, lam=0.01, bounds={0: (None, 100.1), 1: (-0.01, 0.01), 3: (1e-5 / 3, 1e-5 / 3)}
    )
    assert fit.coef[[0, 1, 3]].tolist() == [100.1, -0.01, 1e-5 / 3]


def test_a_constant_column_and_a_constant_target_keep_their_bounds():
    X, y = make()
    X[:, 5] = 3.0
    fit, plain = mmcore.fit(X, y, lam=0.1, bounds={5: (2, 4)}), mmcore.fit(X, y, lam=0.1)
    assert fit.coef[5] == 2
    assert_allclose(fit.predict(X), plain.predict(X), atol=1e-6)
    fit = mmcore.fit(X[:, :5], np.ones(80), lam=0.01, bounds={0: (1, 2)})
    assert Oracle(X[:, :5], np.ones(80), bounds=([1, *[-np.inf] * 4], np.inf)).violation(fit) < 1e-6


def test_a_bounded_direction_is_not_unbounded():
    X, y = [[0.0], [0.0], [2.0], [1.0]], [0, 0, 1, 1]
    assert mmcore.fit(X, y, lam=0, loss="logistic", bounds=(None, 8)).coef == [8]
    with pytest.warns(mmcore.ConvergenceWarning, match="unbounded"):
        mmcore.fit(X, y, lam=0, loss="logistic", bounds=(0, None))


@pytest.mark.parametrize(
    "store", [np.asarray, sparse.csc_array, lambda X: da.from_array(X, (40, -1))]
)
def test_orthonormal_groups_ignore_any_recoding(store):
    rng = np.random.default_rng(0)
    age, dummies = rng.uniform(18, 80, (150, 1)), np.eye(4)[rng.integers(4, size=150)]
    y = np.sin(age[:, 0] / 9) + dummies[:, 2] + rng.standard_normal(150)
    raw = np.hstack([age ** np.arange(1, 7), dummies[:, 1:]])
    tidy = np.hstack(
        [np.polynomial.legendre.legvander(age[:, 0] / 31 - 1.6, 6)[:, 1:], dummies[:, :3]]
    )
    options = {"lam": 0.05, "groups": [0] * 6 + [1] * 3, "standardize": "groups", "tol": 1e-9}
    fits = mmcore.fit(store(raw), y, **options), mmcore.fit(tidy, y, **options)
    assert_allclose(fits[0].predict(raw), fits[1].predict(tidy), atol=1e-6)
    parts = [np.std(tidy[:, g] @ fits[1].coef[g]) * len(g) ** 0.5 for g in (range(6), range(6, 9))]
    assert fits[1].objective == pytest.approx(
        np.mean((y - fits[1].predict(tidy)) ** 2) / 2 + 0.05 * sum(parts)
    )


def test_degrees_of_freedom_are_the_divergence_of_the_fit():
    X, y = make()
    options = {"groups": GROUPS, "bounds": {0: (None, 0.3)}, "tol": 1e-12, "lams": [0.1]}
    fit = (tuning := mmcore.tune(X, y, criterion="aic", **options)).best
    nudged = (mmcore.fit_path(X, y + 1e-5 * e, **options)[0].predict(X) @ e for e in np.eye(80))
    divergence = (sum(nudged) - fit.predict(X).sum()) / 1e-5
    deviance = 80 * (np.log(2 * np.pi * np.mean((y - fit.predict(X)) ** 2)) + 1)
    assert fit.coef[0] == 0.3
    assert (tuning.scores[0] - deviance) / 2 - 1 == pytest.approx(divergence, abs=1e-3)


def test_a_slope_at_a_bound_has_no_error_and_the_others_are_as_if_it_were_known():
    X, y = make()
    inference = mmcore.infer(mmcore.fit(X, y, lam=0, bounds={0: (None, 0.3)}), X, y)
    rest = X[:, 1:], y - 0.3 * X[:, 0]
    assert np.isnan(inference.std_errors[0])
    assert_allclose(
        inference.std_errors[1:], mmcore.infer(mmcore.fit(*rest, lam=0), *rest).std_errors, 1e-5
    )
    assert "held at a bound" in inference.summary()


def test_screening_keeps_whole_groups_and_forced_slopes():
    X, y = make(n=100, p=200)
    found = mmcore.screen(
        X, y, size=16, groups=np.arange(200) % 50, bounds={7: (0.1, None)}, criterion="bic"
    )
    assert set(np.bincount(found.selected % 50)) == {0, 4}
    assert {0, 1, 7} <= set(found.selected)
    assert found.best.coef[7] >= 0.1


def test_adaptive_factors_and_one_step_estimates():
    X, y = make()
    pilot = mmcore.fit(X, y, lam=0, tol=1e-11).coef * X.std(axis=0)
    norms, options = (
        np.sqrt(np.bincount(GROUPS, pilot**2))[GROUPS],
        {"groups": GROUPS, "tol": 1e-10},
    )
    wanted = mmcore.fit(X, y, lam=0.03, penalty_factor=1 / norms, **options)
    assert_allclose(
        mmcore.fit(X, y, lam=0.03, penalty_factor=mmcore.adaptive(), **options).coef,
        wanted.coef,
        atol=1e-7,
    )
    wanted = mmcore.fit(X, y, lam=0.03, penalty_factor=1 / (1 + norms), **options)
    assert_allclose(
        mmcore.fit(X, y, lam=0.03, penalty="log", lla_steps=1, **options).coef,
        wanted.coef,
        atol=1e-7,
    )


def test_names_reach_summaries_plots_files_and_estimators(frame, tmp_path):
    X, y = frame
    options = {"groups": {"pair": ["a", 2]}, "bounds": {"b": (-0.5, None), "site=north": (0, 0)}}
    path = mmcore.fit_path(X, y, n_lams=10, **options)
    path.save(tmp_path / "path.json")
    summary = mmcore.load(tmp_path / "path.json")[-1].summary()
    assert summary == path[-1].summary()
    assert "3 of 3 groups selected" in summary
    assert ["b", "-0.5", "b", "lower"] in [line.split() for line in summary.splitlines()]
    ax = plot.path(path)
    assert {text.get_text() for text in ax.texts} == {"pair", "b", "site"}
    assert [text.get_text().strip() for text in ax.get_legend().texts] == ["at a bound"]
    model = clone(MMRegressorCV(n_lams=10, **options)).fit(X, y, groups=np.arange(150) % 7)
    assert_array_equal(model.tuning_.path.coefs, path.coefs)


def test_the_command_line(frame, tmp_path):
    X, y = frame
    X.assign(y=y).to_csv(file := tmp_path / "d.csv", index=False)
    start = "fit", file, "--target", "y", "--lam", 0.02, "--json"
    found = command(
        *start, "--group", "pair=a,c", "--group-ratio", 0.5, "--nonnegative", "--bound", "b=-0.5:"
    ).json
    bounds = [0, -0.5, 0, 0], None
    wanted = mmcore.fit(X, y, lam=0.02, groups=[0, 1, 0, 2], group_ratio=0.5, bounds=bounds)
    assert_allclose([*found["coef"].values()], wanted.coef, atol=1e-9)
    assert (found["groups"]["c"], found["at_bound"]["b"]) == ("pair", "lower")
    found = command(*start, "--group-dummies", "--standardize-groups").json
    assert found["objective"] == pytest.approx(
        mmcore.fit(X, y, lam=0.02, groups="columns", standardize="groups").objective
    )
    assert "'zzz'" in command(*start, "--group", "g=a,zzz").refusal
    assert "NAME=LOW:HIGH" in command(*start, "--bound", "a=1").refusal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"g": ["a", "b"], "h": [1]}}, "column 'b' is in both 'g' and 'h'"),
        ({"groups": {"g": ["a", "z"]}}, "column 'z', which X does not have"),
        ({"groups": {"g": [4]}}, "column 4, but X has 4"),
        ({"groups": [0, 1]}, "each of the 4 columns"),
        ({"groups": [0, None, 1, 1]}, "no label for column 'b'"),
        ({"groups": [0, 0, 0, 1, 1, 2]}, "dummies of column 'site' one label"),
        ({"bounds": {"c": (1, 0)}}, "column 'c' are 1.0 and 0.0"),
        ({"bounds": ([0, np.nan, 0, 0], None)}, "column 'b' .* NaN"),
        ({"bounds": ([0, 0], None)}, "lower bounds must have one entry"),
        ({"bounds": (1, 2), "penalty_factor": [1, np.inf, 1, 1]}, "column 'b' is left out"),
        ({"bounds": (0, 1), "standardize": "groups"}, "takes no bounds"),
        ({"group_ratio": 0.5, "standardize": "groups"}, "group_ratio=1"),
        ({"group_ratio": 2}, "group_ratio must be from 0 to 1"),
        (
            {"groups": "columns", "majorizer": "lqa"},
            "does not support groups; these would do: newton",
        ),
        ({"bounds": (0, None), "majorizer": "threshold"}, "does not support bounds"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        mmcore.fit(*frame, lam=0.1, **options)
