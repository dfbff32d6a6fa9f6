import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmcore
from tests.support import plugins
from tests.support.commands import command
from tests.support.problems import LOSSES, make
from tests.support.processes import python, run
from tests.support.shared import data_file

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(loss="gaussian", names="abcdef", **more):
    """Write data.csv, and return X, y and the arguments that name them."""
    X, y = make(loss)
    target = {"y": y} if y.ndim == 1 else {"time": y[:, 0], "status": y[:, 1]}
    X = pd.DataFrame(X, columns=list(names))
    X.assign(**target, **more).to_csv("data.csv", index=False)
    return X, y, ["data.csv", "--target", ",".join(target), "--loss", loss]


def table(outcome):
    assert outcome.code == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))


@pytest.mark.parametrize("loss", LOSSES)
def test_fit_save_and_predict(loss):
    w, o = np.linspace(1, 2, 80), np.cos(np.arange(80))
    X, y, data = write(loss, w=w, o=o)
    flags = ["--weights", "w", "--offset", "o", "--drop", "f", "--penalty", "scad:a=3"]
    found = command("fit", *data, *flags, "--lam", 0.05, "--json", "--save", "model.json").json
    options = {"loss": loss, "penalty": mmcore.get_penalty("scad", a=3), "sample_weight": w}
    fit = mmcore.fit(X.drop(columns="f"), y, lam=0.05, offset=o, **options)
    assert found["coef"] == pytest.approx(dict(zip("abcde", fit.coef, strict=True)))
    assert_allclose([found["intercept"], found["objective"]], [fit.intercept, fit.objective])
    assert found["certificate"]["status"] == "converged"
    X.assign(o=o).iloc[:, ::-1].to_csv("new.csv", sep=";")
    assert_allclose(
        table(command("predict", "model.json", "new.csv")).prediction, fit.predict(X, o)
    )


def test_tuning_screening_and_errors():
    X, y, data = write()
    assert command("fit", *data, "--json").json["lam"] == pytest.approx(mmcore.tune(X, y).best.lam)
    flags = ["--criterion", "cv_1se", "--cv", 4, "--seed", 3, "--jobs", 1, "--std-errors"]
    best = mmcore.screen(X, y, size=3, criterion="cv_1se", cv=4, seed=3).best
    found = command("fit", *data, *flags, "--screen-size", 3, "--json").json
    errors = np.array(list(found["std_errors"].values()), float)
    assert_allclose(errors, mmcore.infer(best, X, y).std_errors)
    text = command("fit", *data, *flags, "--screen").out
    assert all(part in text for part in ("screened 6", "4-fold cv_1se", "std error"))


def test_strata_and_survival_curves():
    X, y, data = write("cox", site=(site := ["n", "s"] * 40))
    command("fit", *data, "--strata", "site", "--lam", 0.05, "--save", "m.json")
    curves = table(command("predict", "m.json", "data.csv", "--times", "1,2", "--strata", "site"))
    fit = mmcore.fit(X, y, lam=0.05, loss="cox", strata=site)
    assert_allclose(curves, fit.predict_survival(X, [1, 2], strata=site))


def test_prediction_codes_categories_as_the_fit_did():
    X, y, data = write(g=(g := np.arange(80) % 3))
    command("fit", *data, "--categorical", "g", "--lam", 0.01, "--save", "m.json")
    wanted = mmcore.fit(X.assign(g=pd.Categorical(g)), y, lam=0.01).predict(X.assign(g=2))
    X.assign(g=[None, *[2] * 79]).astype({"g": "Int64"}).to_csv("new.csv", index=False)
    found = table(command("predict", "m.json", "new.csv", "--drop-missing")).prediction
    assert_allclose(found, [np.nan, *wanted[1:]])
    X.assign(g=7).to_csv("new.csv", index=False)
    assert "level '7' in line 2" in command("predict", "m.json", "new.csv").refusal


def test_a_path_is_a_table_whose_names_stay_text():
    X, y, data = write(names=["=1+1", "@x", "$\\bad{$", "[red]", "\x1b[2J", "f"])
    rows = table(command("path", *data, "--n-lams", 5, "--save", "p.json", "--plot", "p.png"))
    path = mmcore.fit_path(X, y, n_lams=5)
    assert list(rows.columns[4:]) == ["'=1+1", "'@x", "$\\bad{$", "[red]", "\\x1b[2J", "f"]
    assert_allclose(rows.iloc[:, 4:], path.coefs)
    assert_allclose(table(command("predict", "p.json", "data.csv")).iloc[:, 4], path[4].predict(X))


@pytest.mark.parametrize("flags", [[], ["--lam", "0.1"]])
def test_plots(flags, tmp_path):
    assert command("fit", *write()[2], *flags, "--plot", "fit.svg").code == 0
    assert ("iteration" if flags else "held-out loss") in (tmp_path / "fit.svg").read_text()


def test_mixture(tmp_path):
    X, y = make()
    y += 9 * (np.arange(80) % 4 == 0)
    pd.DataFrame(X).assign(y=y).to_csv("data.csv", index=False)
    flags = ["--components", "1-2", "--starts", 2, "--save", "m.json", "--plot", "m.png"]
    found = command("mixture", "data.csv", "--target", "y", *flags, "--json").json
    assert_allclose(found["proportions"], [0.75, 0.25], atol=0.02)
    wanted = mmcore.load("m.json").predict(X)
    assert_allclose(table(command("predict", "m.json", "data.csv")).prediction, wanted)
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")


def test_no_convergence_exits_1_and_says_why():
    outcome = command("fit", *write("logistic")[2], "--lam", 0.01, "--max-iter", 1, "--json")
    assert outcome.code == 1
    assert '"status": "max_iter"' in outcome.out
    assert "Raise max_iter" in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--penalty", "scda"], "Did you mean 'scad'"),
        (["--penalty", "scad:3"], "scad:key=value"),
        (["--lam", "x"], "--lam"),
        (["--lam", "-1"], "at least 0"),
        (["--loss", "poisson"], "negative for the Poisson loss, but line "),
        (["--weights", "a"], "must not be negative, but line "),
        (["--features", "y"], "both the target and a feature"),
        (["--save", "data.csv"], "it is an input"),
        (["--save", "nowhere/m.json"], "folder does not exist"),
        (["--plot", "x.docx"], "ends in .png"),
        (["--plugin", "absent.py"], "no Python file"),
        (["--no-such-flag"], "No such option"),
    ],
)
def test_bad_input_exits_2_with_one_line(flags, message):
    assert message in command("fit", *write()[2], *flags).refusal


def test_plugins_and_an_unpackaged_one(fresh_registry):
    lines = command("plugins", "--plugin", plugins.__file__).out.splitlines()
    assert ["penalty", "scad", "a=3.7", "mist-mm", "Fan"] in [line.split()[:5] for line in lines]
    X, y, data = write("cauchy")
    found = command("fit", *data, "--plugin", plugins.__file__, "--lam", 0.1, "--json").json
    assert found["objective"] == pytest.approx(mmcore.fit(X, y, lam=0.1, loss="cauchy").objective)


def test_demo():
    outcome = command("demo")
    rows = [line.split() for line in outcome.out.splitlines() if line.startswith("x")]
    assert len(rows) >= 5
    assert all(abs(float(true) - float(fitted)) < 0.3 for _, true, fitted in rows)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("heart.csv", "--target chd --loss logistic --penalty scad"),
        ("dlbcl.csv.gz", "--target time,status --loss cox --penalty mcp"),
    ],
)
def test_real_data(name, flags):
    found = command("fit", data_file(name), *flags.split(), "--json").json
    assert (found["criterion"], found["certificate"]["converged"]) == ("cv", True)


def test_help_loads_no_numba_and_a_fit_loads_no_extra():
    code = "import sys, mmcore.cli; mmcore.cli.main(['fit', '--help'])\n"
    code += "assert 'numba' not in sys.modules\n"
    code += "from mmcore import *; fit([[0], [1]], [0, 1], lam=0.1)\n"
    code += "assert not {'sklearn', 'matplotlib', 'dask', 'pandas', 'hypothesis'} & {*sys.modules}"
    assert "--target" in python(code)
    assert run(sys.executable, "-m", "mmcore", "--version") == f"mmcore {mmcore.__version__}\n"
