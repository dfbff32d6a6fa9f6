import pytest

from mmcore.solver.following import Leader


@pytest.fixture
def followed(monkeypatch):
    """The number of answers in each stride that passed."""
    counts, stride = [], Leader.stride

    def counted(self, *route):
        batch = stride(self, *route)
        counts.append(len(batch.b) if batch else 0)
        return batch

    monkeypatch.setattr(Leader, "stride", counted)
    return counts
