"""A seeded slice of the random problems; their module runs any number more."""

import pytest

from tests.support.random_problems import faults


@pytest.mark.parametrize("first", range(0, 320, 40))
def test_no_fit_is_at_fault(first):
    assert {seed: found for seed in range(first, first + 40) if (found := faults(seed))} == {}
