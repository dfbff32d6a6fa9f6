"""Ridge paths on texts with far more words than rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.solver.following import by_rows, ridged
from mmcore.solver.following.choice import ridges

N, P = 400, 3000
LAMS = np.geomspace(300, 0.01, 60)


def texts():
    rng = np.random.default_rng(0)
    rows = np.arange(N).repeat(rng.lognormal(2.5, 1, N).astype(int) + 1)
    odds = 1 / (20 + np.arange(P))
    columns = rng.choice(P, len(rows), p=odds / odds.sum())
    places = np.append(rows, rng.choice(rows, P)), np.append(columns, np.arange(P))
    X = sparse.csc_array((np.ones(len(rows) + P), places), (N, P))
    return X, 5 + X[:, :50] @ rng.standard_normal(50) + rng.standard_normal(N)


def fitted(X, y, lam, sample_weight=1.0, offset=0.0, penalty_factor=1.0, fit_intercept=True):
    """Return η, by generalised least squares on the rows."""
    X, w, factor = X.toarray(), np.ones(N) * sample_weight, np.ones(P) * penalty_factor
    variances = np.average((X - np.average(X, 0, w)) ** 2, 0, w)
    own, kept = (factor > 0) & (variances > 0), w > 0
    K = X[:, own] / (lam * factor * variances)[own] @ X[kept][:, own].T
    F = np.column_stack([np.ones((N, int(fit_intercept))), X[:, factor == 0]])
    V, rest = np.linalg.inv(K[kept] + np.diag(w.sum() / w[kept])), (y - offset)[kept]
    c = np.linalg.pinv(F[kept].T @ V @ F[kept]) @ F[kept].T @ V @ rest
    return F @ c + K @ V @ (rest - F[kept] @ c)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fit_intercept": False},
        {"sample_weight": np.arange(N) % 50, "offset": np.cos(np.arange(N))},
        {"penalty_factor": np.append(np.zeros(4), 1 + np.arange(P - 4) % 5)},
    ],
)
@pytest.mark.parametrize("unit", [1.0, 1e-30])
def test_the_answers_are_those_of_the_closed_form(options, unit, models, followed):
    X, y = texts()
    given = options | {"offset": unit * options.get("offset", np.zeros(N))}
    path = mmcore.fit_path(X, unit * y, l1_ratio=0, lams=LAMS, tol=1e-9, **given)
    assert (models, sum(followed)) == (["ByRows"], len(LAMS))
    for fit in path[::-29]:
        found = (X @ fit.coef + fit.intercept) / unit
        assert_allclose(found, fitted(X, y, fit.lam, **options), atol=1e-5)


def test_rows_take_far_fewer_steps_than_slopes(models, followed, monkeypatch):
    work, minimize_all = [], ridged.minimize_all

    def counted(*given):
        work.append((found := minimize_all(*given))[1])
        return found

    for module in by_rows, ridged:
        monkeypatch.setattr(module, "minimize_all", counted)
    monkeypatch.setattr(ridges, "has_room_for_square", lambda *_: False)
    expected, few = mmcore.fit_path(*texts(), l1_ratio=0, lams=LAMS), sum(work)
    monkeypatch.setattr(by_rows.ByRows, "_solve", lambda *_: np.empty((0, 0)))
    path = mmcore.fit_path(*texts(), l1_ratio=0, lams=LAMS)
    assert (models, sum(followed)) == (["ByRows", "PatientlyRidged"], 2 * len(LAMS))
    assert sum(work) - few > 2 * few
    assert_allclose(path.objectives, expected.objectives, rtol=1e-7)
