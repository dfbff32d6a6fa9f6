"""Files of format 2, which every later release must open whole. They are never edited."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmcore

FOLDER = Path(__file__).parent / "format_2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def holds(new, old):
    """Say whether a document has all that an older one had."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items() if key != "version")
    return new == old


@pytest.mark.parametrize("name", EXPECTED["predictions"])
def test_it_predicts_as_it_did_and_loses_nothing(name, tmp_path):
    model = mmcore.load(FOLDER / f"{name}.json")
    assert_allclose(
        model.predict(pd.DataFrame(EXPECTED["X"])), EXPECTED["predictions"][name], 1e-13
    )
    model.save(tmp_path / "again.json")
    assert holds(
        *(
            json.loads(each.read_text())
            for each in (tmp_path / "again.json", FOLDER / f"{name}.json")
        )
    )
