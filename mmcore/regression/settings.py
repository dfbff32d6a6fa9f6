"""Where pickles of the first release look for these names."""

from mmcore.model import Adaptive as Adaptive
from mmcore.regression.arguments import adaptive as adaptive
