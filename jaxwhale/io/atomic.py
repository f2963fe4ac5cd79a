"""Writes that leave either the old file or the whole new one."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxwhale.errors import InputError


def write_atomically(path: Path, content: bytes) -> Path:
    """An InputError from here has the OSError as its cause."""
    with _explained(path):
        _require_file_or_nothing(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with _partial_file(path.parent, path.name, content) as partial:
            partial.replace(path)
    return path


def require_writable(path: Path) -> None:
    """Refuse now a place that `write_atomically` would refuse after the work. Nothing is left behind."""
    with _explained(path):
        _require_file_or_nothing(path)
        if os.name == "nt" and path.exists():
            path.open("r+b").close()  # only Windows refuses to replace a file that is open or read-only
        nearest = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
        with _partial_file(nearest, path.name, b"trial"):
            pass


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        maybe_open = isinstance(error, PermissionError) and os.path.isfile(path)
        remedy = "Close it if another program has it open, or choose" if maybe_open else "Choose"
        raise InputError(f"{path}: cannot be written ({error.strerror or error}). {remedy} another place.") from error


def _require_file_or_nothing(path: Path) -> None:
    with suppress(FileNotFoundError):
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            raise OSError(errno.EEXIST, "it is a folder" if stat.S_ISDIR(mode) else "it is not an ordinary file")


@contextmanager
def _partial_file(folder: Path, name: str, content: bytes) -> Iterator[Path]:
    partial = folder / f".{name[:40]}.{secrets.token_hex(4)}.partial"
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        with suppress(OSError):
            partial.unlink()
