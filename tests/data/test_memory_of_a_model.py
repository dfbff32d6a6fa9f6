"""What a model was fitted with, it remembers."""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from scipy import sparse
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate

import mmcore
from mmcore.estimators import MMClassifier, MMRegressor, MMSurvival
from tests.support.commands import command

RNG, N = np.random.default_rng(0), 200
X = RNG.standard_normal((N, 3))
OFFSET = np.log(RNG.uniform(20, 200, N))
COUNTS = RNG.poisson(np.exp(OFFSET - 3 + 0.5 * X[:, 0]))
SITE = RNG.choice(["north", "south"], N)
TIMES = np.column_stack([RNG.exponential(np.exp(-X[:, 0] + 4 * (SITE == "north"))), np.ones(N)])


def users_of_an_offset():
    fit = mmcore.fit(X, COUNTS, lam=0.01, loss="poisson", offset=OFFSET)
    cox = mmcore.fit(X, TIMES, lam=0.01, loss="cox", offset=OFFSET)
    mixture = mmcore.fit_mixture(X, COUNTS, n_components=1, lam=0.01, offset=OFFSET)
    regressor = MMRegressor(loss="poisson").fit(X, COUNTS, offset=OFFSET)
    classifier = MMClassifier().fit(X, COUNTS > 4, offset=OFFSET)
    survival = MMSurvival().fit(X, TIMES, offset=OFFSET)
    return [
        lambda **o: fit.predict(X, **o),
        lambda **o: fit.predict(da.from_array(X, (70, -1)), **o).compute(),
        lambda **o: cox.predict(X, kind="risk", **o),
        lambda **o: cox.predict_survival(X, [0.1], **o),
        lambda **o: mixture.predict(X, **o),
        lambda **o: mixture.responsibilities(X, COUNTS, **o),
        lambda **o: regressor.score(X, COUNTS, **o),
        lambda **o: classifier.predict_proba(X, **o),
        lambda **o: classifier.score(X, COUNTS > 4, **o),
        lambda **o: survival.score(X, TIMES, **o),
    ]


def test_a_forgotten_offset_warns_once_and_0_says_that_it_is_meant():
    for use in users_of_an_offset():
        with pytest.warns(UserWarning, match="offset=0") as said:
            forgotten = use()
        assert [each.filename for each in said] == [__file__]
        np.testing.assert_array_equal(forgotten, use(offset=0))
        np.testing.assert_array_equal(forgotten, use(offset=np.zeros(N)))


def test_routing_carries_the_offset_to_fit_and_score():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(MMRegressor(loss="poisson"), {"lam": [0.01, 10.0]}, cv=KFold(2))
        search.fit(X, COUNTS, offset=OFFSET)
    late, early = slice(N // 2, None), slice(N // 2)
    fit = mmcore.fit(X[late], COUNTS[late], lam=0.01, loss="poisson", offset=OFFSET[late])
    wanted = r2_score(COUNTS[early], fit.predict(X[early], OFFSET[early]))
    assert search.best_params_ == {"lam": 0.01}
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(wanted)


def test_a_stratified_score_compares_rows_within_strata():
    model = MMSurvival().fit(X, TIMES, strata=SITE)
    risk, t = model.predict(X), TIMES[:, 0]
    pairs = (t[:, None] < t) & (SITE[:, None] == SITE)
    assert model.score(X, TIMES, strata=SITE) == pytest.approx((risk[:, None] > risk)[pairs].mean())
    with pytest.warns(UserWarning, match="across strata"):
        model.score(X, TIMES)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_validate(MMSurvival(), X, TIMES, cv=2, params={"strata": SITE})["test_score"]
    assert scores.min() > 0.68


def test_the_command_remembers_the_column_of_strata(tmp_path):
    frame = pd.DataFrame({"x": X[:, 0], "t": TIMES[:, 0], "d": 1, "site": SITE})
    frame.to_csv(file := tmp_path / "a.csv", index=False)
    flags = "--target", "t,d", "--loss", "cox", "--strata", "site", "--lam", 0
    command("fit", file, *flags, "--save", model := tmp_path / "m.json")
    lines = command("predict", model, file, "--times", 1).out.splitlines()[1:]
    fit = mmcore.fit(X[:, :1], TIMES, lam=0, loss="cox", strata=SITE)
    wanted = fit.predict_survival(X[:, :1], [1], strata=SITE)[:, 0]
    np.testing.assert_allclose(np.array(lines, float), wanted, rtol=1e-6)
    fit.save(model)
    assert "--strata" in command("predict", model, file, "--times", 1).refusal


def test_slopes_have_names_and_selectors_never_misread_them():
    frame = pd.DataFrame({"site": RNG.choice([*"abc"], N), "u": X[:, 0], "v": X[:, 1]})
    y = 3 * (frame["site"] == "c") + 0.5 * frame["v"]
    model = MMRegressor(lam=0.1).fit(frame, y)
    assert model.get_feature_names_out()[model.coef_ != 0].tolist() == ["site=c", "v"]
    with pytest.raises(ValueError, match="importance_getter"):
        SelectFromModel(model).fit(frame, y).get_support()
    cure = {"importance_getter": "feature_importances_", "threshold": 1e-300}
    kept = SelectFromModel(model, **cure).fit(frame, y).get_feature_names_out()
    assert kept.tolist() == ["site", "v"]
    assert RFE(model, n_features_to_select=1).fit(X, X[:, 2]).support_.tolist() == [0, 0, 1]


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_predicting_needs_only_the_columns_with_a_slope(table):
    columns = {"site": SITE, "u": X[:, 0], "v": X[:, 1]}
    fit = mmcore.fit(table(columns), X[:, 1], lam=0.5)
    wanted = fit.intercept + fit.coef[2] * X[:, 1]
    spoilt = columns | {"u": np.full(N, np.nan), "site": ["west"] * N}
    array = np.column_stack([np.full((N, 2), np.nan), X[:, 1]])
    for new in table({"v": X[:, 1]}), table(spoilt), array, sparse.csr_array(array):
        np.testing.assert_allclose(fit.predict(new), wanted)
    with pytest.raises(ValueError, match="lacks the column 'v'"):
        fit.predict(table({"u": X[:, 0]}))
    with pytest.raises(ValueError, match="row 0, column 2 is NaN"):
        fit.predict(np.full((1, 3), np.nan))
    null = mmcore.fit(table(columns), X[:, 1], lam=10)
    assert null.predict(table({"other": [1, 2]})).tolist() == [null.intercept] * 2


@pytest.mark.parametrize(("loss", "sign"), [("cox", 1), ("gehan", -1)])
def test_risks_are_free_of_the_origin(loss, sign, tmp_path):
    weights, years = RNG.uniform(0, 2, N), X + np.array([2020, 0, 0])
    mmcore.fit(years, TIMES, lam=0.01, loss=loss, sample_weight=weights).save(tmp_path / "m.json")
    fit = mmcore.load(tmp_path / "m.json")
    centred = years - np.average(years, axis=0, weights=weights)
    np.testing.assert_allclose(fit.predict(years, kind="risk"), np.exp(sign * centred @ fit.coef))
    assert mmcore.concordance(TIMES, fit.predict(years, kind="risk")) > 0.6
    with pytest.warns(UserWarning, match="kind='risk'"):
        fit.predict(years)


def test_screening_keeps_the_means():
    best = mmcore.screen(X + 5, TIMES, loss="cox", size=2, criterion="bic", n_lams=10).best
    np.testing.assert_allclose(
        best.predict(X + 5, kind="risk"), np.exp((X - X.mean(0)) @ best.coef)
    )


def test_risks_are_refused_where_they_cannot_be_had():
    with pytest.raises(ValueError, match="survival loss"):
        mmcore.fit(X, COUNTS, lam=0.1).predict(X, kind="risk")
    folder = Path(__file__).parents[1] / "regression" / "format_1"
    old = mmcore.load(folder / "fit.json")
    with pytest.raises(ValueError, match="format 1"):
        old.predict(np.zeros((1, len(old.coef))), offset=0, kind="risk")
