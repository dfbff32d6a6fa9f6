import logging

import pytest

from mmcore.data import summary


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """Let the client have about 120 rows of six features, so that it never has a test's all."""
    monkeypatch.setattr(summary, "SAMPLE_ENTRIES", 120 * 14)


@pytest.fixture
def rounds(caplog):
    """Return a function that lists the rounds since its last call: if light, and the replies."""
    caplog.set_level(logging.DEBUG, "mmcore.rounds")

    def since():
        answers = [record.args for record in caplog.records if record.name == "mmcore.rounds"]
        caplog.clear()
        return answers

    return since
