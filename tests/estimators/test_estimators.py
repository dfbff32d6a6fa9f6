import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mmcore
from mmcore import estimators
from mmcore.estimators import MMClassifier, MMRegressor, MMRegressorCV, MMSurvival
from tests.support.plugins import Cauchy
from tests.support.problems import make


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learns_checks(name):
    estimator = getattr(estimators, name)(**{"n_lams": 5} if name.endswith("CV") else {})
    if "Survival" in name:  # Under Efron's rule, a weight of 2 is not a repeated row.
        estimator.set_params(loss__ties="breslow")
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 30
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_the_elastic_net_is_scikit_learns():
    X, y = make()
    ours = MMRegressor(lam=0.1, l1_ratio=0.4, standardize=False, tol=1e-10).fit(X, y)
    theirs = ElasticNet(0.1, l1_ratio=0.4, tol=1e-12).fit(X, y)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-8)


@pytest.mark.parametrize(("kind", "loss"), [(MMClassifier, "logistic"), (MMSurvival, "cox")])
def test_nested_parameters_in_a_pipeline(kind, loss):
    X, y = make(loss, n=120)
    pipeline, name = make_pipeline(StandardScaler(), kind(penalty="scad")), kind.__name__.lower()
    grid = {f"{name}__penalty__a": [2.5, 9.0], f"{name}__lam": [0.05, 10.0]}
    best = GridSearchCV(pipeline, grid, cv=3).fit(X, y).best_estimator_[-1]
    wanted = mmcore.fit(X, y, lam=0.05, loss=loss, penalty=best.penalty)
    assert best.penalty.a in (2.5, 9.0)
    assert_allclose(best.coef_, wanted.coef * X.std(axis=0), atol=1e-5)


def test_clone_and_pickle_with_a_plugin_loss():
    X, y = make()
    model = MMRegressorCV(loss=Cauchy(2.0), n_lams=20).fit(X, y)
    assert model.lam_ == mmcore.tune(X, y, loss=Cauchy(2.0), n_lams=20).best.lam
    for other in (clone(model).fit(X, y), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(other.predict(X), model.predict(X))


def test_permuted_columns_are_refused():
    X, y = make()
    frame = pd.DataFrame(X, columns=list("abcdef"))
    with pytest.raises(ValueError, match="same order"):
        MMRegressor().fit(frame, y).predict(frame[list("fedcba")])


@pytest.mark.parametrize("loss", ["cox", "gehan"])
def test_a_survival_prediction_is_a_risk(loss):
    X, y = make(loss)
    assert MMSurvival(loss=loss).fit(X, y).score(X, y) > 0.65
