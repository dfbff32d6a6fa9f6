"""Brings a file of any released format up to the present one, a version at a time."""

from typing import Any

Document = dict[str, Any]


def nest_schema(setup: Document, n_features: int) -> Document:
    """Gather the keys that format 1, and pickles of its time, kept loose in the setup."""
    keys = "coding", "classes", "strata_levels", "offset_name"
    schema = {key: setup[key] for key in keys} | {"n_features": n_features}
    return {key: value for key, value in setup.items() if key not in keys} | {"schema": schema}


def _from_1(document: Document) -> Document:
    setup = document["setup"]
    if document["kind"] == "mixture":  # It kept only the proportions that minimise its objective.
        document = document | {"penalized_proportions": document["proportions"]}
    return document | {"setup": nest_schema(setup, setup["factors"]["shape"][1])}


_STEPS = (_from_1,)
VERSION = len(_STEPS) + 1


def migrate(document: Document) -> Document:
    if (version := document.get("version")) not in range(1, VERSION + 1):
        raise ValueError(f"its format version is {version!r}")
    for step in _STEPS[document["version"] - 1 :]:
        document = step(document)
    return document
