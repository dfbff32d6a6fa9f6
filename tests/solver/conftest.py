import pytest

from mmcore.solver.following import Leader
from mmcore.solver.following.follower import Follower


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


@pytest.fixture
def models(monkeypatch):
    """The names of the models that took rounds, in turn."""
    names, advance = [], Follower.advance

    def recorded(self, *given):
        if names[-1:] != [name := type(self._model).__name__]:
            names.append(name)
        return advance(self, *given)

    monkeypatch.setattr(Follower, "advance", recorded)
    return names
