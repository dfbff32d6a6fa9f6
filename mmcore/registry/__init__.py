"""Plugin hooks, discovery, and look-up by name."""

from mmcore.registry.catalogue import BROKEN, HOOKS, send_by_value
from mmcore.registry.lookup import (
    available,
    entries,
    get_accelerator,
    get_loss,
    get_majorizer,
    get_penalty,
    is_built_in,
    name_of,
)
from mmcore.registry.travel import Parcel, adopt, export
