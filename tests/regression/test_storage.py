import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmcore
from tests.support import plugins
from tests.support.problems import LOSSES, make

# Written by the first release, and never to be changed.
FORMAT_1 = Path(__file__).parent / "format_1"


def with_categories(X):
    return pd.DataFrame(X, columns=list("abcdeé")).assign(g=np.resize(["u", "v", "w"], len(X)))


def round_trip(model, folder):
    model.save(folder / "model.json")
    loaded = mmcore.load(folder / "model.json")
    assert loaded.summary() == model.summary()
    return loaded


@pytest.mark.parametrize("loss", LOSSES)
def test_fits_and_paths_predict_bit_for_bit(loss, tmp_path):
    X, y = make(loss)
    X, penalty = with_categories(X), mmcore.get_penalty("mcp", a=7.5)
    path = mmcore.fit_path(X, y, loss=loss, penalty=penalty, n_lams=3)
    for fit in (round_trip(path, tmp_path)[2], round_trip(path[2], tmp_path)):
        assert fit.predict(X).tobytes() == path[2].predict(X).tobytes()
        assert (fit.penalty, fit.certificate) == (penalty, path.certificates[2])


def test_baselines_labels_and_mixtures(tmp_path):
    X, y = make("cox")
    fit = mmcore.fit(X, y, lam=0.05, loss="cox", strata=(strata := np.arange(80) % 2))
    curves = [
        m.predict_survival(X, [1, 2], strata=strata) for m in (fit, round_trip(fit, tmp_path))
    ]
    assert np.array_equal(*curves)
    fit = mmcore.fit(X, np.where(y[:, 0] > 1, "late", "early"), lam=0.05, loss="logistic")
    assert (
        round_trip(fit, tmp_path).predict(X, kind="class") == fit.predict(X, kind="class")
    ).all()
    z = X[:, 0] + 9 * strata + np.log(y[:, 0])
    for variance in ("common", "separate"):
        mixture = mmcore.fit_mixture(X, z, n_components=2, lam=0.1, variance=variance, n_starts=2)
        loaded = round_trip(mixture, tmp_path)
        assert np.array_equal(loaded.responsibilities(X, z), mixture.responsibilities(X, z))


def test_files_of_format_1_still_open():
    X = pd.DataFrame({"dose": [0.5, 2.0], "site": ["north", "south"]})
    wanted = json.loads((FORMAT_1 / "predictions.json").read_text())
    fit, path, mixture = (mmcore.load(FORMAT_1 / f"{kind}.json") for kind in wanted)
    assert_allclose(fit.predict_survival(X, [0.3, 1], strata=["a", "b"]), wanted["fit"], rtol=1e-13)
    assert_allclose([each.predict(X) for each in path], wanted["path"], rtol=1e-13)
    assert_allclose(mixture.responsibilities(X, [1, 2]), wanted["mixture"], rtol=1e-11)
    assert path[0].classes.tolist() == ["no", "yes"]
    assert fit.certificate.converged


def test_a_plugin_is_found_by_name_alone(tmp_path, fresh_registry):
    fit = mmcore.fit(*make(), lam=0.1, loss=plugins.Cauchy(2.0))
    with pytest.raises(ValueError, match="Cauchy, because it is not registered"):
        fit.save(tmp_path / "model.json")
    mmcore.register(plugins)
    assert round_trip(fit, tmp_path).loss == plugins.Cauchy(2.0)
    file = tmp_path / "model.json"
    file.write_text(file.read_text().replace("cauchy", "this"))
    with pytest.raises(ValueError, match="needs the loss 'this', which is not installed"):
        mmcore.load(file)
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:200], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "a,b\n1,2\n", "not an mmcore model"),
        (lambda text: '{"coef": [1]}', "not an mmcore model"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer.*upgrade"),
        (lambda text: text.replace('"intercept"', '"other"'), "damaged: it lacks 'intercept'"),
        (lambda text: text.replace('"north", ', ""), "damaged: the coefficients do not match"),
    ],
)
def test_bad_files(spoil, message, tmp_path):
    (tmp_path / "bad").write_text(spoil((FORMAT_1 / "fit.json").read_text()))
    with pytest.raises(ValueError, match=message):
        mmcore.load(tmp_path / "bad")


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    (file := tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        mmcore.load(FORMAT_1 / "fit.json").save(file)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
