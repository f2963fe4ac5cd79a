"""A folder for finished work. What cannot be written under its own name is kept under another."""

import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from jaxwhale.errors import InputError


class Stale(NamedTuple):
    """A path that does not hold what it should."""

    path: Path
    cause: str
    kept_as: Path | None

    def __str__(self) -> str:
        state = f"{self.path} could not be written ({self.cause}), so whatever is there is stale."
        return f"{state} The new one is {self.kept_as}." if self.kept_as else f"{state} No other place took it."


class Destination:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.written: list[Path] = []
        self.stale: list[Stale] = []
        self._stamp = f"{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
        self._spare: Path | None = None

    def put(self, name: str | Path, write: Callable[[Path], object]) -> Path | None:
        """Where `write`, which fails as `write_atomically` does, has put the file; None if nowhere."""
        path = self.folder / name
        if (cause := self._attempt(write, path)) is None:
            return path
        kept_as = next((other for other in self._other_places(Path(name)) if not self._attempt(write, other)), None)
        self.stale.append(Stale(path, cause, kept_as))
        return kept_as

    def label(self, path: Path) -> str:
        """Relative to the folder, unless the file had to go elsewhere."""
        return (path if self._spare in path.parents else path.relative_to(self.folder)).as_posix()

    def _attempt(self, write: Callable[[Path], object], path: Path) -> str | None:
        """Why it failed, if it did."""
        try:
            write(path)
        except (InputError, OSError) as error:
            cause = error.__cause__ or error
            return getattr(cause, "strerror", None) or repr(cause)
        self.written.append(path)
        return None

    def _other_places(self, name: Path) -> Iterator[Path]:
        """Beside it; beside its sub-folder, if that is the obstacle; on what may be another disk."""
        yield self.folder / name.parent / f"{name.stem}.{self._stamp}{name.suffix}"
        if name.parent.name:
            yield self.folder / f"{name.parent}.{self._stamp}" / name.name
        with suppress(OSError):
            self._spare = self._spare or Path(tempfile.mkdtemp(prefix="jaxwhale-kept-"))
        if self._spare:
            yield self._spare / name
