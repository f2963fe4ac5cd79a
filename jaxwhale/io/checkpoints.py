"""Finished chunks of a bootstrap on disk, so that a killed run resumes."""

import hashlib
import io
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwhale._version import __version__
from jaxwhale.io.atomic import write_atomically


class Checkpoints:
    """Each job has a folder named after all that decides its numbers, so no other job's chunks are picked up."""

    def __init__(self, folder: Path, job: Any) -> None:
        leaves, structure = jax.tree.flatten(job)
        text = re.sub(r" at 0x[0-9a-f]+", "", f"{__version__} {jax.__version__} {structure}")
        digest = hashlib.sha256(text.encode())
        for leaf in leaves:
            digest.update(np.asarray(leaf).tobytes())
        self.folder = folder / digest.hexdigest()[:24]

    def load(self, value: float, numbers: range) -> tuple[np.ndarray, np.ndarray] | None:
        try:
            with np.load(io.BytesIO(self._path(value, numbers).read_bytes()), allow_pickle=False) as saved:
                return saved["deviances"], saved["outcomes"]
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None  # absent or damaged: the chunk is computed again

    def save(self, value: float, numbers: range, deviances: np.ndarray, outcomes: np.ndarray) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, deviances=deviances, outcomes=outcomes)
        write_atomically(self._path(value, numbers), buffer.getvalue())

    def clear(self) -> None:
        with suppress(OSError):
            for path in self.folder.iterdir():
                path.unlink()
            self.folder.rmdir()

    def _path(self, value: float, numbers: range) -> Path:
        return self.folder / f"{value!r}_{numbers.start}_{numbers.stop}.npz"
