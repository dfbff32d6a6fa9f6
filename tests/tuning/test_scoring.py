import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics

import mmcore
from mmcore.plot import new_figure
from tests.support.problems import extras, make

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")
TRAIN, TEST = np.arange(50), np.arange(50, 80)
FOLDS = [(TRAIN, TEST), (TEST, TRAIN)]


def worst_miss(y, prediction, weights):
    return np.max(weights * abs(y - prediction))


@pytest.mark.parametrize(
    ("loss", "scoring", "expected"),
    [
        ("logistic", "auc", lambda y, m, w: 1 - metrics.roc_auc_score(y, m, sample_weight=w)),
        ("logistic", "error", lambda y, m, w: metrics.zero_one_loss(y, m > 0.5, sample_weight=w)),
        ("logistic", "mse", lambda y, m, w: metrics.brier_score_loss(y, m, sample_weight=w)),
        ("poisson", "mae", lambda y, m, w: metrics.mean_absolute_error(y, m, sample_weight=w)),
        ("cox", "concordance", lambda y, m, w: 1 - mmcore.concordance(y, m, sample_weight=w)),
        ("gehan", "concordance", lambda y, m, w: 1 - mmcore.concordance(y, -m, sample_weight=w)),
        ("gamma", worst_miss, worst_miss),
    ],
)
def test_a_folds_scores_are_those_of_its_predictions(loss, scoring, expected):
    (X, y), (w, o, _) = make(loss), extras(80, 6).values()
    X, o, options = X.round(), o.round(), {"loss": loss, "lams": [5, 0.1, 0.01]}  # with ties
    tuning = mmcore.tune(X, y, scoring=scoring, cv=FOLDS, sample_weight=w, offset=o, **options)
    path = mmcore.fit_path(X[TRAIN], y[TRAIN], sample_weight=w[TRAIN], offset=o[TRAIN], **options)
    scores = [expected(y[TEST], fit.predict(X[TEST], o[TEST]), w[TEST]) for fit in path]
    assert_allclose(tuning.fold_scores[0], scores)
    assert_array_equal(pickle.loads(pickle.dumps(tuning)).scores, tuning.scores)


def test_the_summary_and_the_plot_show_the_familiar_number():
    tuning = mmcore.tune(*make("logistic"), loss="logistic", scoring="auc", n_lams=8)
    assert f"AUC {1 - tuning.scores.min():.6g}" in tuning.summary()
    ax = mmcore.plot.tuning(tuning, ax=new_figure().axes[0])
    assert_allclose(ax.lines[0].get_ydata().astype(float), 1 - tuning.scores)
    assert ax.get_ylabel() == "held-out AUC"


def test_dask_takes_the_scores_that_are_means():
    X, y = make("logistic")
    blocks, options = da.from_array(X, (45, -1)), {"loss": "logistic", "cv": FOLDS, "n_lams": 2}
    found = [mmcore.tune(each, y, scoring="error", **options).scores for each in (X, blocks)]
    assert_allclose(*found)
    with pytest.raises(TypeError, match="needs the rows in memory"):
        mmcore.tune(blocks, y, scoring="auc", **options)


@pytest.mark.parametrize(
    ("loss", "options", "cause"),
    [
        ("gaussian", {"scoring": "auc"}, "does not suit the loss 'gaussian'; use one of loss, mse"),
        ("logistic", {"scoring": "concordance"}, "does not suit"),
        ("cox", {"scoring": "mse"}, "use one of loss, concordance"),
        ("gaussian", {"scoring": "r2"}, "scoring must be one of"),
        ("gaussian", {"scoring": "mae", "criterion": "bic"}, "needs the criterion 'cv'"),
        ("logistic", {"scoring": "auc", "cv": 80}, "fold 0: they hold only one class"),
        ("cox", {"scoring": "concordance", "cv": 80}, "fold 0: none of them outlasts"),
        ("gaussian", {"scoring": lambda y, m, w: np.nan}, "no finite number"),
        ("gaussian", {"scoring": lambda y, m, w: y - m}, "must return one number"),
    ],
)
def test_a_score_that_cannot_be_had_is_named(loss, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mmcore.tune(*make(loss), loss=loss, n_lams=2, **options)


def test_one_search_gives_both_choices_and_predicts():
    X, y = make()
    least, sparser = (mmcore.tune(X, y, criterion=each) for each in ("cv", "cv_1se"))
    assert least.best.lam == sparser.best_min.lam < least.best_1se.lam == sparser.best.lam
    assert f"cv_1se would choose lam {sparser.best.lam:.4g}" in least.summary()
    assert_allclose(least.predict(X), least.best.intercept + X @ least.best.coef)
    expected = least.path.intercepts + X @ least.path.coefs.T
    assert_allclose(least.path.predict(X), expected)
    assert_allclose(least.path.predict(da.from_array(X, (50, -1))).compute(), expected)


@pytest.mark.parametrize(
    ("loss", "share"),
    [
        ("gaussian", metrics.r2_score),
        ("logistic", metrics.d2_log_loss_score),
        ("poisson", lambda y, m, **w: metrics.d2_tweedie_score(y, m, power=1, **w)),
        ("gamma", lambda y, m, **w: metrics.d2_tweedie_score(y, m, power=2, **w)),
        ("quantile", metrics.d2_absolute_error_score),
    ],
)
@pytest.mark.parametrize("p", [6, 100])
def test_deviance_explained_is_scikit_learns(loss, share, p):
    (X, y), w = make(loss, p=p), np.arange(80) % 3
    path = mmcore.fit_path(X, y, loss=loss, sample_weight=w, n_lams=4, lam_min_ratio=0.1)
    expected = [share(y.repeat(w), fit.predict(X).repeat(w)) for fit in path]
    assert_allclose(path.deviance_explained, expected, atol=1e-9)
    assert f"{expected[2]:.1%} of deviance explained" in path[2].summary()
    assert f"{expected[2]:.1%}" in path.summary()
