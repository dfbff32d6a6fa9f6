import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import mmcore
from tests.support.mixtures import dense_and_sparse, two_lines
from tests.support.problems import make

QUICK = {"n_starts": 2, "n_lams": 6}


@pytest.mark.parametrize("criterion", ["bic", "icl", "aic"])
def test_the_default_search_never_loses_to_the_unpenalised_fit(criterion):
    X, y, first = dense_and_sparse()
    best = mmcore.tune_mixture(X, y, n_components=[1, 2], criterion=criterion, **QUICK).best
    plain = mmcore.fit_mixture(X, y, n_components=2, lam=0.0, n_starts=2)
    assert getattr(best, criterion) <= getattr(plain, criterion)
    assert_allclose(best.proportions, [first.mean(), 1 - first.mean()], atol=0.01)
    assert best.sigma == pytest.approx(0.1, rel=0.15)


def test_the_grid_is_extended_where_the_rows_cannot_carry_a_lam_of_0():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 150))
    y = X[:, :10].sum(axis=1) + 0.001 * rng.standard_normal(100)
    search = mmcore.tune_mixture(X, y, n_components=1, n_lams=6, penalty_factor=np.ones(150))
    lams = [row.lam for row in search.table]
    assert 0 < min(lams) < search.best.lam
    assert np.flatnonzero(np.abs(search.best.coefs[0]) > 0.5).tolist() == list(range(10))


@pytest.mark.parametrize(
    ("lams", "end"), [([0.3, 0.1, 0.05], "smallest"), ([0.02, 0.002], "largest")]
)
def test_a_choice_at_the_edge_of_a_given_grid_is_warned_of(lams, end):
    X, y = dense_and_sparse()[:2] if end == "smallest" else two_lines(p=20)
    with pytest.warns(UserWarning, match=f"edge of the grid, its {end} lam"):
        search = mmcore.tune_mixture(
            X,
            y,
            n_components=2,
            lams=lams,
            n_starts=2,
            penalty="mcp" if end == "largest" else "lasso",
        )
    assert [row.lam for row in search.table] == lams


def test_the_guard_says_what_it_passed_over_and_can_be_turned_off():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 20))
    y, options = X.sum(axis=1) + 0.1 * rng.standard_normal(30), {"lams": [1.0, 0.0]}
    guarded = mmcore.tune_mixture(X, y, n_components=1, **options)
    residuals = np.linalg.lstsq(np.column_stack([np.ones(30), X]), y)[1][0]
    bic = 30 * (np.log(2 * np.pi * residuals / 30) + 1) + 22 * np.log(30)
    for search in guarded, pickle.loads(pickle.dumps(guarded)):
        (*_, kept), row = search.table[0], search.table[1]
        assert (search.best, search.table[0].passed_over, row.score) == (kept, None, np.inf)
        assert "22 parameters for 30 rows" in row.passed_over
        assert row.unguarded_score == pytest.approx(bic)
        assert all(
            text in search.summary() for text in (f"{bic:.6g}", row.passed_over, "guard=False")
        )
    free = mmcore.tune_mixture(X, y, n_components=1, guard=False, **options)
    assert free.best.bic == pytest.approx(bic)
    assert "guard" not in free.summary()


def test_a_crowded_fit_wins_only_if_it_can_pay_the_surcharge():
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((40, 15)), rng.standard_normal(40)
    for slope, reason in (0.45, "15 slopes for the 40 rows"), (3.0, None):
        search = mmcore.tune_mixture(X, slope * X.sum(axis=1) + noise, n_components=1, lams=[2, 0])
        empty, full = search.table
        assert full.mixture.bic < empty.mixture.bic
        assert (full.mixture.bic + np.log(40) * 15 * 15 / 25 > empty.mixture.bic) == bool(reason)
        assert reason in full.passed_over if reason else search.best is full.mixture


def test_cross_validation_by_hand():
    X, y = two_lines()
    rng = np.random.default_rng(1)
    w, offset = rng.integers(0, 3, 200), rng.normal(0, 0.1, 200)
    folds = [(np.arange(200) % 2 != side, np.arange(200) % 2 == side) for side in (0, 1)]
    options = {"criterion": "cv", "cv": folds, "sample_weight": w, "offset": offset, "n_starts": 4}
    search = mmcore.tune_mixture(X, y, n_components=[1, 2], lams=[0.2, 0.05, 0.0], **options)
    for k, lam, score, _ in search.table:
        wanted = 0.0
        for train, test in folds:
            rows = {"sample_weight": w[train], "offset": offset[train], "n_starts": 4}
            fit = mmcore.fit_mixture(X[train], y[train], n_components=k, lam=lam, **rows)
            means = fit.intercepts + X[test] @ fit.coefs.T + offset[test, None]
            densities = stats.norm.pdf(y[test, None], means, fit.sigma) @ fit.proportions
            wanted -= 2 * w[test] @ np.log(densities)
        assert score == pytest.approx(wanted, rel=2e-3)  # The folds are solved to 1e-3.
    assert len(search.best.coefs) == 2


def test_cross_validation_with_text_groups_and_sparse_features():
    X, y = make(n=60, p=3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(site=np.tile(["north", "south"], 30))
    options = {"n_components": 1, "criterion": "cv", "cv": 3, "cv_groups": np.arange(60) // 4}
    coded = sparse.csr_array(np.column_stack([X, frame.site == "south"]))
    named, plain = (mmcore.tune_mixture(each, y, **options, **QUICK) for each in (frame, coded))
    assert_allclose(*([row.score for row in each.table] for each in (named, plain)))


def test_separate_lams_suit_a_dense_and_a_sparse_component():
    X, y, _ = dense_and_sparse(n=300, p=10, sigma=0.5)
    search = mmcore.tune_mixture(X, y, n_components=2, separate_lams=True, **QUICK)
    best, dense = search.best, np.abs(search.best.coefs).sum(axis=1).argmax()
    assert best.lam[dense] < best.lam[1 - dense]
    shared = min((row for row in search.table if np.ndim(row.lam) == 0), key=lambda row: row.score)
    assert best.bic < shared.score - np.log(300)
    assert best.n_parameters < shared.mixture.n_parameters
    assert best.coefs[dense].all()
    assert best.certificate.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "gcv"}, "criterion must be"),
        ({"criterion": "cv", "separate_lams": True}, "cannot go with criterion='cv'"),
        ({"cv_groups": np.arange(200)}, "cv_groups mean nothing"),
        ({"criterion": "cv", "cv": [([0, 1, 2], [3])]}, "fold 0 cannot be fitted: n_components"),
        ({"guard": "no"}, "guard must be True or False"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mmcore.tune_mixture(*two_lines(), n_components=2, **options)
