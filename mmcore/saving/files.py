"""The JSON file around a result: its format, its version, and what can be wrong with it."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mmcore.io import replacing
from mmcore.saving.codec import MissingPlugin, decode, encode
from mmcore.saving.migrations import VERSION, migrate

FORMAT = "mmcore"


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, atomically."""
    document = {"format": FORMAT, "version": VERSION, "kind": type(model).__name__.lower()}
    text = json.dumps(document | encode(model), allow_nan=False)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="ascii")


def load_model(path: str | os.PathLike[str], kinds: Mapping[str, type]) -> Any:
    """Read a result of one of these `kinds`."""
    text = Path(path).read_bytes()
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        ours = f'"format": "{FORMAT}"'.encode() in text[:100] or not text.strip()
        fault = "is truncated or damaged" if ours else "is not an mmcore model: it is not JSON"
        raise ValueError(f"{path} {fault}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not an mmcore model")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this mmcore's {VERSION}; "
            "upgrade mmcore to read it"
        )
    try:
        model = decode(kinds[document["kind"]], migrate(document))
        model._require_consistent()
    except MissingPlugin as error:
        raise ValueError(f"{path} {error}") from None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        MemoryError,
        TypeError,
        ValueError,
    ) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {detail}") from error
    return model
