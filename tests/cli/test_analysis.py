"""The flags for inference, scoring and relaxing, and for the roles of columns."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmcore
from tests.support.commands import command
from tests.support.problems import make

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")
FIT = "fit", "data.csv", "--target", "y"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(loss="gaussian", **more):
    X, y = make(loss, p=3)
    X = pd.DataFrame(X, columns=[*"abc"])
    X.assign(y=y, **more).to_csv("data.csv", index=False)
    return X, y


def values(by_name):
    return np.array([*by_name.values()], float)


def test_errors_are_debiased_where_slopes_are_shrunk():
    X, y = write(subject=(subjects := [f"p{i // 2}" for i in range(80)]))
    fit, flags = mmcore.fit(X, y, lam=0.1), [*FIT, "--std-errors", "--cluster", "subject", "--lam"]
    debiased = mmcore.infer(fit, X, y, method="debiased", cluster=subjects)
    found = command(*flags, 0.1, "--json").json
    assert_allclose(values(found["debiased"]["intervals"]), debiased.intervals())
    sandwich = mmcore.infer(fit, X, y, cluster=subjects)
    assert_allclose(values(found["std_errors"]), sandwich.std_errors)
    assert debiased.summary().split("\n\n")[1] in command(*flags, 0.1).out
    assert "not one for the true slope" in command(*flags, 0.1, "--method", "fan_li").out
    assert "ebiased" not in command(*flags, 0).out
    assert "Debiased" in command(*flags, 0.1, "--relax", 0.5).out


def test_a_fit_that_cannot_be_debiased_keeps_its_sandwich():
    X, y = make(n=30)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv("data.csv", index=False)
    outcome = command(*FIT, "--loss", "quantile", "--lam", 0.1, "--std-errors")
    assert "cannot be debiased: the loss has a kink" in outcome.err
    assert "Sandwich errors" in outcome.out


def test_scoring_relaxing_free_columns_and_fold_groups():
    X, y = write("logistic", ward=(wards := np.arange(80) // 8))
    flags = ["--loss", "logistic", "--unpenalised", "C", "--json", "--relax"]
    found = command(*FIT, *flags, "0.5,1", "--scoring", "auc", "--cv-groups", "ward").json
    options = {"loss": "logistic", "penalty_factor": [1, 1, 0]}
    tuning = mmcore.tune(
        X, y, relax=[0.5, 1], scoring="auc", cv_groups=wards.astype(str), **options
    )
    assert_allclose(values(found["coef"]), tuning.best.coef)
    assert_allclose(
        [found[key] for key in ("relax", "lam_1se", "score", "deviance_explained")],
        [
            tuning.best.relax,
            tuning.best_1se.lam,
            tuning.scores.min(),
            tuning.best.deviance_explained,
        ],
    )
    path = command("path", *FIT[1:], *flags, 1, "--drop", "ward", "--n-lams", 3).json["path"]
    expected = mmcore.fit_path(X, y, relax=1, n_lams=3, **options).coefs
    assert_allclose([values(each["coef"]) for each in path], expected)


def test_an_exposure_a_base_level_and_an_id_reach_the_predictions():
    years, site, ids = 1 + np.arange(80) % 7, [*"pqrs"] * 20, [f"{i:03d}" for i in range(80)]
    X, y = write("poisson", years=years, site=site, code=ids)
    flags = ["--loss", "poisson", "--exposure", "years", "--lam", 0.05, "--json"]
    found = command(*FIT, *flags, "--base", "site=r", "--drop", "code", "--save", "m.json").json
    coded = X.assign(site=pd.Categorical(site, [*"rpqs"]))
    fit = mmcore.fit(coded, y, loss="poisson", offset=np.log(years), lam=0.05)
    assert found["coef"] == pytest.approx(dict(zip(fit.feature_names, fit.coef, strict=True)))
    text = command("predict", "m.json", "data.csv", "--id", "code").out
    predicted = pd.read_csv(io.StringIO(text), dtype={"code": str})
    assert predicted.code.tolist() == ids
    assert_allclose(predicted.prediction, fit.predict(coded, np.log(years)))
    X.assign(y=y, years=years).to_parquet("part0.parquet")
    expected = mmcore.fit(X, y, loss="poisson", offset=np.log(years), lam=0.05).coef
    found = command("fit", "part*.parquet", *FIT[2:], *flags).json
    assert_allclose(values(found["coef"]), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--exposure years", "must be above 0, but line 2 has 0"),
        ("--exposure years --offset a", "cannot go with --offset"),
        ("--base years=9", "which has '0', '1'"),
        ("--base years", "NAME=LEVEL"),
        ("--relax 0,1 --lam 1", "several values"),
        ("--relax half", "numbers from 0 to 1"),
        ("--scoring mae --lam 1", "are for cross-validation"),
        ("--unpenalised y", "among the features"),
        ("--unpenalised a --adaptive", "cannot go with"),
        ("--method boot", "must be one of debiased"),
    ],
)
def test_bad_flags_name_their_cause(flags, cause):
    write(years=np.arange(80) % 2)
    assert cause in command(*FIT, *flags.split()).refusal
