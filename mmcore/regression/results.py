"""Where pickles of the first release look for these names."""

from mmcore.results import Fit as Fit, Path as Path, Setup as Setup
