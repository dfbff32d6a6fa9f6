"""The fast path: a proximal Newton method on working sets."""

from mmcore_standard.majorizers.newton.majorizer import Newton

__all__ = ["Newton"]
