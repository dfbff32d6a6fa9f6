"""Rows stay paired."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mmcore
from mmcore.estimators import MMClassifier, MMRegressorCV, MMSurvival

RNG, N = np.random.default_rng(0), 600
FRAME = pd.DataFrame(RNG.standard_normal((N, 3)), columns=["a", "b", "shift"])
FRAME = FRAME.assign(id=range(N), key=RNG.integers(0, 20, N), w=RNG.uniform(0.5, 2, N))
FRAME["y"] = 2 * FRAME["a"] - FRAME["b"] + FRAME["shift"] + 0.1 * RNG.standard_normal(N)
SHUFFLES = {
    "merge": lambda d: d.drop(columns="y").merge(d[["id", "y"]].shuffle("y"), on="id"),
    "sort_values": lambda d: d.sort_values("key"),
    "set_index": lambda d: d.set_index("key"),
    "filtered": lambda d: (s := d.shuffle("key"))[s["id"] >= 0],
}


def arguments(d):
    return {"X": d[["a", "b"]], "y": d["y"], "sample_weight": d["w"], "offset": d["shift"]}


@pytest.mark.parametrize("how", SHUFFLES)
def test_columns_of_one_shuffled_frame_stay_together(how):
    d = SHUFFLES[how](dd.from_pandas(FRAME, 3))
    fit, wanted = (mmcore.fit(**arguments(each), lam=0.01) for each in (d, FRAME))
    np.testing.assert_allclose(fit.coef, wanted.coef, rtol=1e-8)
    given = fit.predict(d[["b", "a"]], d["shift"]).compute()
    np.testing.assert_allclose(np.sort(given), np.sort(fit.predict(FRAME, FRAME["shift"])))


def test_each_pass_over_a_shuffled_frame_deals_the_same_folds():
    d = dd.from_pandas(FRAME, 3).shuffle("key")
    options = {"loss": "huber", "lams": [0.1], "cv": 2, "criterion": "cv"}
    first, second = (mmcore.tune(d[["a", "b"]], d["y"], **options) for _ in range(2))
    np.testing.assert_allclose(first.fold_scores, second.fold_scores, rtol=1e-6)


def test_what_was_shuffled_apart_warns():
    d = dd.from_pandas(FRAME, 3).sort_values("key")
    for X, y in (d[["a"]], FRAME["y"].to_numpy()), (d[["a"]].values, d["y"].values):
        with pytest.warns(UserWarning, match="may be mispaired"):
            mmcore.fit(X, y, lam=0.1)


@pytest.mark.parametrize("mode", ["transposed", "copy-on-write"])
def test_a_memory_map_reaches_workers_as_it_is(mode, tmp_path):
    values = FRAME[["a", "b", "shift", "y"]].to_numpy()
    np.save(tmp_path / "a.npy", np.ascontiguousarray(values.T))
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r" if mode == "transposed" else "c")
    if mode != "transposed":
        mapped[3] *= -1
    X, y = mapped[:3].T, mapped[3]
    wanted = mmcore.tune(np.array(X), np.array(y), lams=[0.1], n_jobs=1).scores
    np.testing.assert_allclose(mmcore.tune(X, y, lams=[0.1], n_jobs=2).scores, wanted)


def test_indexes_in_another_order_warn_once():
    X, y, turned = FRAME[["a", "b"]], FRAME["y"], FRAME[::-1]
    times = pd.DataFrame({"t": np.exp(y), "d": 1})
    fit, regressor = mmcore.fit(X, y, lam=0.1), MMRegressorCV(lams=[0.1]).fit(X, y)
    for name, call in [
        ("y", lambda: mmcore.fit(X, turned["y"], lam=0.1)),
        ("sample_weight", lambda: mmcore.fit(X.to_numpy(), y, lam=0.1, sample_weight=turned["w"])),
        ("strata", lambda: mmcore.fit(X, times, lam=0.1, loss="cox", strata=turned["key"])),
        ("cv_groups", lambda: mmcore.tune(X, y, lams=[0.1], cv_groups=turned["key"])),
        ("offset", lambda: fit.predict(X, turned["shift"])),
        ("risk", lambda: mmcore.concordance(times, turned["a"])),
        ("y", lambda: MMClassifier().fit(X, turned["y"] > 0)),
        ("offset", lambda: MMSurvival().fit(X, times, offset=turned["shift"])),
        ("y", lambda: regressor.score(X, turned["y"])),
    ]:
        with pytest.warns(UserWarning, match=f"the index of {name} holds") as said:
            call()
        assert len(said) == 1


def test_indexes_with_other_labels_are_paired_by_position():
    X, y = FRAME[["a", "b"]], FRAME["y"]
    moved = mmcore.fit(X, y.set_axis(y.index + 7), lam=0.1)
    assert moved.coef.tolist() == mmcore.fit(X, y, lam=0.1).coef.tolist()
