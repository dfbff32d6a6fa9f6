"""One objective before lam is chosen: its coordinates, its loss, its null fit and its penalties."""

from mmcore.model.coordinates import Coordinates
from mmcore.model.model import Model
from mmcore.model.null import NullFit
from mmcore.model.penalties import Penalties
from mmcore.model.settings import Adaptive, Settings
