"""Where compiled kernels are kept: in the user's cache folder, and never in the package.

Each installation has a folder of its own, so an upgrade overwrites its files and none pile up.
Every file is sealed with a digest of its content and of all that shaped the code. One that is stale
or damaged fails that seal, and the kernel is compiled afresh.

numba has no public way to place one function's cache, so this builds on its caching classes.
"""

import contextlib
import hashlib
import pickle
import sys
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, config, serialize
from platformdirs import user_cache_path

_PACKAGE = Path(__file__).resolve().parent
# Read at import, so that code which is edited later cannot lend its name to this process's kernels.
_SOURCES = [path.read_bytes() for path in sorted(_PACKAGE.glob("*.py"))]
_TOOLS = sys.version, numba.__version__, llvmlite.__version__, np.__version__, config.BOUNDSCHECK
_STAMP = hashlib.sha256(b"\0".join([repr(_TOOLS).encode(), *_SOURCES])).digest()


def _seal(content: bytes) -> bytes:
    return hashlib.sha256(_STAMP + content).digest()


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator | None":
        locator = cls()
        locator.ensure_cache_path()
        return locator if _SOURCES else None

    def get_cache_path(self) -> str:
        root = Path(config.CACHE_DIR or user_cache_path("mmcore", appauthor=False))
        installation = hashlib.sha256(repr((sys.prefix, _PACKAGE)).encode()).hexdigest()
        return str(root / f"kernels-{installation[:16]}")

    def get_source_stamp(self) -> bytes:
        return _STAMP

    def get_disambiguator(self) -> str:
        return "0"  # A kernel's module and name are enough.


class _Sealed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return _seal(content), content

    def rebuild(self, context: Any, payload: tuple[bytes, bytes]) -> Any:
        seal, content = payload
        return super().rebuild(context, pickle.loads(content)) if seal == _seal(content) else None


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Sealed

    def __init__(self, function: Any, label: str) -> None:
        super().__init__(function)
        # Processes that save at once could mix up two signatures in one index.
        name = f"{self._impl.filename_base}.{label}"
        self._cache_file = caching.IndexDataCacheFile(self._cache_path, name, _STAMP)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # A full disk, or a damaged read-only index.
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any, label: str) -> None:
    """Give a jitted function this cache, if there is anywhere to write it."""
    with contextlib.suppress(OSError, RuntimeError):
        dispatcher._cache = _Cache(dispatcher.py_func, label)
