"""The same rows give the same fit and predictions through every door."""

import tempfile
from decimal import Decimal
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import mmcore
from mmcore.data import match_labels
from mmcore.estimators import MMClassifier, MMRegressor, MMSurvival
from tests.support.commands import command

LEVELS = [("1.1", "1.10", "2"), ("007", "07", "7"), ("AS", "EU", "NA"), ("a", "b c", "é")]
WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False, quoting=2),
    "b.csv.gz": lambda frame, path: frame.to_csv(
        path, index=False, quoting=1, sep=";", decimal=","
    ),
    "c.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "d.parquet": lambda frame, path: frame.rename_axis("id").to_parquet(path, index=True),
}


def draw(seed, loss, levels):
    rng, n = np.random.default_rng(seed), 45
    X = pd.DataFrame({"u": rng.normal(50, 9, n), "v": rng.normal(size=n).round(3)})
    X["site"] = rng.permutation(np.resize(levels, n))
    dummies = np.column_stack([X["u"], X["v"], X["site"] == levels[1], X["site"] == levels[2]])
    rows = pd.DataFrame({"w": rng.uniform(0.5, 2, n), "o": rng.normal(0, 0.2, n)})
    y = mmcore.get_loss(loss).sample(rng, dummies[:, 1] + dummies[:, 2] - 0.3)
    return X, dummies, y, rows


@settings(max_examples=8)
@given(st.integers(0, 2**16), st.sampled_from(LEVELS))
@pytest.mark.parametrize("loss", ["gaussian", "logistic", "cox"])
def test_every_front_end_agrees(loss, seed, levels):
    X, dummies, y, rows = draw(seed, loss, levels)
    w, o, options = rows["w"].to_numpy(), rows["o"].to_numpy(), {"lam": 0.02, "loss": loss}
    wanted = mmcore.fit(dummies, y, sample_weight=w, offset=o, **options)
    eta = dummies @ wanted.coef + wanted.intercept + o

    def agrees(coef, linear):
        np.testing.assert_allclose(coef, wanted.coef, atol=1e-5)
        np.testing.assert_allclose(np.asarray(linear, float), eta, atol=1e-4)

    frame = X.astype({"site": "category"})
    polar = pl.from_pandas(X).cast({"site": pl.Categorical})
    tables = [sparse.coo_array(dummies), frame, polar, polar.lazy(), pa.Table.from_pandas(frame)]
    tables.append(tables[-1].to_pandas(types_mapper=pd.ArrowDtype))
    if loss != "cox":
        tables += [da.from_array(dummies, (20, -1)), dd.from_pandas(pd.DataFrame(dummies), 2)]
    for table in tables:
        fit = mmcore.fit(table, y, sample_weight=w, offset=o, **options)
        agrees(fit.coef, fit.predict(table, o, "linear"))
    estimator = {"gaussian": MMRegressor, "logistic": MMClassifier, "cox": MMSurvival}[loss]
    for table in frame, polar.lazy():
        model = estimator(**options).fit(table, y, sample_weight=w, offset=o)
        agrees(model.coef_, getattr(model, "decision_function", model.predict)(table, o))
    target = {"y": y} if y.ndim == 1 else {"t": y[:, 0], "y": y[:, 1]}
    flags = "--target", ",".join(target), "--loss", loss, "--lam", 0.02, "--categorical", "site"
    with tempfile.TemporaryDirectory() as folder:
        for name, write in WRITERS.items():
            write(X.assign(**rows, **target), file := Path(folder, name))
            saved = "--save", Path(folder, "m.json"), "--json"
            coef = command("fit", file, *flags, "--weights", "w", "--offset", "o", *saved).json[
                "coef"
            ]
            assert list(coef) == ["u", "v", f"site={levels[1]}", f"site={levels[2]}"]
            lines = command("predict", saved[1], file, "--kind", "linear").out.splitlines()
            agrees(list(coef.values()), lines[1:])
            loaded = mmcore.load(saved[1])
            agrees(loaded.coef, loaded.predict(X, o, "linear"))
        if loss != "cox":
            dump_svmlight_file(dummies, y, str(file := Path(folder, "e.svm")))
            coef = command("fit", file, "--loss", loss, "--lam", 0.02, "--json").json["coef"]
            plain = mmcore.fit(dummies, y, **options).coef
            np.testing.assert_allclose(list(coef.values()), plain, atol=1e-5)


@pytest.mark.parametrize(
    ("labels", "levels", "places"),
    [
        (["1.10", 1.1, "1.100"], ["1.1", "1.10"], [1, 0, -1]),
        ([2.0, "2.0", "02", 3], ["1", "2"], [1, 1, 1, -1]),
        (["1", "TRUE", 0], [False, True], [1, 1, 0]),
        (["9007199254740993"], [2**53, 2**53 + 1], [1]),
        (["nan", "1_0", "x"], ["NaN", "10"], [-1, -1, -1]),
    ],
)
def test_a_level_is_matched_by_its_text_and_then_by_its_value(labels, levels, places):
    assert match_labels(labels, levels).tolist() == places


def test_strata_and_levels_are_matched_by_value_in_python_too():
    X, _, y, _ = draw(0, "cox", (1, 2, 3))
    fit = mmcore.fit(X.astype({"site": "category"}), y, lam=0, loss="cox", strata=X["v"] > 0)
    wanted = fit.predict_survival(X, [0.5], strata=X["v"] > 0)
    strata = np.where(X["v"] > 0, "1", "0")
    assert (fit.predict_survival(X.astype(float), [0.5], strata=strata) == wanted).all()


def test_decimals_are_numbers():
    _, dummies, y, _ = draw(1, "logistic", "abc")
    decimals = [Decimal(str(each)) for each in dummies[:, 1]]
    wanted = mmcore.fit(dummies[:, 1:2], y, lam=0.01, loss="logistic")
    arrow = pa.table({"v": decimals})
    for X in pd.DataFrame({"v": decimals}), arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype):
        fit = mmcore.fit(X, [*map(Decimal, y)], lam=0.01, loss="logistic")
        np.testing.assert_allclose(fit.predict(X), wanted.predict(dummies[:, 1:2]))


@pytest.mark.parametrize("dtype", [bool, np.int8])
def test_duplicates_in_a_sparse_matrix_count_as_in_its_array(dtype):
    rng = np.random.default_rng(0)
    places = rng.integers(0, 20, 60), rng.integers(0, 3, 60)
    X, y = sparse.coo_array((np.full(60, 100).astype(dtype), places), (30, 3)), rng.normal(size=30)
    np.testing.assert_allclose(mmcore.fit(X, y, lam=0).coef, mmcore.fit(X.toarray(), y, lam=0).coef)


def test_a_declared_order_that_is_the_other_way_round_warns():
    _, X, y, _ = draw(2, "logistic", "abc")
    labels, order = np.where(y, "high", "low"), ["low", "high"]
    wanted = mmcore.fit(X, 1 - y, lam=0.01, loss="logistic").coef
    ordered = pd.Series(pd.Categorical(labels, order, ordered=True))
    for target in ordered, pl.Series(labels, dtype=pl.Enum(order)):
        with pytest.warns(UserWarning, match="'low' counts as 1"):
            assert (mmcore.fit(X, target, lam=0.01, loss="logistic").coef == wanted).all()
    with pytest.warns(UserWarning, match="'low' counts as 1"):
        MMClassifier().fit(X, ordered)
    mmcore.fit(X, ordered.cat.reorder_categories(order[::-1]), lam=0.01, loss="logistic")


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"penalty": "ridge"}, "l1_ratio=0"),
        ({"penalty": "Elastic-Net"}, "between 0 and 1"),
        ({"loss": "binomial"}, "Use 'logistic'"),
        ({"cv": np.arange(45) % 3}, "cv_groups"),
        ({"cv": pd.Series(np.arange(45) % 3)}, "cv_groups"),
    ],
)
def test_the_names_of_other_packages_point_to_ours(options, cure):
    _, X, y, _ = draw(0, "gaussian", "abc")
    with pytest.raises((TypeError, ValueError), match=cure):
        mmcore.tune(X, y, **options)


def test_cv_none_is_the_default():
    _, X, y, _ = draw(0, "gaussian", "abc")
    scores = [mmcore.tune(X, y, lams=[0.1], **cv).fold_scores for cv in ({}, {"cv": None})]
    np.testing.assert_array_equal(*scores)


def test_running_out_of_memory_is_one_clear_line(monkeypatch):
    with pytest.raises(MemoryError, match=r"^ran out of memory, asking for [\d.]+ .iB more; use"):
        mmcore.fit_path([[0.0], [1.0]], [0.0, 1.0], n_lams=2**47)

    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr("mmcore.cli.inputs.read_table", fail)
    assert "ran out of memory" in command("fit", "a.csv", "--target", "y").refusal
