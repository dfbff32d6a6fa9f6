"""Models of every kind, to be fitted both in Dask blocks and in memory."""

from functools import partial

import dask.array as da
import numpy as np
from numpy.testing import assert_allclose

import mmcore
from tests.support.problems import extras, make

N = 400
# With no address for the dashboard, the scheduler would serve HTTP on every interface.
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


def in_blocks(X):
    return da.from_array(X, ((150, 0, 1, 170, 79), -1), asarray=False)


def agree(ours, theirs):
    """Assert that two fits, or two paths, are the same."""
    for own, other in [(ours, theirs)] if hasattr(ours, "coef") else zip(ours, theirs, strict=True):
        assert own.certificate.status == other.certificate.status == "converged"
        assert_allclose(own.coef, other.coef, atol=1e-6)
        assert_allclose(own.intercept, other.intercept, atol=1e-6)
        assert_allclose(own.objective, other.objective, rtol=1e-7)


def agree_as_mixtures(ours, theirs):
    assert ours.certificate.status == theirs.certificate.status == "converged"
    for field in ("coefs", "intercepts", "proportions", "lam", "log_likelihood", "icl"):
        assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-7, atol=1e-6)
    assert ours.sigma is theirs.sigma is None or np.allclose(ours.sigma, theirs.sigma, atol=1e-6)


def single(target, *, weighted=False, **options):
    X, y = make(target, n=N)
    return X, y, {"loss": target, "tol": 1e-9} | (extras(N, 6) if weighted else {}) | options


def overdispersed():
    X, means, options = single("gamma", weighted=True)
    loss = mmcore.get_loss("negative_binomial", theta="auto")
    return X, np.random.default_rng(3).poisson(3 * means), options | {"loss": loss, "tol": 1e-8}


def several(loss, **options):
    (X, _), rng = make(n=N), np.random.default_rng(1)
    eta = X[:, :3] @ rng.normal(0, 0.7, (3, 3))
    if loss == "multigaussian":
        y, options["offset"] = eta + rng.standard_normal(eta.shape), rng.normal(0, 0.2, eta.shape)
    else:
        y = np.array(list("abc"))[(eta + rng.gumbel(size=eta.shape)).argmax(axis=1)]
        X, y = X[order := np.argsort(y, kind="stable")], y[order]  # Every block lacks a class.
    return X, y, {"loss": loss, "tol": 1e-9} | options


def survival(ties="efron", *, steps=None, late=False, stratified=False, weighted=False):
    """With `steps`, times are whole numbers, so many to the unit."""
    X, y, options = single("cox", weighted=weighted, loss=mmcore.get_loss("cox", ties=ties))
    rng = np.random.default_rng(2)
    if steps:
        y[:, 0] = np.ceil(steps * y[:, 0])
    if late:
        starts = y[:, 0] * rng.random(N) * (rng.random(N) < 0.7)
        y = np.column_stack([np.floor(starts) if steps else starts, y])
    if stratified:
        options["strata"] = rng.integers(0, 3, N).astype(float)
    if weighted:
        options["sample_weight"][::9] = 0.0
    return X, y, options


MODELS = {
    "groups": partial(single, "logistic", groups=[0, 0, 1, 1, 2, 2], standardize="groups"),
    "bounds": partial(single, "poisson", bounds=(-0.3, 0.5), weighted=True),
    "slope": partial(single, "logistic", penalty="slope"),
    "fused": partial(single, "gaussian", penalty="fused"),
    "relax": partial(single, "logistic", relax=0.5),
    "bridge": partial(single, "logistic", penalty="bridge"),
    "probit": partial(single, "logistic", loss="probit"),
    "squared_hinge": partial(single, "logistic", loss="squared_hinge"),
    "tweedie": partial(single, "poisson", loss="tweedie"),
    "negative_binomial": partial(single, "poisson", loss="negative_binomial", weighted=True),
    "gamma": partial(single, "gamma"),
    "expectile": partial(single, "gaussian", loss=mmcore.get_loss("expectile", q=0.8)),
    "multinomial": partial(several, "multinomial"),
    "multigaussian": partial(several, "multigaussian"),
    "nuclear": partial(several, "multigaussian", penalty="nuclear"),
    "cox": survival,
    "cox with ties": partial(survival, steps=4, stratified=True),
    "breslow with late entry": partial(survival, "breslow", late=True),
    "cox with everything": partial(survival, steps=9, late=True, stratified=True, weighted=True),
    "quantile": partial(single, "quantile", weighted=True, loss=mmcore.get_loss("quantile", q=0.3)),
    "hinge": partial(single, "logistic", loss="hinge", l1_ratio=0.5),
}
"""Each gives X, y and the options of a fit."""
