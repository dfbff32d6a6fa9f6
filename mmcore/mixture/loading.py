"""Reads any saved result. It lives here because mixtures are the highest of them."""

import os

from mmcore.mixture.results import Mixture
from mmcore.results import Fit, Path
from mmcore.saving import load_model


def load(path: str | os.PathLike[str]) -> Fit | Path | Mixture:
    """Return the fit, path or mixture that `save` wrote, with the very same predictions.

    No code from the file is run, and nothing that it names is imported: its loss and penalty must
    already be installed or registered. A truncated, foreign or newer file is a `ValueError`.
    """
    return load_model(path, {"fit": Fit, "path": Path, "mixture": Mixture})
