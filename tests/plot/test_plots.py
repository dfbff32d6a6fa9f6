import io
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmcore
from mmcore import plot
from tests.support.problems import make


@pytest.fixture(autouse=True)
def rendered():
    yield
    plt.gcf().savefig(io.BytesIO(), dpi=40)
    plt.close("all")


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("p", [10, 7000])
def test_a_path_names_ten_lines_and_no_two_names_overlap(p):
    X, y = make(p=p)
    names = [r"$\bad{$", *(f"gene {j}" for j in range(1, p))]
    path = mmcore.fit_path(pd.DataFrame(X, columns=names), y, n_lams=30)
    given = plt.subplots()[1]
    assert plot.path(path, ax=given) is given
    assert any(
        np.allclose(line.get_ydata(), path.coefs[:, 0] * X[:, 0].std()) for line in given.lines[:10]
    )
    given.figure.canvas.draw()
    boxes = [plt.Text.get_window_extent(text) for text in given.texts]
    assert len(boxes) == 10
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_tuning_marks_both_choices():
    X, y = make()
    least, one_se = (mmcore.tune(X, y, criterion=name) for name in ("cv", "cv_1se"))
    ax = plot.tuning(least)
    assert_allclose(ax.lines[0].get_ydata(orig=False), least.scores)
    assert [line.get_xdata()[0] for line in ax.lines[-2:]] == [least.best.lam, one_se.best.lam]


def test_convergence():
    fits = [mmcore.fit(*make(), lam=0.05, majorizer=name) for name in ("mist", "lqa")]
    ax = plot.convergence(fits)
    assert [name.split(":")[0] for name in legend(ax)] == ["mist", "lqa"]
    assert ax.lines[0].get_ydata()[0] == pytest.approx(
        fits[0].trace.objective[0] - fits[0].objective
    )


def test_convergence_is_drawn_against_evaluations():
    calls, tallies = [], [0]
    result = mmcore.minimize(
        lambda x: calls.append(x) or x * [0.99, 0.9, 0.5],
        np.ones(3),
        objective=lambda x: x @ x,
        accelerator="squarem",
        callback=lambda x: tallies.append(len(calls)),
    )
    ax = plot.convergence(result)
    assert ax.get_xlabel() == "evaluations of the map"
    assert ax.lines[0].get_xdata().tolist() == tallies
    fit = mmcore.fit(*make(), lam=0.05, majorizer="mist")
    ax = plot.convergence([fit, result])
    assert ax.get_xlabel() == "iteration"
    assert ax.lines[1].get_xdata()[-1] == result.certificate.n_iter


def test_surrogates():
    ax = plot.surrogates(np.abs, lambda x, at: (x**2 / abs(at) + abs(at)) / 2, [-1, 0.5])
    assert legend(ax) == ["objective", "surrogate at -1", "surrogate at 0.5"]
    assert (ax.lines[1].get_ydata() >= ax.lines[0].get_ydata()).all()


def test_a_penalty_with_its_rule_and_risk():
    z, rule = plot.penalty(["lasso", "bridge"], lam=2.0)[1].lines[0].get_data()
    assert_allclose(rule, z - np.clip(z, -2, 2), atol=1e-12)


def test_survival():
    X, y = make("cox")
    fit = mmcore.fit(X, y, lam=0.05, loss="cox")
    ax = plot.survival(fit, X[:2], labels=["_low", "high"])
    times, curve = ax.lines[1].get_data()
    assert_allclose(curve, fit.predict_survival(X[1:2], times)[0])
    assert legend(ax) == ["_low", "high"]


def test_mixture():
    X, y = make()
    y += 20 * (np.arange(80) < 20)
    ax = plot.mixture(mmcore.fit_mixture(X, y, n_components=2, lam=0.1, n_starts=2), X, y)
    assert [len(points.get_offsets()) for points in ax.collections] == [60, 20]
