import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore import plot
from tests.support.mixtures import subgroups, two_lines

TWO = {"n_components": 2, "n_starts": 2}


@pytest.fixture(autouse=True)
def rendered():
    yield
    plt.gcf().savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def test_components_are_exact_curves_where_the_features_are_powers_of_one():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 100)
    X = pd.DataFrame({"square": x**2, "x": x})
    y = np.where(np.arange(100) < 60, 5 * x, 40 - (x - 5) ** 2) + rng.standard_normal(100)
    model = mmcore.fit_mixture(X, y, lam=0.0, **TWO)
    ax = plot.components(model, X, y)
    grid = ax.lines[0].get_xdata()
    wanted = model.predict(np.column_stack([grid**2, grid]), kind="components")
    assert ax.get_xlabel() == "x"
    assert_allclose([line.get_ydata() for line in ax.lines], wanted.T, atol=1e-8)
    with pytest.raises(ValueError, match="feature must be one of"):
        plot.components(model, X, y, feature="cube")


def test_partial_residuals_and_posteriors_are_those_of_the_likeliest_component():
    (X, y), offset = two_lines(), np.linspace(0, 0.2, 200)
    model = mmcore.fit_mixture(X, y, lam=0.05, offset=offset, **TWO)
    shares = model.responsibilities(X, y, offset)
    residuals = y[:, None] - model.predict(X, offset, "components") + X[:, 1:2] * model.coefs[:, 1]
    points = plot.partial_residuals(model, sparse.csr_array(X), y, offset, feature=1).collections
    bars = plot.posteriors(model, X, y, offset).patches
    for r in range(2):
        held = shares.argmax(axis=1) == r
        assert_allclose(points[r].get_offsets(), np.column_stack([X[held, 1], residuals[held, r]]))
        assert bars[r].get_data().values[-1] == np.sum(shares[:, r] >= 0.95)


def test_a_search_has_a_line_for_each_size_and_marks_what_was_passed_over():
    X, y = two_lines(n=40, p=8)
    search = mmcore.tune_mixture(X, y, n_components=[1, 2], lams=[5, 0.3, 0.1, 0], n_starts=2)
    one, _, two, crosses, _, chosen = plot.tuning(search).lines
    assert_allclose([*one.get_ydata(), *two.get_ydata()], [row.score for row in search.table])
    barred = [row.mixture.bic for row in search.table[4:] if row.passed_over]
    assert_allclose(crosses.get_ydata(), barred)
    assert_allclose(chosen.get_xydata(), [[search.best.lam, search.best.bic]])


@pytest.mark.parametrize("draw", [plot.mixture, plot.components, plot.partial_residuals])
def test_censored_rows_are_hollow(draw):
    X, y, _ = subgroups(np.random.default_rng(0), 100, 4)
    ax = draw(mmcore.fit_mixture(X, y, lam=0.05, loss="lognormal", **TWO), X, y)
    hollow = [each for each in ax.collections if len(each.get_facecolor()) == 0]
    assert sum(len(each.get_offsets()) for each in hollow) == np.sum(y[:, 1] == 0)
