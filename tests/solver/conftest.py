import pytest

from mmcore.solver.following import Leader


@pytest.fixture
def followed(monkeypatch):
    """The number of answers in each stride that passed."""
    counts, stride = [], Leader.stride

    def counted(self, lams):
        batch = stride(self, lams)
        counts.append(len(batch.b) if batch else 0)
        return batch

    monkeypatch.setattr(Leader, "stride", counted)
    return counts
