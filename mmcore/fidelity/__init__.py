"""The loss as a function of the coefficients: a design joined to a bound loss."""

from mmcore.fidelity.banded import Band, BandedFidelity, Sides
from mmcore.fidelity.base import Evaluated, Tilted
from mmcore.fidelity.gram import WIDEST_GRAM, through_gram
from mmcore.fidelity.kinked import KinkedFidelity, join
from mmcore.fidelity.pools import NoEvents, WithPool
from mmcore.fidelity.profiled import ProfiledFidelity
from mmcore.fidelity.rows import DataFidelity, RowFidelity, RowHessian
from mmcore.fidelity.spread import (
    LARGEST_GUESS,
    Batch,
    RemoteFidelity,
    SpreadFidelity,
    likely_members,
)
from mmcore.fidelity.windowed import WindowedFidelity, over_points
