"""How far to trust a fit: standard errors, intervals, and false discovery rates."""

from mmcore.inference.discoveries import FalseDiscoveries
