"""One broken plugin breaks only itself, and registered ones reach other processes."""

import importlib.util
import sys

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

import mmcore
from mmcore.estimators import MMRegressor
from tests.support.processes import python

X = np.random.default_rng(0).standard_normal((40, 3))
Y = X[:, 0] + X[:, 1] ** 2
BROKEN = {
    "exits": "raise SystemExit(3)",
    "raises": "class M(mmcore.Majorizer):\n def __init__(s): import absent\n def majorize(s): pass",
    "quits": "class M(mmcore.Majorizer):\n def __init__(s): exit(4)\n def majorize(s): pass",
    "ranks": "class M(mmcore.Majorizer):\n rank = 'top'\n def majorize(s): pass",
    "other": "M = dict",
}
SOURCE = """
from dataclasses import dataclass
import mmcore

@dataclass(frozen=True)
class Shifted(mmcore.Loss):
    def value(self, y, eta): return (y + {shift} - eta) ** 2 / 2
    def gradient(self, y, eta): return eta - y - {shift}

class Plain(mmcore.Accelerator):
    def propose(self, step, x, memory): return step(x)

class Mine(type(mmcore.get_majorizer("mist"))):
    accelerator = "plain"

@mmcore.hookimpl
def mmcore_losses(): return {{"shifted": Shifted}}
@mmcore.hookimpl
def mmcore_accelerators(): return {{"plain": Plain}}
@mmcore.hookimpl
def mmcore_majorizers(): return {{"mine": Mine}}
"""


def test_broken_plugins_leave_other_fits_alone(tmp_path):
    (info := tmp_path / "third-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: third\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[mmcore]\n" + "".join(f"{n} = {n}\n" for n in BROKEN))
    for name, body in BROKEN.items():
        hook = f"@mmcore.hookimpl\ndef mmcore_majorizers(): return {{'{name}': M}}\n"
        (tmp_path / f"{name}.py").write_text(f"import mmcore\n{body}\n{hook}")
    code = f"""
import sys; sys.path.append({str(tmp_path)!r})
import mmcore, mmcore.cli
print(mmcore.fit([[0], [1]], [0, 2], lam=0).coef, mmcore.cli.main(["plugins"]))"""
    assert python(code).splitlines()[-1] == "[2.] 0"


@pytest.mark.usefixtures("fresh_registry")
def test_registered_names_and_their_edits_reach_workers(tmp_path, monkeypatch):
    for shift in 0, 100:
        (file := tmp_path / "mine.py").write_text(SOURCE.format(shift=shift))
        spec = importlib.util.spec_from_file_location("mine", file)
        monkeypatch.setitem(sys.modules, "mine", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        mmcore.register(module)
        fit = mmcore.fit(X, Y, lam=0.1, loss="shifted")
        assert fit.intercept == pytest.approx(mmcore.fit(X, Y, lam=0.1).intercept + shift)
        for options in {"majorizer": "mine"}, {"loss": "shifted"}:
            here, there = (mmcore.tune(X, Y, lams=[0.1], n_jobs=k, **options) for k in (1, 2))
            np.testing.assert_allclose(there.scores, here.scores)
        searches = (GridSearchCV(MMRegressor(), {"loss": ["shifted"]}, n_jobs=k) for k in (1, 2))
        here, there = (search.fit(X, Y).best_score_ for search in searches)
        assert there == pytest.approx(here)
