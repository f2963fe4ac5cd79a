"""Finished chunks of a bootstrap or a trial on disk, so that a killed run resumes."""

import hashlib
import io
import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwhale._version import __version__
from jaxwhale.errors import InputError
from jaxwhale.io.atomic import write_atomically

_log = logging.getLogger(__name__)  # not `warnings`, which a filter can turn into an error


class Checkpoints:
    """Each job has a folder named after all that decides its numbers, so no other job's chunks are picked up."""

    def __init__(self, folder: Path, job: Any) -> None:
        leaves, structure = jax.tree.flatten(job)
        text = re.sub(r" at 0x[0-9a-f]+", "", f"{__version__} {jax.__version__} {structure}")
        digest = hashlib.sha256(text.encode())
        for leaf in leaves:
            digest.update(np.asarray(leaf).tobytes())
        self.folder = folder / digest.hexdigest()[:24]
        self._warned = False

    def load(self, label: float, numbers: range) -> Any:
        try:
            with np.load(io.BytesIO(self._path(label, numbers).read_bytes()), allow_pickle=False) as saved:
                return tuple(saved[f"arr_{i}"] for i in range(len(saved))) or None
        except Exception:
            return None  # absent, or damaged in any of many ways: the chunk is computed again

    def save(self, label: float, numbers: range, *arrays: np.ndarray) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, *arrays)
        try:
            write_atomically(self._path(label, numbers), buffer.getvalue())
        except InputError as error:
            if not self._warned:
                _log.warning(
                    "Warning: a checkpoint cannot be written to %s (%s). The work goes on, but if it is killed "
                    "it will have more to repeat.",
                    self.folder.parent,
                    getattr(error.__cause__, "strerror", error),
                )
            self._warned = True

    def clear(self) -> None:
        with suppress(OSError):
            for path in self.folder.iterdir():
                path.unlink()
            self.folder.rmdir()

    def _path(self, label: float, numbers: range) -> Path:
        return self.folder / f"{label!r}_{numbers.start}_{numbers.stop}.npz"
