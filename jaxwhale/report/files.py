"""The files of a run."""

from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jaxwhale.api.result import Result, tables_of
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.destination import Destination
from jaxwhale.io.export import strict_json, write_csv

SUFFIX = ".jaxwhale"
_RECORD = "run.json"


def begin(folder: Path) -> Destination:
    """The record is written first and last: it proves the folder writable, and marks a run that did not finish."""
    write_atomically(folder / _RECORD, strict_json({"finished": False}).encode())
    return Destination(folder)


def save_result(out: Destination, result: Result, *labels: str) -> None:
    """The result and its tables, under a path of `labels`."""
    stem = "/".join(map(_file_name, labels))
    out.put(f"{stem}{SUFFIX}", result.save)
    marks = {"data": "synthetic"} if result.provenance["synthetic"] else {}
    marks |= {} if result.trusted else {"trusted": "False"}
    for name, table in tables_of(result).items():
        out.put(f"{stem}-{name}.csv", partial(write_csv, table=table.assign(**marks)))


def stale_files(out: Destination) -> dict[str, str | None]:
    """Each file that could not be written, with the one that stands in for it."""
    return {out.label(file.path): out.label(file.kept_as) if file.kept_as else None for file in out.stale}


def finish(out: Destination, record: dict[str, Any]) -> None:
    record = record | {"finished": True, "files": sorted(map(out.label, out.written))}
    out.put(_RECORD, partial(write_atomically, content=strict_json(record).encode()))


def _file_name(label: str) -> str:
    """Whatever the label, one harmless name inside the folder."""
    name = quote(label, safe="+")
    return "%2E" + name[1:] if name.startswith(".") else name or "%"
