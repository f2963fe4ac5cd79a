"""Finished chunks of a bootstrap or a trial on disk, so that a killed run resumes."""

import io
import logging
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxwhale._streams import log_message
from jaxwhale.errors import InputError
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.fingerprints import IndescribableError, of_job

_NAME_LETTERS = 24
_log = logging.getLogger(__name__)  # not `warnings`, which a filter can turn into an error


class Checkpoints:
    """Each job has a folder named after all that decides its numbers, so no other job's chunks are picked up."""

    def __init__(self, folder: Path, job: Any) -> None:
        self._warned = False
        try:
            name = of_job(job)
        except IndescribableError as error:
            name = secrets.token_hex(_NAME_LETTERS)  # better to repeat the work than to resume another job's
            log_message(_log, f"Warning: this job cannot resume, since a new process could not recognise its {error}.")
        self.folder = folder / name[:_NAME_LETTERS]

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
                cause = getattr(error.__cause__, "strerror", error)
                log_message(
                    _log,
                    f"Warning: a checkpoint cannot be written to {self.folder.parent} ({cause}). The work goes on, "
                    "but if it is killed it will have more to repeat.",
                )
            self._warned = True

    def clear(self) -> None:
        with suppress(OSError):
            for path in self.folder.iterdir():
                path.unlink()
            self.folder.rmdir()

    def _path(self, label: float, numbers: range) -> Path:
        return self.folder / f"{label!r}_{numbers.start}_{numbers.stop}.npz"
