"""The loss as a function of the coefficients: a design joined to a bound loss."""

from mmcore.fidelity.base import Evaluated, Tilted
from mmcore.fidelity.gram import through_gram
from mmcore.fidelity.intercept import fit_intercepts
from mmcore.fidelity.kinked import KinkedFidelity, join
from mmcore.fidelity.rows import DataFidelity, RowFidelity
from mmcore.fidelity.spread import SpreadFidelity
