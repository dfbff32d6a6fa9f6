"""Results to and from files, in every format that was ever released."""

from mmcore.saving.files import load_model, save_model
from mmcore.saving.migrations import nest_schema
