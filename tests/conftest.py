import os

# Before NumPy loads. The tests run side by side, and those about threads set their own limits.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def fresh_registry(monkeypatch):
    """Let a test register plugins without leaving them behind."""
    monkeypatch.setattr("mmcore.registry.catalogue._catalogue", None)
