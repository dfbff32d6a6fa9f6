"""Several outputs, with everything else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import logsumexp, softmax
from sklearn.linear_model import LogisticRegression, MultiTaskLasso

import mmcore
from mmcore import plot, testing
from mmcore.estimators import MMClassifier, MMClassifierCV, MMRegressor
from tests.support.commands import command
from tests.support.problems import PENALTIES, make

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")
NAMES = np.array(["ash", "elm", "oak", "yew"])


class Softmax(mmcore.MultiLoss):
    classifies = True

    def value(self, y, eta):
        return logsumexp(eta, axis=1) - (y * eta).sum(axis=1)

    def gradient(self, y, eta):
        return softmax(eta, axis=1) - y


class Cauchy(mmcore.MultiLoss):
    def value(self, y, eta):
        return np.log1p(((y - eta) ** 2).sum(axis=1)) / 2

    def gradient(self, y, eta):
        return (eta - y) / (1 + ((y - eta) ** 2).sum(axis=1, keepdims=True))


def draw(n=120, p=6, seed=0):
    """Return X, four responses, and the labels of their largest."""
    rng, (X, _) = np.random.default_rng(seed), make(n=n, p=p, seed=seed, density=0.8)
    Y = X[:, :3] @ rng.standard_normal((3, 4)) + rng.gumbel(size=(n, 4))
    return X, Y, NAMES[Y.argmax(axis=1)]


def objective(loss, X, Y, fit, coef, w, offset, groups, ratio):
    t, lam = np.abs(coef) * np.sqrt(np.cov(X.T, aweights=w, ddof=0).diagonal()), fit.lam
    total = np.average(loss.value(Y, offset + fit.intercept + X @ coef.T), weights=w)
    for part in (t[:, groups == g] for g in set(groups) if ratio):
        total += fit.penalty.value(
            np.linalg.norm(part, keepdims=True), lam * ratio * part.size**0.5
        ).sum()
    return total + (fit.penalty.value(t, lam * (1 - ratio)).sum() if ratio < 1 else 0)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("ratio", [1.0, 0.5, 0.0])
@pytest.mark.parametrize(
    "loss",
    [Softmax(), Cauchy(), mmcore.get_loss("multigaussian")],
    ids=["softmax", "cauchy", "squares"],
)
def test_no_small_move_within_the_bounds_lowers_the_objective(loss, penalty, ratio):
    (X, Y, labels), rng = draw(), np.random.default_rng(1)
    w, offset, groups = (
        rng.uniform(0.5, 2, 120),
        rng.normal(0, 0.2, Y.shape),
        np.array([0, 1, 2, 2, 3, 0]),
    )
    y, Y = (labels, labels[:, None] == NAMES) if loss.classifies else (Y, Y)
    options = {"sample_weight": w, "offset": offset, "groups": groups, "group_ratio": ratio}
    fit = mmcore.fit(
        sparse.csr_array(X),
        y,
        lam=0.03,
        loss=loss,
        penalty=penalty,
        bounds=(-0.6, 2),
        tol=1e-8,
        **options,
    )
    terms = w, offset, groups, ratio
    assert objective(loss, X, Y, fit, fit.coef, *terms) == pytest.approx(fit.objective, rel=1e-12)
    for step in 1e-6 * np.concatenate([np.eye(24), -np.eye(24), rng.standard_normal((20, 24))]):
        moved = (fit.coef + step.reshape(4, 6)).clip(-0.6, 2)
        assert objective(loss, X, Y, fit, moved, *terms) > fit.objective - 1e-12


@pytest.mark.parametrize("shape", [(120, 6), (60, 400)])
@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sparse.csc_array])
def test_a_multi_response_path_is_scikit_learns(shape, store):
    X, Y, _ = draw(*shape)
    path = mmcore.fit_path(
        store(X), Y, loss="multigaussian", standardize=False, n_lams=8, lam_min_ratio=0.1, tol=1e-9
    )
    peer = MultiTaskLasso(2 * path.lams[-1], tol=1e-12, max_iter=10**5).fit(X, Y)
    assert not path.coefs[0].any()
    assert_allclose(path.coefs[-1], peer.coef_, atol=1e-6)
    assert_allclose(path.intercepts[-1], peer.intercept_, atol=1e-6)


@pytest.mark.parametrize("ratio", [1.0, 0.0])
def test_a_wide_rewrite_of_two_methods_gives_the_same_path(ratio):
    X, _, y = draw(80, 500)
    options = {"n_lams": 12, "lam_min_ratio": 0.05, "group_ratio": ratio}
    ours, theirs = (
        mmcore.fit_path(X, y, loss=loss, **options) for loss in ("multinomial", Softmax())
    )
    assert_allclose(theirs.objectives, ours.objectives, rtol=1e-9)


@pytest.mark.parametrize("majorizer", ["newton", "mist"])
def test_unpenalised_classes_are_scikit_learns_and_sum_to_0(majorizer):
    X, _, y = draw(300)
    fit = mmcore.fit(X, y, lam=0, loss="multinomial", majorizer=majorizer, tol=1e-9)
    peer = LogisticRegression(C=1e12, tol=1e-12, solver="newton-cg").fit(X, y)
    assert_allclose(fit.predict(X), peer.predict_proba(X), atol=1e-7)
    assert_array_equal(fit.predict(X, kind="class"), peer.predict(X))
    assert_allclose(np.append(fit.coef.sum(axis=0), fit.intercept.sum()), 0, atol=1e-13)
    assert_allclose(fit.predict(1e200 * X).sum(axis=1), 1)


def test_two_classes_are_the_logistic_lasso_and_shares_are_weighted_rows():
    X, y = make("logistic")
    two, plain = (
        mmcore.fit(X, y, lam=0.02, loss=loss, tol=1e-10) for loss in ("multinomial", "logistic")
    )
    assert_allclose(two.coef[1] - two.coef[0], plain.coef, atol=1e-8)
    shares = np.random.default_rng(0).dirichlet([1, 2, 3], 80)
    rows = {"X": X.repeat(3, axis=0), "y": np.tile(range(3), 80), "sample_weight": shares.ravel()}
    options = {"lam": 0.005, "loss": "multinomial", "tol": 1e-10}
    assert_allclose(
        mmcore.fit(X, shares, **options).coef, mmcore.fit(**rows, **options).coef, atol=1e-8
    )


@pytest.mark.parametrize("options", [{"lam": 0}, {"lam": 0.02, "penalty": "scad"}])
def test_a_separable_class_is_named(options):
    X, _, y = draw(300)
    y = np.where(X[:, 5] > 1, "fir", y)
    with pytest.warns(mmcore.ConvergenceWarning, match="unbounded.*Separated classes: 'fir'."):
        mmcore.fit(X, y, loss="multinomial", **options)


@pytest.mark.parametrize("criterion", ["cv", "gcv", "aic", "bic", "ebic"])
@pytest.mark.parametrize("loss", ["multinomial", "multigaussian"])
def test_tuning_finds_the_true_features(loss, criterion, tmp_path):
    X, Y, y = draw(200, 10)
    tuning = mmcore.tune(
        X, y if loss == "multinomial" else Y, loss=loss, criterion=criterion, n_lams=15
    )
    assert tuning.best.coef[:, :3].all()
    assert 0 < tuning.index < 14
    tuning.path.save(tmp_path / "path.json")
    assert_array_equal(mmcore.load(tmp_path / "path.json")[5].predict(X), tuning.path[5].predict(X))
    assert plot.path(tuning).get_ylabel().startswith("norm of slopes")


def test_the_estimators_move_to_several_outputs_by_themselves():
    X, Y, y = draw()
    model, wanted = MMClassifier().fit(X, y), mmcore.fit(X, y, lam=0.01, loss="multinomial")
    assert_array_equal(model.predict_proba(X), wanted.predict(X))
    assert_array_equal(model.predict(X), NAMES[model.decision_function(X).argmax(axis=1)])
    assert MMClassifierCV(n_lams=5).fit(X, y).coef_.shape == (4, 6)
    assert_array_equal(
        MMRegressor().fit(X, Y).coef_, mmcore.fit(X, Y, lam=0.01, loss="multigaussian").coef
    )


def test_the_command_line(tmp_path):
    X, Y, y = draw()
    table = pd.DataFrame(X[:, :3], columns=[*"abc"]).assign(u=Y[:, 0], v=Y[:, 1], tree=y)
    table.to_csv(file := tmp_path / "d.csv", index=False)
    start, model = (file, "--features", "a,b,c"), tmp_path / "model.json"
    for loss, target, Y in ("multinomial", "tree", y), ("multigaussian", "u,v", table[["u", "v"]]):
        found = command(
            "fit",
            *start,
            "--loss",
            loss,
            "--target",
            target,
            "--lam",
            0.02,
            "--save",
            model,
            "--json",
        ).json
        wanted = mmcore.fit(table[[*"abc"]], Y, lam=0.02, loss=loss)
        assert_allclose([[*row.values()] for row in found["coef"].values()], wanted.coef, atol=1e-9)
        header, first, *_ = command("predict", model, file).out.splitlines()
        assert header.split(",") == found["outputs"] == (["u", "v"] if "," in target else [*NAMES])
        assert_allclose([*map(float, first.split(","))], wanted.predict(table)[0])
        assert (
            f"{found['outputs'][1]}:c"
            in command("path", *start, "--loss", loss, "--target", target, "--n-lams", 3).out
        )
    assert (
        "--loss multinomial"
        in command("fit", *start, "--loss", "logistic", "--target", "tree").refusal
    )


def test_refusals_name_the_cause():
    X, Y, y = draw()

    class Absolute(Cauchy):
        def gradient(self, y, eta):
            return np.sign(eta - y)

    for message, call in {
        "loss='multinomial'": lambda: mmcore.fit(X, y, lam=0.1, loss="logistic"),
        "loss='multigaussian'": lambda: mmcore.fit(X, Y, lam=0.1),
        "must be smooth": lambda: mmcore.fit(X, Y, lam=0.1, loss=Absolute()),
        "a column for each output": lambda: mmcore.fit(
            X, y, lam=0.1, loss="multinomial", offset=X[:, 0]
        ),
        "shares that sum to 1": lambda: mmcore.fit(X, Y, lam=0.1, loss="multinomial"),
        "fold . .*class 'fir'": lambda: mmcore.tune(
            X, ["fir", *y[1:]], loss="multinomial", n_lams=3
        ),
        "outputs; these would do": lambda: mmcore.fit(
            X, y, lam=0.1, loss="multinomial", majorizer="lqa"
        ),
        "one output": lambda: mmcore.fit_mixture(
            X, Y, n_components=2, lam=0.1, loss="multigaussian"
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_kit_passes_sound_losses_and_catches_wrong_ones():
    testing.check_loss(Softmax())
    testing.check_pair(Softmax(), "lasso")
    wrong = {
        "gradient": {"gradient": lambda self, y, eta: softmax(eta, axis=1) - 0.9 * y},
        "curvature bound": {"curvature_bound": 0.25},
        "curvature": {"curvature": lambda self, y, eta: softmax(eta, axis=1)},
    }
    for law, members in wrong.items():
        with pytest.raises(AssertionError, match=f"breaks the law '{law}'"):
            testing.check_loss(type("Wrong", (Softmax,), members)())


def test_errors_for_several_responses_are_each_ones_own():
    X, Y, _ = draw()
    both = mmcore.infer(mmcore.fit(X, Y, lam=0, loss="multigaussian"), X, Y)
    alone = mmcore.infer(mmcore.fit(X, Y[:, 2], lam=0), X, Y[:, 2])
    assert_allclose(both.intervals()[2], alone.intervals(), atol=1e-6)
    assert both.intercept_std_error[2] == pytest.approx(alone.intercept_std_error)
    assert "y2:x5" in both.summary()


def test_errors_for_two_classes_are_half_the_logistic_ones():
    X, y = make("logistic")
    two, plain = (
        mmcore.infer(mmcore.fit(X, y, lam=0, loss=loss, tol=1e-9), X, y, cluster=np.arange(80) // 2)
        for loss in ("multinomial", "logistic")
    )
    assert_allclose(2 * two.std_errors, [plain.std_errors] * 2, rtol=1e-6)
    assert_allclose(2 * two.intercept_std_error, plain.intercept_std_error, rtol=1e-6)


@pytest.mark.parametrize("loss", ["multinomial", "hinge"])
def test_scores_and_relaxed_fits_follow_the_classes(loss):
    X, _, y = draw()
    y, train, test = y if loss == "multinomial" else y == "oak", np.arange(80), np.arange(80, 120)
    options = {"loss": loss, "lams": [0.1, 0.03], "relax": 0.5}
    tuning = mmcore.tune(X, y, scoring="error", cv=[(train, test)], **options)
    path = mmcore.fit_path(X[train], y[train], **options)
    assert_allclose(
        tuning.scores, (path.predict(X[test], kind="class") != y[test, None]).mean(axis=0)
    )
    assert_array_equal(path.predict(X)[:, 1], path[1].predict(X))


def test_a_refit_of_classes_is_the_centred_fit_on_its_features():
    X, _, y = draw()
    options = {"loss": "multinomial", "tol": 1e-10}
    relaxed = mmcore.fit(X, y, lam=0.05, relax=1.0, **options)
    kept = relaxed.coef.any(axis=0)
    theirs = LogisticRegression(C=np.inf, tol=1e-12, max_iter=10_000).fit(X[:, kept], y).coef_
    assert 0 < kept.sum() < len(kept)
    assert_allclose(relaxed.coef.sum(axis=0), 0, atol=1e-12)
    assert_allclose(relaxed.coef[:, kept], theirs, atol=1e-5)


def test_a_softmax_of_two_methods_converges_however_its_data_are_rounded():
    (X, Y, labels), rng = draw(), np.random.default_rng(1)
    options = {"sample_weight": rng.uniform(0.5, 2, 120), "offset": rng.normal(0, 0.2, Y.shape)}
    options |= {"loss": Softmax(), "penalty": "bridge", "bounds": (-0.6, 2), "group_ratio": 0.0}
    for nudge in range(12):
        fit = mmcore.fit(X * (1 + nudge * 2e-16), labels, lam=0.03, tol=1e-8, **options)
        assert fit.certificate.converged
        assert fit.certificate.n_iter < 20


def test_differenced_products_give_a_softmax_no_curvature_along_a_common_shift():
    rng = np.random.default_rng(0)
    eta, V = rng.normal(0, 3, (2, 6000, 10))
    y, chances = np.eye(10)[rng.integers(10, size=6000)], softmax(eta, axis=1)
    times = Softmax().curvature_times(y, eta)
    exact = chances * (V - (chances * V).sum(axis=1, keepdims=True))
    assert_allclose(times(V), exact, atol=1e-5)
    assert abs(times(V).sum(axis=1)).max() < 1e-13
    assert abs(times(np.ones_like(V))).max() < 1e-13
