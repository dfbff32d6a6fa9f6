"""Where pickles of the first release look for this name."""

from mmcore.inference.api import infer as infer
