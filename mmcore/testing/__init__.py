"""Checks of a plugin's maths, on hypothesis. They need no pytest, and are seeded.

Each returns quietly, or raises an `AssertionError` with the broken law and an example to paste.
"""

try:
    import hypothesis
except ImportError as error:
    raise ImportError("checking plugins needs hypothesis; install the extra 'testing'") from error

from mmcore.testing import strategies
from mmcore.testing.algorithms import check_mm
from mmcore.testing.running import (
    check_accelerator,
    check_loss,
    check_majorizer,
    check_pair,
    check_penalty,
    check_surrogate,
    laws_for,
    parametrize_with_checks,
)

__all__ = [
    "check_accelerator",
    "check_loss",
    "check_majorizer",
    "check_mm",
    "check_pair",
    "check_penalty",
    "check_surrogate",
    "parametrize_with_checks",
    "strategies",
]
