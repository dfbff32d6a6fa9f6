"""Where pickles of the first release look for this name."""

from mmcore.data import Coding as Coding
