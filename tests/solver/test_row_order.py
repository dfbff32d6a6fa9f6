"""An X that is stored by rows, whose columns are dear to pick out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmcore
from mmcore.design import DenseDesign, dense, digest
from tests.support.problems import target


@pytest.mark.parametrize("shape", [(700, 900), (6000, 100)])
@pytest.mark.parametrize("count", [0, 1, 20, 200])
def test_products_hold_before_a_view_and_after(shape, count):
    rng, p = np.random.default_rng(0), shape[1]
    X, R = rng.normal(2, 1, shape), rng.standard_normal((5, shape[0]))
    columns, scale, center = rng.permutation(p), rng.uniform(1, 2, p), rng.random(p)
    design, which = DenseDesign(X, columns, scale, center), rng.permutation(p)[:count]
    Z = (X[:, columns] * scale - center)[:, which]
    for _ in range(2):
        assert_allclose(design.products(R, which), R @ Z, atol=1e-9)
        assert_allclose(design.dense(which), Z, atol=1e-14)
        design.view(np.arange(p // 2))


def test_a_tall_path_picks_no_more_from_the_rows_once_it_has_a_copy(monkeypatch):
    rng, are_by_rows, gather = np.random.default_rng(0), [], dense.gather
    X = rng.standard_normal((4000, 300))
    y = target("logistic", X[:, :30].sum(axis=1) / 4, rng)
    expected = mmcore.fit_path(np.asfortranarray(X), y, loss="logistic", lam_min_ratio=0.02)
    monkeypatch.setattr(dense, "gather", lambda *a: are_by_rows.append(a[0] is X) or gather(*a))
    monkeypatch.setattr(digest, "by_columns", lambda X: are_by_rows.clear() or X.copy("F"))
    path = mmcore.fit_path(X, y, loss="logistic", lam_min_ratio=0.02)
    assert_allclose(path.coefs, expected.coefs, atol=1e-5)
    assert are_by_rows
    assert not any(are_by_rows)
