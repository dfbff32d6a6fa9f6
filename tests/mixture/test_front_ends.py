import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmcore
from tests.support.commands import command
from tests.support.mixtures import subgroups

RELEASED = Path(__file__).parents[1] / "regression"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_survival_mixture_from_the_command_line():
    X, y, _ = subgroups(np.random.default_rng(0), 150, 4)
    pd.DataFrame(X, columns=list("abcd")).assign(t=y[:, 0], e=y[:, 1]).to_csv("d.csv", index=False)
    flags = ["--loss", "lognormal", "--components", 2, "--lam", 0.05, "--starts", 2, "--std-errors"]
    found = command("mixture", "d.csv", "--target", "t,e", *flags, "--save", "m.json", "--json")
    model = mmcore.fit_mixture(X, y, loss="lognormal", n_components=2, lam=0.05, n_starts=2)
    assert_allclose(found.json["penalized_proportions"], model.penalized_proportions, atol=1e-6)
    errors = mmcore.infer_mixture(model, X, y).proportion_std_errors
    assert_allclose(found.json["refit"]["proportion_std_errors"], errors, rtol=1e-4)
    for flags, wanted in [
        (["--times", "1,5"], model.predict_survival(X, [1, 5])),
        (["--kind", "components"], model.predict(X, kind="components")),
    ]:
        text = command("predict", "m.json", "d.csv", *flags).out
        assert_allclose(pd.read_csv(io.StringIO(text)), wanted, rtol=1e-4)


def test_the_guard_from_the_command_line():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 20))
    y = X.sum(axis=1) + 0.1 * rng.standard_normal(30)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv("d.csv", index=False)
    search = "mixture", "d.csv", "--target", "y", "--components", 1, "--json"
    guarded, free = command(*search).json, command(*search, "--no-guard").json
    assert "saturated" in guarded["passed_over"][-1]["reason"]
    assert free["bic"] <= min(row["score"] for row in guarded["passed_over"]) < guarded["bic"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_mixtures_of_the_first_release_have_the_newer_attributes():
    old = pickle.loads((RELEASED / "pickles_1" / "results.pickle").read_bytes())
    for model in old["mixture"], mmcore.load(RELEASED / "format_1" / "mixture.json"):
        assert np.array_equal(model.penalized_proportions, model.proportions)
        assert model.aic == pytest.approx(2 * model.n_parameters - 2 * model.log_likelihood)
    assert all(row.unguarded_score == row.score for row in old["mixtures"].table)
    assert old["mixtures"].best.summary() in old["mixtures"].summary()
