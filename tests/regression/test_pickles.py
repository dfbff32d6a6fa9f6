"""Objects that the first release pickled still open, and answer as they did."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import InconsistentVersionWarning

import mmcore

FOLDER = Path(__file__).parent / "pickles_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def old():
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads((FOLDER / "results.pickle").read_bytes())


@pytest.mark.parametrize("name", EXPECTED["predictions"])
def test_predictions_are_unchanged(old, name):
    model = getattr(old[name], "best", old[name])
    new = pd.DataFrame({"dose": [0.5, 2.0], "site": ["north", "south"]})
    assert np.asarray(model.predict(new)).tolist() == pytest.approx(EXPECTED["predictions"][name])


@pytest.mark.parametrize("name", EXPECTED["summaries"])
def test_summaries_are_unchanged(old, name):
    assert old[name].summary() == EXPECTED["summaries"][name]


def test_they_pickle_again_and_save(old, tmp_path):
    again = pickle.loads(pickle.dumps(old))
    for name in "fit", "cox", "path", "mixture":
        again[name].save(tmp_path / "model.json")
        assert mmcore.load(tmp_path / "model.json").summary() == EXPECTED["summaries"][name]
