"""Sweeps over groups of columns, against the conditions for a minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mmcore.kernels import (
    Pieces,
    Ray,
    RoughApart,
    RoughDenseColumns,
    RoughGram,
    RoughSparseColumns,
    radii,
    rough_remedies,
)
from mmcore.kernels.rough_columns import Factors, Terms
from mmcore.kernels.rough_products import LARGEST, with_rounded


def test_rounded_columns_keep_their_sums_and_lengths():
    rng, n, p = np.random.default_rng(0), 1000, 30
    Z = rng.binomial(1, rng.uniform(0.1, 0.9, p), (n, p)) * 1.0
    Z -= Z.mean(axis=0)
    entries = with_rounded(np.empty((0, 1024), np.int16), 0, Z, scales := np.ones(p))
    rough, step = entries[:p, :n].T * scales, abs(Z).max(axis=0) / LARGEST
    assert abs(np.rint(Z / step).sum(axis=0)).max() > 100
    assert (abs(rough.sum(axis=0)) < 2 * step * n**0.5).all()
    assert np.median(abs(rough.sum(axis=0)) / step) < 0.51
    assert (abs(rough - Z) < 2 * step).all()
    # Along each column, the errors add up to no more than independent ones would.
    assert (abs(np.vecdot(rough - Z, Z, axis=0)) < 2 * step * np.linalg.norm(Z, axis=0)).all()
    assert not entries[:p, n:].any()


def test_continuous_rows_are_rounded_alike_in_any_order_and_however_often_they_come():
    Z, found = np.random.default_rng(0).standard_normal((32, 30)), []
    for rows in np.arange(32), np.arange(64)[::-1] // 2:
        entries = with_rounded(np.empty((0, 64), np.int16), 0, Z[rows], scales := np.ones(30))
        found.append(entries[:30, : len(rows)].T * scales)
    assert (found[0][rows] == found[1]).all()


def system_of(Z, K, size, is_dense):
    (n, p), A = Z.shape, sparse.csc_array(Z)
    system = RoughDenseColumns(n, K) if is_dense else RoughSparseColumns(n, K, False)
    columns = Z if is_dense else (A.data, A.indices, np.diff(A.indptr), np.zeros(p))
    starts, ones = np.arange(0, p * K + 1, size * K), np.ones((p // size, 1))
    pieces = Pieces(np.inf * ones, ones, 0 * ones)
    system.extend(columns, starts, np.ones(p * K), pieces, np.full(p * K, 0.5), None)
    return system


@pytest.mark.parametrize(
    ("filled", "aid"), [(0.01, ""), (0.4, ""), (1, ""), (1, "leaps"), (0.4, "radii"), (1, "radii")]
)
@pytest.mark.parametrize("size", [1, 3, 6])
@pytest.mark.parametrize(
    ("K", "form"),
    [(1, "shared"), (2, "blocks"), (9, "blocks"), (3, "shared"), (11, "shared"), (4, "softmax"),
     (19, "softmax")],
)  # fmt: skip
def test_groups_of_several_outputs_are_swept(K, form, size, filled, aid, monkeypatch):
    if aid == "radii":
        monkeypatch.setattr(radii, "_MARGIN", 0.0)
        monkeypatch.setattr(rough_remedies, "_SLOW", 1)
    if aid == "leaps":  # One sweep at a time is then all that is allowed.
        monkeypatch.setattr(rough_remedies, "_SLOW", 1)
        monkeypatch.setattr(rough_remedies.Remedied, "most_sweeps", 1)
        monkeypatch.setattr(rough_remedies, "_DEAREST_LEAP", 1200)
    rng, n, p, lam = np.random.default_rng(0), 300, 24, 0.02
    Z = rng.standard_normal((n, p)) * (rng.random((n, p)) < filled) + np.eye(n, p)
    if filled == 1:  # These are whole multiples of a 16,000th of each column's largest.
        Z = np.rint(16000 * Z / abs(Z).max(axis=0)) / 16000 * (2 + np.arange(p) % 3)
    system = system_of(Z, K, size, filled == 1)
    weights, chances = rng.random((n, 1)) / n / filled, rng.dirichlet(np.ones(K), n)
    blocks = weights[..., None] * np.eye(K)
    if form != "shared":
        blocks = blocks * chances[:, None] - np.einsum("ik,il->ikl", weights * chances, chances)
    given = {"shared": [weights[:, 0]], "blocks": [blocks]}
    x0, start, gradient = 0.02 * rng.standard_normal((3, p * K))
    for _ in range(2):  # The second time, it knows which columns share no row.
        system.weigh(*given.get(form, [weights * chances, weights**0.5 * chances]))
        x = system.solve(start, x0, gradient, lam, tol=1e-7)
    rows = np.einsum("ikl,il->ik", blocks, Z @ (x - x0).reshape(p, K))
    slopes = (gradient + (Z.T @ rows).ravel() + lam * x / 2).reshape(p // size, -1)
    x = x.reshape(slopes.shape)
    is_used = (norms := np.linalg.norm(x, axis=1)) > 0
    assert is_used.sum() > 2
    assert_allclose(slopes[is_used], -lam * x[is_used] / norms[is_used, None], atol=1e-6)
    assert (np.linalg.norm(slopes[~is_used], axis=1) < lam + 1e-6).all()


def after_sweeps(system, gradient, lam, factors, count):
    y, rows, (ends, levels, bends) = 0 * gradient, system._new_rows(), system.pieces
    ridge = lam * system._stiffness, lam * system._stiffest
    terms = Terms(ends, lam * levels, bends, None, None, gradient, *ridge)
    system._relax(y, rows, terms, 0.0, factors, count, rows.reshape(-1))
    return y


@pytest.mark.parametrize("has_gram", [False, True])
@pytest.mark.parametrize(("K", "p"), [(2, 21), (5, 22), (11, 23)])
def test_a_panel_steps_as_its_columns_would_in_turn(K, p, has_gram):
    rng, n, lam = np.random.default_rng(0), 70, 0.8 * K**0.5
    Z = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    gradient, system = rng.standard_normal((p, K)), system_of(Z, K, 1, True)
    for _ in range(2):  # What it knew of the first weights must be forgotten.
        H = (Z.T * (weights := rng.random(n) / n)) @ Z
        system.weigh(weights)
        swept = system
        if has_gram:
            swept, penalty = RoughGram(n, K, p), (system.pieces, system._ridge, None)
            swept.extend(H, system._starts, system._unit, *penalty)
        y = np.zeros((p, K))
        for j in range(p):
            pull = -gradient[j] - H[j] @ y
            y[j] = pull * max(1 - lam / np.linalg.norm(pull), 0) / (H[j, j] + lam / 2)
        assert 4 < np.count_nonzero(y[:, 0]) < p
        found = after_sweeps(swept, gradient.ravel(), lam, Factors.none(p * K), 1)
        assert_allclose(found, y.ravel(), atol=2e-4)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("K", [3, 8, 11])
def test_outputs_may_share_their_strong_factors(K, size):
    rng, n, p = np.random.default_rng(0), 70, 24
    Z = rng.standard_normal((n, p)) + rng.standard_normal((n, 2)) @ rng.standard_normal((2, p))
    sizes, axes = np.linalg.eigh(Z.T @ Z / n)
    A, gradient, found = (axes * (0.8 * sizes) ** 0.5).T[-2:].copy(), rng.normal(0, 1, p * K), []
    for own, count in (A, 2 * -(-K // 8) * 8), (np.kron(A, np.eye(K)), 2 * K):
        (system := system_of(Z, K, size, True)).weigh(np.full(n, 1 / n))
        factors = Factors(own, np.ones(count), np.full(count, 0.8))
        found.append(after_sweeps(system, gradient, 0.5, factors, 3))
    assert_allclose(*found, atol=1e-5)
    assert np.abs(found[0]).max() > 0.1


@pytest.mark.parametrize("is_dense", [True, False])
@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize(
    ("K", "form"), [(1, "diagonal"), (3, "diagonal"), (2, "blocks"), (5, "blocks"), (7, "softmax")]
)
def test_outputs_are_swept_apart(K, form, has_intercept, is_dense):
    rng, n, p, lam, lead = np.random.default_rng(0), 301, 24, 0.01, K * has_intercept
    A = rng.integers(-2, 6, (n, p)) * (rng.random((n, p)) < 0.3) * 1.0
    shifts = rng.random(p) * (has_intercept and not is_dense)
    A[:, 0], shifts[0] = 1.0, 0.0
    stored = sparse.csc_array(A)
    system = RoughApart(n, K, has_intercept=has_intercept, is_dense=is_dense)
    system.store(A if is_dense else (stored.data, stored.indices, np.diff(stored.indptr), shifts))
    members = np.append(np.arange(K), K + rng.permutation(p * K - K)[: p * K * 2 // 3])
    is_held = 1.0 * (np.arange(len(members)) >= lead)
    box, shape = np.where(is_held, [[-0.015], [1.0]], [[-np.inf], [np.inf]]), is_held[None, :, None]
    system.extend(*divmod(members, K), Ray(shape + np.inf, shape, 0 * shape, is_held / 2, box))
    weights = rng.random((n, 1)) / n * (np.arange(n)[:, None] % 9 > 0)
    chances = rng.dirichlet(np.full(K, 0.2), n)
    D, U = weights * chances, weights**0.5 * chances * (form != "diagonal")
    blocks = D[..., None] * np.eye(K) - U[..., None] * U[:, None]
    system.weigh(*{"diagonal": [D], "blocks": [blocks], "softmax": [D, U]}[form])
    x0, start, gradient = 0.01 * rng.standard_normal((3, len(members)))
    gradient[:K] -= gradient[:K].mean() * (K > 1)
    x, B = system.solve(start, x0, gradient, lam, tol=1e-7), np.zeros((p, K))
    B.flat[members] = x - x0
    rows = np.einsum("ikl,il->ik", blocks, (A - shifts) @ B)
    z = x - gradient - ((A - shifts).T @ rows).flat[members] - lam * is_held * x / 2
    assert 2 < np.count_nonzero(x[lead:]) < len(x) - lead
    assert_allclose(x, (z - z.clip(-lam * is_held, lam * is_held)).clip(*box), atol=5e-6)
