"""A table's bytes from disk."""

from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from jaxwhale.errors import InputError
from jaxwhale.io.tables.limits import MAX_BYTES, check_size


def read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file in it.")
        if not path.exists():
            raise InputError(f"{path}: there is no such file. {_near_miss(path)}")
        if not path.is_file():
            # A pipe or a device might never end.
            raise InputError(f"{path}: this is not an ordinary file. Save the table to a file.")
        check_size(str(path), size=path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: the file cannot be read ({error.strerror}). Check its permissions, and close it elsewhere."
        ) from None
    check_size(str(path), size=len(content))
    return content


def _near_miss(path: Path) -> str:
    try:
        names = {entry.name.casefold(): entry.name for entry in islice(path.parent.iterdir(), 5000)}
    except (OSError, ValueError):
        return f"Check the folder '{path.parent}' too: it cannot be opened."
    if close := get_close_matches(path.name.casefold(), names, n=1, cutoff=0.7):
        return f"Did you mean '{names[close[0]]}'?"
    return "Check its name and folder."
