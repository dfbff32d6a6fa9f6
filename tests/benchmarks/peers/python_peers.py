"""Times a peer in Python, in its own environment. See `Peer` for the protocol."""

import os
import sys
import time
import warnings

import numpy as np
from scipy import sparse


def adelie(X, y, lams, loss, penalty, tol, groups=None, lower=None, l1_ratio=(1.0,)):
    import adelie as ad

    if loss == "cox":
        glm = ad.glm.cox(0 * y[:, 0], y[:, 0].copy(), y[:, 1].copy(), tie_method="breslow")
    else:
        glm = getattr(ad.glm, {"logistic": "binomial"}.get(loss, loss))(np.ascontiguousarray(y))
    outputs = y.shape[1] if loss.startswith("multi") else 1
    accuracy = {} if tol is None else {"tol": tol, "irls_tol": tol, "max_iters": 10**8}
    if groups is not None:
        accuracy["groups"] = np.unique(groups, return_index=True)[1]
    if lower is not None:
        accuracy["constraints"] = [ad.constraint.lower(np.array([-each])) for each in lower]
    state = ad.grpnet(
        ad.matrix.sparse(X) if sparse.issparse(X) else X, glm, lmda_path=lams / outputs,
        alpha=l1_ratio[0], early_exit=False, intercept=loss != "cox", progress_bar=False,
        n_threads=1, **accuracy,
    )  # fmt: skip
    if outputs == 1:
        return state.intercepts, state.betas
    coefs = state.betas.toarray().reshape(len(state.intercepts), -1, outputs).transpose(0, 2, 1)
    return state.intercepts.ravel(), coefs.reshape(-1, X.shape[1])


def skglm_groups(X, y, lams, loss, tol, groups):
    from skglm import datafits, penalties, solvers
    from skglm.utils.jit_compilation import compiled_clone

    (n, p), sizes = X.shape, np.bincount(groups)
    layout = np.append(0, sizes.cumsum()).astype("i4"), np.arange(p, dtype="i4")
    rule = compiled_clone(penalties.WeightedGroupL2(lams[0], np.sqrt(sizes), *layout))
    options = {"fit_intercept": True, "max_iter": 1000} | ({"tol": tol} if tol else {})
    if loss == "gaussian":
        fit, solver = datafits.QuadraticGroup(*layout), solvers.GroupBCD(**options)
    else:
        fit, solver, y = (
            datafits.LogisticGroup(*layout),
            solvers.GroupProxNewton(**options),
            2 * y - 1,
        )
    fit, w, eta, out = (
        compiled_clone(fit),
        np.zeros(p + 1),
        np.zeros(n),
        np.zeros((len(lams), p + 1)),
    )
    for k, rule.alpha in enumerate(lams):
        out[k] = w = solver._solve(X, y, fit, rule, w, eta)[0]
    return out[:, -1], out[:, :-1]


def skglm(X, y, lams, loss, penalty, tol, groups=None, lower=None):
    from skglm import datafits, penalties, solvers

    if loss == "multigaussian":
        solver, lams = (
            solvers.MultiTaskBCD(max_iter=1000, **{"tol": tol} if tol else {}),
            lams * y.shape[1] ** 0.5,
        )
        coefs = solver.path(X, y, datafits.QuadraticMultiTask(), penalties.L2_1(lams[0]), lams)[1]
        coefs = coefs.transpose(2, 0, 1).reshape(-1, X.shape[1] + 1)
        return coefs[:, -1], coefs[:, :-1]
    if groups is not None:
        return skglm_groups(X, y, lams, loss, tol, groups)
    rule = {
        "lasso": lambda: penalties.L1(lams[0], lower is not None),
        "mcp": lambda: penalties.MCPenalty(lams[0], 3.0),
        "scad": lambda: penalties.SCAD(lams[0], 3.7),
    }[penalty]()
    options = {"fit_intercept": loss != "cox", "max_iter": 1000} | ({"tol": tol} if tol else {})
    if loss == "gaussian":
        coefs = solvers.AndersonCD(**options).path(X, y, datafits.Quadratic(), rule, lams)[1]
        return coefs[-1], coefs[:-1].T
    from skglm.utils.jit_compilation import compiled_clone

    fit = compiled_clone(getattr(datafits, loss.capitalize())())
    rule, solver = compiled_clone(rule), solvers.ProxNewton(**options)
    y = 2 * y - 1 if loss == "logistic" else y
    if loss == "cox" and sparse.issparse(X):
        fit.initialize_sparse(X.data, X.indptr, X.indices, y)
    elif loss == "cox":
        fit.initialize(X, y)
    n, p = X.shape
    w, eta, out = np.zeros(p + (loss != "cox")), np.zeros(n), np.zeros((len(lams), p + 1))
    for k, rule.alpha in enumerate(lams):
        w = solver._solve(X, y, fit, rule, w, eta)[0]
        out[k, : len(w)] = w
    return out[:, -1], out[:, :-1]


def sklearn(X, y, lams, loss, penalty, tol, lower=None):
    from sklearn.linear_model import lasso_path

    options = {} if tol is None else {"tol": tol, "max_iter": 10**6}
    options["positive"] = lower is not None
    means = np.asarray(X.mean(axis=0)).ravel()
    if sparse.issparse(X):  # This is how its own estimators centre a sparse matrix.
        options |= {"X_offset": means, "X_scale": np.ones(len(means))}
    coefs = lasso_path(X, y - y.mean(), alphas=lams, copy_X=False, **options)[1].T
    return y.mean() - coefs @ means, coefs


def glum(X, y, lams, loss, penalty, tol):
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    options = {"alpha": list(lams), "alpha_search": True, "gradient_tol": tol, "max_iter": 1000}
    fit = GeneralizedLinearRegressor(family=TweedieDistribution(1.5), l1_ratio=1, **options).fit(
        X, y
    )
    return fit.intercept_path_, fit.coef_path_


def sortedl1(X, y, lams, loss, penalty, tol):
    from statistics import NormalDist

    from sortedl1 import Slope

    options = {} if tol is None else {"tol": tol, "max_iter": 10**6}
    alphas = lams / NormalDist().inv_cdf(1 - 0.05 / X.shape[1])
    ends = {"tol_dev_change": 0.0, "tol_dev_ratio": 1.0, "max_clusters": X.shape[1] + 1}
    path = Slope(q=0.1, centering="none", scaling="none", **options).path(
        X, y, alphas=alphas, **ends
    )
    return np.ravel(path.intercepts), np.reshape(path.coefs, (X.shape[1], -1)).T


def sklearn_cv(X, y, lams, loss, penalty, tol):
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    options = {} if tol is None else {"tol": tol, "max_iter": 10**6}
    LassoCV(alphas=lams, cv=PredefinedSplit(np.arange(len(y)) % 10), **options).fit(X, y)
    return np.empty(0), np.empty((0, X.shape[1]))


def serve(peer):
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Whatever a peer prints must not be taken for a reply.
    for line in sys.stdin:
        folder, task, loss, penalty, n, p, tol = line.rstrip("\n").split("\t")
        shape, solve = (int(n), int(p)), globals()[peer + "_cv" * (task == "cv")]

        def read(name, dtype=float, folder=folder):
            return np.fromfile(f"{folder}/{name}", dtype)

        if os.path.exists(f"{folder}/indptr"):
            X = sparse.csc_matrix((read("X"), read("indices", "i4"), read("indptr", "i4")), shape)
        else:
            X = read("X").reshape(shape, order="F")
        y = read("y").reshape(
            (shape[0], -1) if loss.startswith(("cox", "multi")) else -1, order="F"
        )
        kinds = {"groups": "i4", "lower": float, "l1_ratio": float}
        structure = {
            k: read(k, kind) for k, kind in kinds.items() if os.path.exists(f"{folder}/{k}")
        }
        lams, began = read("lams"), time.perf_counter()
        intercepts, coefs = solve(X, y, lams, loss, penalty, float(tol) or None, **structure)
        seconds = time.perf_counter() - began
        coefs = coefs.toarray() if sparse.issparse(coefs) else coefs
        np.column_stack([intercepts, coefs]).tofile(f"{folder}/answer")
        print(seconds, file=replies, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve(sys.argv[1])
