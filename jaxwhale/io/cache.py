"""The folder in which commands keep compiled code and checkpoints, and the limits on its size."""

import os
import re
import shutil
import time
from contextlib import suppress
from pathlib import Path

from jaxwhale.errors import InputError
from jaxwhale.io.atomic import require_writable

COMPILED_BYTES = 500 * 10**6
CHECKPOINT_BYTES = 100 * 10**6
_DAY = 24 * 3600
_CHECKPOINT_LIFE = 90 * _DAY
_IN_USE = 3600  # what changed within this many seconds may belong to a command that is running

# JAXWHALE_CACHE may name a folder that holds other things too, so only these names are ever deleted.
_PROGRAM = re.compile(r".+-cache")
_PARTIAL = re.compile(r"\..+\.[0-9a-f]{8}\.partial")
_JOB = re.compile(r"[0-9a-f]{24}")


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("JAXWHALE_CACHE") or user_cache_path("jaxwhale"))


def is_writable(folder: Path) -> bool:
    try:
        require_writable(folder / "trial")
    except InputError:
        return False
    return True


def trim(folder: Path, compiled_bytes: int = COMPILED_BYTES) -> None:
    """Delete what was used longest ago. Another command may be doing the same, so nothing here is an error."""
    _trim(folder / "compiled", _PROGRAM, compiled_bytes)
    _trim(folder / "compiled", _PARTIAL, 0, spared=_IN_USE)
    _trim(folder / "checkpoints", _JOB, CHECKPOINT_BYTES, spared=_IN_USE, life=_CHECKPOINT_LIFE)


def _trim(folder: Path, names: re.Pattern[str], limit: int, spared: float = -_DAY, life: float = float("inf")) -> None:
    now, entries = time.time(), []
    with suppress(OSError):
        for name in filter(names.fullmatch, os.listdir(folder)):
            with suppress(OSError):
                entries.append((now - (folder / name).stat().st_mtime, _size(folder / name), folder / name))
    total = 0
    for age, size, path in sorted(entries):
        total += size
        if age > life or (total > limit and age >= spared):
            with suppress(OSError):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _size(path: Path) -> int:
    return sum(part.stat().st_size for part in (path.iterdir() if path.is_dir() else [path]))
