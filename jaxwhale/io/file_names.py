"""Turn a user's names into file names that are valid, and distinct, on Linux, macOS and Windows alike."""

import hashlib
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f\ud800-\udfff]|[. ]\Z')
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?", re.IGNORECASE)
_KEPT_LETTERS, _DIGEST_LETTERS = 40, 8


def portable_names(
    names: Iterable[str], folder: Path, longest: int, *, suffix: str = "", reserved: Iterable[str] = ()
) -> dict[str, str]:
    """For each name, one to use in `folder` before `suffix`. Most stay as they are.

    A name gets a stand-in if some system refuses it, if it has more than `longest` bytes, or if some system takes it
    for another: an earlier one, one that is `reserved`, or one that an earlier run left in the folder.
    """
    taken, chosen = set(map(_folded, reserved)), dict[str, str]()
    present: list[str] = []
    with suppress(OSError):
        present = os.listdir(folder)

    def free(name: str) -> bool:
        return _folded(name) not in taken and not _present_as_another(name + suffix, present, folder)

    for name in dict.fromkeys(names):
        own = [name] if _is_valid(name, longest) else []
        stand_ins = (_stand_in(name, attempt) for attempt in itertools.count())
        chosen[name] = next(filter(free, itertools.chain(own, stand_ins)))
        taken.add(_folded(chosen[name]))
    return chosen


def _is_valid(name: str, longest: int) -> bool:
    return not (_FORBIDDEN.search(name) or _DEVICE.fullmatch(name)) and 0 < len(name.encode()) <= longest


def _folded(name: str) -> str:
    """Windows compares names in upper case. macOS ignores case too, and how an accent is encoded."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", name).upper().casefold())


def _present_as_another(name: str, present: list[str], folder: Path) -> bool:
    alike = [unicodedata.normalize("NFC", other) for other in present if _folded(other) == _folded(name)]
    # A disk on macOS may list a name with its accents encoded otherwise than they were written.
    return bool(alike) and not (unicodedata.normalize("NFC", name) in alike and os.path.lexists(folder / name))


def _stand_in(name: str, attempt: int) -> str:
    """The name's beginning, and a digest of the whole, which is the same in every run."""
    digest = hashlib.sha256(f"{attempt} {name}".encode(errors="surrogatepass")).hexdigest()
    beginning = re.sub(r"%[0-9A-F]?\Z", "", re.sub(r"[^\w%+-]", "_", name)[:_KEPT_LETTERS])
    return f"{beginning or '_'}-{digest[:_DIGEST_LETTERS]}"
