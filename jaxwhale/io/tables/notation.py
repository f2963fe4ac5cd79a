"""How numbers are written, and which decimal mark a file uses."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxwhale.io.tables.grid import Grid, Row, Stored
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import quote
from jaxwhale.io.tables.spelling import is_integer_na

_PLAIN = str.maketrans(
    dict.fromkeys("−–‐‑‒－", "-")
    | dict.fromkeys("\xa0\u202f\u2009\u2007", " ")
    | dict.fromkeys("’ʼ", "'")
    | dict(zip("０１２３４５６７８９．，％", "0123456789.,%", strict=True))
)
_ROUGH_ROWS = 1000
_NUMERIC = re.compile(r"[-+]?[.,]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)? ?%?")


def plain(text: str) -> str:
    """With typographic minus signs, spaces, apostrophes and full-width digits as ASCII."""
    return text if text.isascii() else text.translate(_PLAIN)


def looks_numeric(text: str) -> bool:
    return _NUMERIC.fullmatch(plain(text)) is not None and not is_integer_na(text)


@cache
def _pattern(decimal: str, separators: str) -> re.Pattern[str]:
    # Groups of exactly three after a non-zero start: 0,228 and 12,5 are never thousands.
    grouped = "".join(rf"|[1-9][0-9]{{0,2}}(?:{re.escape(mark)}[0-9]{{3}})+" for mark in separators)
    return re.compile(
        rf"([-+]?)(?=[.,]?[0-9])([0-9]*{grouped})(?:{re.escape(decimal)}([0-9]*))?(?:[eE]([-+]?[0-9]{{1,3}}))? ?(%?)"
    )


def _read(text: str, decimal: str, thousands: str | None, percent: bool = False) -> float | None:
    separators = ",. '" if thousands is None else thousands
    match = _pattern(decimal, separators.replace(decimal, "")).fullmatch(plain(text))
    if match is None or is_integer_na(text):
        return None
    sign, whole, fraction, exponent, percent_sign = match.groups("")
    whole = whole if whole.isdigit() else re.sub("[^0-9]", "", whole)
    # Shifting the exponent makes 22.8% the very same float as 0.228, which division does not.
    return float(f"{sign}0{whole}.{fraction}e{int(exponent or 0) - (2 if percent or percent_sign else 0)}")


@dataclass(frozen=True)
class Notation:
    decimal: str | None
    """None when the file does not settle it."""
    thousands: str | None
    basis: str = ""
    """Why this decimal mark, for messages."""

    def readings(self, cell: str, percent: bool = False) -> list[float]:
        """Every value that the cell could mean: none if it is no number, two if it is ambiguous."""
        if isinstance(cell, Stored):
            found = [_read(cell, ".", "", percent)]
        else:
            found = [_read(cell, mark, self.thousands, percent) for mark in self.decimal or ".,"]
        return list(dict.fromkeys(value for value in found if value is not None))


def rough_numbers(body: Sequence[Row], position: int) -> np.ndarray:
    """The top of a column before the decimal mark is settled, with NaN for other cells. Only to compare columns."""
    readings = (Notation(None, None).readings(row.at(position)) for row in body[:_ROUGH_ROWS])
    return np.array([found[0] if found and abs(found[0]) < 1e100 else np.nan for found in readings])


def choose_notation(
    grid: Grid, options: TableOptions, used: Iterable[tuple[int, str]], others: Iterable[tuple[int, str]]
) -> Notation:
    """Decide from the (row, cell) pairs that are read as numbers; the file's `others` count if those say nothing."""
    report, thousands = grid.report, options.thousands
    if grid.from_frame:
        # Text such as '5,024' is refused unless `thousands` says what it means.
        return Notation(".", thousands or "", "a DataFrame's numbers take a point; convert the column to numbers")
    if given := options.decimal or {",": ".", ".": ","}.get(thousands or ""):
        report.notes.append(f"decimal mark '{given}', as set")
        return Notation(given, thousands, "as the settings `decimal` and `thousands` say")

    proof, unclear = _evidence(used, thousands)
    if grid.delimiter == "," and "." in unclear and ("," in proof or "," not in unclear):
        # Between commas, 5.024 has a decimal point unless the user says otherwise.
        proof.setdefault(".", unclear["."])
    if not proof and unclear:
        proof, _ = _evidence(others, thousands)
        if len(proof) > 1:
            proof = {}
    if len(proof) > 1:
        (row, point), (other_row, comma) = proof["."], proof[","]
        report.add(
            f"{quote(point)} in row {row} implies a decimal point, but {quote(comma)} in row {other_row} "
            'a decimal comma. Use one mark throughout; `decimal = "."` or `decimal = ","` says which.'
        )
    if len(proof) != 1:
        return Notation(None, thousands)
    [(mark, (row, cell))] = proof.items()
    report.notes.append(f"decimal mark '{mark}'")
    if other := unclear.get("," if mark == "." else "."):
        report.notes.append(f"thousands separator, as in {quote(other[1])} (row {other[0]})")
    return Notation(mark, thousands, f"as in {quote(cell)}, row {row}; the setting is `decimal`")


def _evidence(
    cells: Iterable[tuple[int, str]], thousands: str | None
) -> tuple[dict[str, tuple[int, str]], dict[str, tuple[int, str]]]:
    """By mark: the first cell that proves it is the decimal mark, and the first where it could be either."""
    proof: dict[str, tuple[int, str]] = {}
    unclear: dict[str, tuple[int, str]] = {}
    for row, cell in cells:
        text = plain(cell)
        if isinstance(cell, Stored) or ("." not in text and "," not in text):
            continue
        marks = [mark for mark in ".," if _read(text, mark, thousands) is not None]
        if len(marks) == 2:
            unclear.setdefault("." if "." in text else ",", (row, cell))
        elif marks and text[-1] not in ".,":
            proof.setdefault(marks[0], (row, cell))
    return proof, unclear
