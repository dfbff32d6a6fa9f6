"""Sparse columns with vectors, problems or outputs side by side, against dense arithmetic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mmcore.kernels import (
    CompressedColumns,
    LaneSet,
    LogSums,
    Ray,
    RiskSets,
    _threads,
    no_box,
    row_sums,
)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("count", "in_lanes"), [(2, 0), (3, 3), (8, 8), (9, 8), (21, 21)])
def test_products_with_several_vectors(count, in_lanes, threads):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((301, 4000)) * (rng.random((301, 4000)) < rng.random(4000) ** 4)
    stored, columns = CompressedColumns(sparse.csc_array(X)), rng.permutation(4000)[:3000]
    (scale, center), which = rng.random((2, 3000)), rng.permutation(3000)[:2000]
    R, B = rng.standard_normal((count, 301)), rng.standard_normal((count, 3000))
    Z, B[:, ::3], B[0, 1::3] = X[:, columns] * scale - center, 0.0, 0.0
    assert stored._in_lanes(count, columns, which) == in_lanes
    with _threads._taking(threads):
        assert_allclose(stored.dots(columns, scale, center, R, which), R @ Z[:, which], atol=1e-11)
        assert_allclose(stored.combine(columns, scale, center, B), B @ Z.T, atol=1e-11)


def models(count, lead, is_boxed, size=1.0, filled=0.1):
    """Return a set, its whole design, and the arguments of `solve` but for the tolerances."""
    rng, n, p = np.random.default_rng(0), 200, 120
    A = sparse.csc_array(rng.random((n, p)) * (rng.random((n, p)) < filled + np.eye(n, p)))
    shifts, system = rng.random(p) * lead, LaneSet(n, lead)
    for own in slice(7), slice(7, None):
        system.extend(A[:, own].data, A[:, own].indices, np.diff(A[:, own].indptr), shifts[own])
    Z, m = np.hstack([np.ones((n, lead)), A.toarray() - shifts]), lead + p
    W, box = rng.random((count, n), np.float32) / n, no_box(m).copy()
    box[:, lead::2] = [[-0.1 * size], [0.3 * size]] if is_boxed else box[:, :1]
    levels, ridge = rng.random((2, m)) * (np.arange(m) >= lead)
    ray = Ray(np.full((1, m, 1), np.inf), levels[None, :, None], None, ridge / size, box)
    X0, starts = size * (rng.standard_normal((2, count, m)) * (rng.random(m) < 0.5))
    gradients, lams = (
        size * rng.standard_normal((count, n)) @ Z / n,
        np.geomspace(0.02, 0.01, count),
    )
    return system, Z, (W, X0.clip(*box), gradients, starts, ray, size * lams)


def violation(X, gradients, ray, lams):
    slopes, levels = gradients + lams[:, None] * ray.ridge * X, lams[:, None] * ray.levels[0, :, 0]
    least = slopes + np.where(X, np.sign(X) * levels, (-slopes).clip(-levels, levels))
    least[ray.box[(least < 0) * 1, np.arange(X.shape[1])] == X] = 0.0
    return abs(least).max()


UNEVEN = np.geomspace(0.002, 1, 200)[:, None]


@pytest.mark.parametrize(
    ("size", "filled"), [(1e-25, 0.1), (1e25, 0.1), (1.0, 0.1), (1.0, 0.03), (1.0, UNEVEN)]
)
@pytest.mark.parametrize("is_boxed", [False, True])
@pytest.mark.parametrize(("count", "lead"), [(1, 1), (5, 0), (8, 1)])
def test_each_lane_solves_its_own_problem(count, lead, is_boxed, size, filled):
    system, Z, given = models(count, lead, is_boxed, size, filled)
    X, (W, X0, gradients, _, ray, lams) = system.solve(*given, np.full(count, 1e-7 * size)), given
    assert violation(X, gradients + ((X - X0) @ Z.T * W) @ Z, ray, lams) < 2e-6 * size
    assert 20 < np.count_nonzero(X[0]) < 110
    assert (X.clip(*ray.box) == X).all()


@pytest.mark.parametrize("filled", [0.01, 0.1, UNEVEN])
@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize(("count", "blended"), [(1, 1), (5, 2), (8, 3)])
def test_each_lane_has_its_own_sums_over_sets(count, blended, is_nested, filled):
    rng, (_, Z, (_, *given)) = np.random.default_rng(1), models(count, 0, True, 1.0, filled)
    pooled, sets = LaneSet(200, 0, is_pooled=True), rng.integers(30, size=(blended, 50))
    A, first, last = sparse.csc_array(Z), *np.sort(rng.integers(30, size=(2, 200)), axis=0)
    pooled.extend(A.data, A.indices, np.diff(A.indptr), np.zeros(120))
    first[: 200 if is_nested else 1], last[0] = 0, 29
    risks = RiskSets(np.arange(200), first, last, count=30)
    is_in = (first <= np.arange(30)[:, None]) & (np.arange(30)[:, None] <= last)
    lanes, hessians = [], []
    for scores in rng.standard_normal((count, 200)):
        loads, weights = rng.random(50) / 25, rng.dirichlet(np.ones(blended), 50).T
        P = is_in * np.exp(scores) / (is_in @ np.exp(scores))[:, None]
        P = np.einsum("kt,kti->ti", weights, P[sets])
        lanes.append(LogSums(risks.weigh(scores), loads, sets, weights))
        hessians.append(Z.T @ (np.diag(loads @ P) - P.T * loads @ P) @ Z)
    X, (X0, gradients, _, ray, lams) = pooled.solve(lanes, *given, np.full(count, 1e-7)), given
    changes = np.einsum("kij,kj->ki", hessians, X - X0)
    assert violation(X, gradients + changes, ray, lams) < 2e-6
    assert 10 < np.count_nonzero(X[0]) < 110


@pytest.mark.parametrize("lead", [0, 1])
def test_rows_of_uneven_length_do_not_slow_the_sweeps(lead, monkeypatch):
    monkeypatch.setattr(LaneSet, "most_sweeps", 24)
    for strong, answers in (row_sums.STRONG, 8), (np.inf, 0):
        monkeypatch.setattr(row_sums, "STRONG", strong)
        system, _, given = models(8, lead, False, filled=UNEVEN)
        assert len(system.solve(*given, np.full(8, 1e-6))) == answers


def test_a_lane_that_is_not_finite_gives_no_answers():
    system, _, given = models(4, 1, False)
    given[2][3, 9] = np.nan
    assert len(system.solve(*given, np.full(4, 1e-7))) == 0


def test_a_slight_drift_among_dependent_columns_is_soon_left():
    A, system = sparse.csc_array([[1.0, 0, 1], [0, 1, 1]]), LaneSet(2, 0)
    system.extend(A.data, A.indices, np.diff(A.indptr), np.zeros(3))
    levels, X0 = np.array([1, 1, 2 - 1e-5]), np.array([[1.0, 1, 0]])
    ray = Ray(np.full((1, 3, 1), np.inf), levels[None, :, None], None, np.zeros(3), no_box(3))
    W, gradients = np.ones((1, 2), np.float32), np.array([[-1.0, -1, -2]])
    X = system.solve(W, X0, gradients, X0, ray, np.ones(1), np.array([2e-6]))
    assert 0 < system.sweeps < 50
    assert abs(gradients + (X - X0) @ (A.T @ A) + levels).max() <= 2e-5
