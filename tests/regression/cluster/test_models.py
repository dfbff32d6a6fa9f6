"""Every model on uneven and empty Dask blocks, against its fit in memory."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmcore
from mmcore.data import summary
from tests.support.blocks import (
    MODELS,
    N,
    agree,
    agree_as_mixtures,
    in_blocks,
    overdispersed,
    survival,
)
from tests.support.mixtures import two_lines
from tests.support.problems import extras, make

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")
FOLDS = [(np.arange(N) % 3 != k, np.arange(N) % 3 == k) for k in range(3)]


def test_the_sample_is_not_all_the_rows():
    assert summary.SAMPLE_ENTRIES < N * 6


@pytest.mark.parametrize("name", MODELS)
def test_paths_match(name):
    X, y, options = MODELS[name]()
    agree(*(mmcore.fit_path(Z, y, lams=[0.1, 0.03, 0.01], **options) for Z in (in_blocks(X), X)))


@pytest.mark.parametrize("name", ["multinomial", "cox with everything", "quantile"])
def test_grids_and_inference_match(name):
    X, y, options = MODELS[name]()
    assert_allclose(*(mmcore.lam_max(Z, y, **options) for Z in (in_blocks(X), X)), rtol=1e-8)
    fit = mmcore.fit(X, y, lam=0.02, **options)
    rows = {key: options.get(key) for key in ("sample_weight", "offset", "strata")}
    for cluster in None, np.array([f"s{k % 47}" for k in range(N)]):
        ours, theirs = (mmcore.infer(fit, Z, y, cluster=cluster, **rows) for Z in (in_blocks(X), X))
        assert_allclose(ours.covariance, theirs.covariance, rtol=1e-6, atol=1e-12)
        assert ours.n_clusters == theirs.n_clusters


@pytest.mark.parametrize(
    ("name", "criterion"),
    [
        ("cox with everything", "cv"),
        ("cox with everything", "bic"),
        ("cox", "gcv"),
        ("multinomial", "cv"),
        ("multigaussian", "aic"),
        ("quantile", "cv"),
        ("gamma", "bic"),
    ],
)
def test_tuning_matches(name, criterion):
    X, y, options = MODELS[name]()
    options |= {"criterion": criterion, "cv": FOLDS, "lams": [0.1, 0.02]}
    ours, theirs = (mmcore.tune(Z, y, **options) for Z in (in_blocks(X), X))
    assert_allclose(ours.scores, theirs.scores, rtol=1e-7)
    if criterion == "cv":
        assert_allclose(ours.std_errors, theirs.std_errors, rtol=1e-6)


@pytest.mark.parametrize("name", ["cox", "cox with everything", "breslow with late entry"])
def test_baseline_hazards_match(name):
    X, y, options = MODELS[name]()
    rows = {key: options[key][:9] for key in ("strata", "offset") if key in options}
    times = np.append(y[:20, -2], [0.0, 99.0])
    fits = (mmcore.fit(Z, y, lam=0.02, **options) for Z in (in_blocks(X), X))
    assert_allclose(*(fit.predict_survival(X[:9], times, **rows) for fit in fits), atol=1e-7)


def test_an_estimated_parameter_is_that_of_all_the_rows():
    X, y, options = overdispersed()
    rows = {key: options[key] for key in ("sample_weight", "offset")}
    options |= {"cv": FOLDS[:2], "lams": [0.02]}
    lazy = da.from_array(X, (250, -1))
    ours, theirs = (mmcore.tune(Z, y, **options) for Z in (lazy, X))
    agree(ours.best, theirs.best)
    assert_allclose(ours.scores, theirs.scores, rtol=1e-7)
    assert_allclose(ours.best.nuisance, theirs.best.nuisance, rtol=1e-6)
    errors = (mmcore.infer(theirs.best, Z, y, **rows).std_errors for Z in (lazy, X))
    assert_allclose(*errors, rtol=1e-6)


def test_times_that_differ_by_rounding_are_tied_across_blocks():
    X, y, _ = survival(steps=3)
    noisy = y * np.column_stack([1 + 2e-16 * (np.arange(N) // 100 - 2), np.ones(N)])
    assert len(np.unique(noisy[:, 0])) > len(np.unique(y[:, 0]))
    options = {"lam": 0.02, "loss": "cox", "tol": 1e-9}
    agree(mmcore.fit(in_blocks(X), noisy, **options), mmcore.fit(X, y, **options))


def test_cox_with_a_stratum_for_each_few_rows_and_one_of_no_weight():
    X, y, _ = survival()
    strata = np.arange(N) % 80
    options = {"lam": 0.02, "loss": "cox", "strata": strata, "sample_weight": 1.0 * (strata > 0)}
    ours, theirs = (mmcore.fit(Z, y, tol=1e-9, **options) for Z in (in_blocks(X), X))
    agree(ours, theirs)
    rows = {"X": X[1:80], "times": [0.5, 2.0], "strata": strata[1:80]}
    assert_allclose(ours.predict_survival(**rows), theirs.predict_survival(**rows), atol=1e-7)


def test_other_uses_of_a_cox_fit_match():
    X, y, options = MODELS["breslow with late entry"]()
    path = mmcore.fit_path(X, y, lams=[0.1, 0.02], **options)
    for use in (
        lambda Z: mmcore.false_discoveries(path, Z, y).expected,
        lambda Z: mmcore.infer(path[1], Z, y, method="debiased").std_errors,
        lambda Z: mmcore.fit(Z, y, lam=0.1, loss=options["loss"], majorizer="mist").coef,
    ):
        assert_allclose(use(in_blocks(X)), use(X), atol=1e-5)


def test_a_kinked_loss_with_more_rows_on_kinks_than_the_client_may_have():
    X, y = make("quantile", n=N, p=3)
    y = np.where(np.arange(N) % 5 < 3, 0.0, y)
    agree(*(mmcore.fit(Z, y, lam=0.05, loss="quantile") for Z in (in_blocks(X), X)))


def test_separated_classes_are_named():
    X, y, _ = MODELS["multinomial"]()
    y = np.where(X[:, 0] > 1, "far", y)
    for Z in in_blocks(X), X:
        with pytest.warns(mmcore.ConvergenceWarning, match="Separated classes: 'far'"):
            assert mmcore.fit(Z, y, lam=0.0, loss="multinomial").certificate.status == "unbounded"


def test_several_outputs_are_predicted_lazily():
    X, y, options = MODELS["multinomial"]()
    path = mmcore.fit_path(X, y, lams=[0.1, 0.02], **options)
    for model, kind in (path, "response"), (path[1], "response"), (path[1], "class"):
        lazy = model.predict(in_blocks(X), kind=kind)
        assert isinstance(lazy, da.Array)
        (assert_allclose if kind == "response" else np.testing.assert_equal)(
            lazy.compute(), model.predict(X, kind=kind)
        )


def text_frame(n_towns):
    """Most parts lack most towns, and the base level is only in the last."""
    X, y = make("logistic", n=N, p=3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y)
    frame["town"] = [f"t{n_towns - row * n_towns // N:02}" for row in range(N)]
    sizes = np.random.default_rng(0).choice(["small", "large"], N)
    frame["size"] = pd.Categorical(sizes, ["small", "unused", "large"])
    return frame


@pytest.mark.parametrize(("n_towns", "is_sparse"), [(3, False), (20, True)])
def test_text_columns(rounds, n_towns, is_sparse):
    frame = text_frame(n_towns)
    lazy, options = dd.from_pandas(frame, npartitions=4), {"loss": "logistic", "tol": 1e-9}
    ours, theirs = (
        mmcore.fit(each.drop(columns="y"), each.y, lam=0.01, groups="columns", **options)
        for each in (lazy, frame)
    )
    agree(ours, theirs)
    assert ours.feature_names == theirs.feature_names
    assert ours.feature_names[3 :: n_towns - 1][:2] == ("town=t02", "size=large")
    assert ("sparse" in rounds()[1][1][0].features) == is_sparse
    assert_allclose(ours.predict(lazy).compute(), theirs.predict(frame), atol=1e-7)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["x"] * 105 + [None] + ["z"] * 294, "in block 1: X's column 'w' has no value in row 5"),
        (["1"] * 305 + ["two"] + ["3"] * 94, "holds numbers, but block 3, row 5 has 'two'"),
        ([f"id{row // 2}" for row in range(N)], "looks like an identifier, with 200 different"),
    ],
)
def test_bad_text_is_refused(cells, message):
    lazy = dd.from_pandas(text_frame(3).assign(w=cells), npartitions=4)
    with pytest.raises(ValueError, match=message):
        mmcore.fit(lazy.drop(columns="y"), lazy.y, lam=0.1)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("cox", ("y", (156, 0), -1.0), "y's times must not be negative, but row 5"),
        ("cox", ("y", (156, 1), 0.5), "y's last column, the event, must be 0 or 1, but row 5"),
        ("cox", ("X", (156, 2), np.inf), "X must be finite, but row 5, column 2"),
        ("cox with everything", ("strata", 156, np.nan), "strata must have no missing .* row 5"),
        ("multigaussian", ("y", (156, 1), np.nan), "y must be finite, with no NaN, but row 5"),
        ("quantile", ("offset", 156, np.nan), "offset must be finite, with no NaN, but row 5"),
    ],
)
def test_bad_values_are_reported_with_block_and_row(name, spoil, message):
    X, y, options = MODELS[name]()
    given, (key, place, value) = {"X": X, "y": y} | options, spoil
    given[key][place] = value
    with pytest.raises(ValueError, match=f"in block 3: {message}"):
        mmcore.fit(**given | {"X": in_blocks(X)}, lam=0.1)


def test_a_class_or_event_with_no_weight_is_refused():
    X, y, options = MODELS["multinomial"]()
    with pytest.raises(ValueError, match="no row of the class 'b'"):
        mmcore.fit(in_blocks(X), y, lam=0.1, sample_weight=1.0 * (y != "b"), **options)
    X, y, options = MODELS["cox"]()
    with pytest.raises(ValueError, match="no events"):
        mmcore.fit(in_blocks(X), y, lam=0.1, sample_weight=1 - y[:, 1], **options)


def test_a_path_with_many_minima_keeps_to_those_of_memory(monkeypatch):
    monkeypatch.setattr(summary, "SAMPLE_ENTRIES", 1500 * 14)
    X, y = make("logistic", n=6000)
    options = {"loss": "logistic", "penalty": "mcp", "n_lams": 40, "lam_min_ratio": 0.1}
    lazy = da.from_array(X, (2000, -1))
    agree(*(mmcore.fit_path(Z, y, tol=1e-8, **options) for Z in (lazy, X)))


def test_a_sample_that_misleads_costs_only_passes():
    X, y = make("poisson", n=N)
    X[:, 5] = np.isin(np.arange(N), [3, 77, 300])  # The sample has none of these rows.
    options = extras(N, 6) | {"loss": "poisson", "lams": [0.05, 0.001], "tol": 1e-9}
    options["sample_weight"][[3, 77]] = 200.0
    agree(*(mmcore.fit_path(Z, y, **options) for Z in (in_blocks(X), X)))


@pytest.mark.parametrize(
    ("loss", "options"),
    [("gaussian", {"bounds": (0, None)}), ("logistic", {"groups": np.arange(20) // 2})],
)
def test_screening_matches(loss, options):
    X, y = make(loss, n=N, p=20)
    options = options | {"loss": loss, "size": 4, "criterion": "bic", "n_lams": 3, "tol": 1e-8}
    ours, theirs = (mmcore.screen(Z, y, **options) for Z in (da.from_array(X, (250, -1)), X))
    assert ours.selected.tolist() == theirs.selected.tolist()
    agree(ours.best, theirs.best)


@pytest.mark.parametrize(
    ("loss", "variance"), [("gaussian", "separate"), ("poisson", "common"), ("gamma", "common")]
)
def test_mixtures_match(loss, variance):
    X, y = two_lines(N, loss="gaussian" if loss == "gamma" else loss)
    options = {"loss": loss, "variance": variance, "n_components": 2, "lam": 0.02, "tol": 1e-8}
    y = np.exp(y / 4) if loss == "gamma" else y
    agree_as_mixtures(*(mmcore.fit_mixture(Z, y, n_starts=4, **options) for Z in (in_blocks(X), X)))


@pytest.mark.parametrize("criterion", ["icl", "cv"])
def test_a_search_for_a_mixture_matches(criterion):
    X, y = two_lines(N)
    options = {"n_components": [1, 2], "lams": [0.1, 0.02], "cv": FOLDS[:2], "tol": 1e-8}
    ours, theirs = (
        mmcore.tune_mixture(Z, y, criterion=criterion, n_starts=2, **options).best
        for Z in (da.from_array(X, (N // 2, -1)), X)
    )
    agree_as_mixtures(ours, theirs)
