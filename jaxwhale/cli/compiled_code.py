"""Keep compiled code for the next command.

JAX's own store writes in place and never replaces an entry, so one that a kill or a full disk has cut short draws a
warning for ever. JAX has no public hook for this; without the private ones, its own store serves.
"""

import atexit
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxwhale.errors import InputError
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.cache import COMPILED_BYTES, cache_folder, is_writable, trim

_CHECK_BYTES = 4


class Store:
    """Entries are written whole and end in a checksum, so commands can share them without a lock."""

    def __init__(self, folder: Path) -> None:
        self._path = folder  # JAX reads this name

    def get(self, key: str) -> bytes | None:
        path = _entry(self._path, key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(path)  # the longest unused go first
        value = content[:-_CHECK_BYTES]
        return value if value and content.endswith(_checksum(value)) else None

    def put(self, key: str, value: bytes) -> None:
        with suppress(InputError):  # the next command compiles it again
            write_atomically(_entry(self._path, key), value + _checksum(value))


def _entry(folder: Path, key: str) -> Path:
    return folder / f"{key}-cache"


def _checksum(value: bytes) -> bytes:
    return zlib.crc32(value).to_bytes(_CHECK_BYTES)


def _healing(read: Callable[..., Any], folder: Path) -> Callable[..., Any]:
    """An entry that JAX cannot load is deleted, so that it is compiled and stored anew."""

    def read_or_delete(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *arguments, **options)
        except Exception:
            with suppress(OSError):
                _entry(folder, cache_key).unlink()
            return None, None

    return read_or_delete


@cache
def keep_compiled_code() -> None:
    """A folder that the user gave to JAX is healed, but keeps JAX's format and limit: other programs may share it."""
    internals: Any = getattr(getattr(jax, "_src", None), "compilation_cache", None)
    limit = jax.config.values["jax_compilation_cache_max_size"]
    atexit.register(trim, cache_folder(), COMPILED_BYTES if limit < 0 else limit)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
    elif is_writable(folder := cache_folder() / "compiled"):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        if hasattr(internals, "get_file_cache"):
            internals.get_file_cache = lambda path: (Store(Path(path)), path)
    else:
        return
    if hasattr(internals, "get_executable_and_time"):
        internals.get_executable_and_time = _healing(internals.get_executable_and_time, folder)
