"""The files of a run."""

import re
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jaxwhale.api.result import Result, tables_of
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.destination import Destination
from jaxwhale.io.export import strict_json, write_csv
from jaxwhale.io.file_names import portable_names

SUFFIX = ".jaxwhale"
PAGE, SCENARIOS, STATUS, COMPARISON = "report.html", "scenarios.csv", "status.csv", "compare"
_RECORD = "run.json"
_OWN_FILES = (PAGE, SCENARIOS, STATUS, COMPARISON + SUFFIX, _RECORD)
_COMPARISON_TABLE = re.compile(rf"{COMPARISON}-\w+\.csv", re.IGNORECASE)
_LONGEST_FOLDER, _LONGEST_STEM = 100, 60  # Windows allows 260 characters for the whole path


def default_folder(study: str) -> Path:
    """Inside `results`, whatever the study's name. A slash in it makes a sub-folder."""
    folder = Path("results")
    for part in str(study).split("/"):
        folder /= portable_names([part], folder, _LONGEST_FOLDER)[part]
    return folder


def scenario_folders(out: Destination, scenarios: Collection[str]) -> dict[str, str]:
    escaped = {scenario: _escaped(scenario) for scenario in scenarios}
    reserved = [*_OWN_FILES, *filter(_COMPARISON_TABLE.fullmatch, escaped.values())]
    names = portable_names(escaped.values(), out.folder, _LONGEST_FOLDER, reserved=reserved)
    return {scenario: names[name] for scenario, name in escaped.items()}


def step_stems(out: Destination, folder: str, steps: Collection[str]) -> dict[str, str]:
    """How the paths of each step's files begin. A profile's step has the profiled name in it."""
    names = portable_names(map(_escaped, steps), out.folder / folder, _LONGEST_STEM, suffix=SUFFIX)
    return {step: f"{folder}/{names[_escaped(step)]}" for step in steps}


def begin(folder: Path) -> Destination:
    """The record is written first and last: it proves the folder writable, and marks a run that did not finish."""
    write_atomically(folder / _RECORD, strict_json({"finished": False}).encode())
    return Destination(folder)


def save_result(out: Destination, result: Result, stem: str) -> None:
    """The result and its tables, under paths that begin with `stem`."""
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


def _escaped(label: str) -> str:
    """In ASCII, as in a URL, and never hidden or empty. No two labels give the same."""
    name = quote(label, safe="+", errors="surrogatepass")
    return "%2E" + name[1:] if name.startswith(".") else name or "%"
