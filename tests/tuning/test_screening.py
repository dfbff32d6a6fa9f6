import math

import numpy as np
import pytest
from scipy import sparse

import mmcore
from tests.support.problems import LOSSES, make, resolve, target

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("loss", [*LOSSES, "cauchy"])
def test_plain_screening_ranks_by_the_marginal_fits(loss, store):
    X, y = make(loss, n=81, p=25)
    options = resolve({"loss": loss})
    marginal = [mmcore.fit(x[:, None], y, lam=0, **options).objective for x in X.T]
    found = mmcore.screen(
        store(X), y, size=4, iterate=False, lams=[0.01], criterion="gcv", **options
    )
    assert found.selected.tolist() == sorted(np.argsort(marginal)[:4])
    assert len(found.best.coef) == 25
    assert set(np.flatnonzero(found.best.coef)) <= set(found.selected)


@pytest.mark.parametrize("loss", ["gaussian", "cox"])
def test_iterating_finds_a_feature_with_no_marginal_correlation(loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 500))
    X[:, np.arange(500) != 3] += X[:, [3]]
    y = target(loss, X[:, :4] @ [1, 1, 1, -3], rng)
    options = {"loss": loss, "size": 12, "penalty": "scad", "criterion": "bic", "n_lams": 20}
    assert 3 not in mmcore.screen(X, y, iterate=False, **options).selected
    assert mmcore.screen(X, y, **options).best.coef[:4].all()


@pytest.mark.parametrize(("loss", "size"), [("cox", 10), ("gaussian", 43)])
def test_default_sizes(loss, size):
    X, y = make(loss, n=240, p=100)
    assert len(mmcore.screen(X, y, loss=loss, iterate=False, n_lams=5).selected) == size


def test_ebic_counts_the_features_that_were_screened_out():
    X, y = make(n=100, p=300)
    bic, ebic = (
        mmcore.screen(X, y, size=8, iterate=False, criterion=name).tuning
        for name in ("bic", "ebic")
    )
    supports = [math.comb(300, int(k)) for k in np.count_nonzero(bic.path.coefs, axis=1)]
    assert ebic.scores - bic.scores == pytest.approx(2 * np.log(np.array(supports, float)))
