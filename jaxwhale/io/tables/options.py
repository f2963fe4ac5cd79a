"""The settings that say how to read a table."""

import re
from collections.abc import Iterable
from numbers import Real
from os import PathLike
from typing import Any, Literal, Self, TypeVar

import pandas as pd
from pydantic import BaseModel, ConfigDict, field_validator, model_validator

from jaxwhale.io.tables.limits import MAX_ROWS
from jaxwhale.io.tables.spelling import fold_header

Scalar = str | int | float | bool
Codes = float | str | list[float | str]
Item = TypeVar("Item")

_ROW_RANGE = re.compile(r"\s*([0-9]{1,9})\s*(?:([-–])\s*([0-9]{1,9})?\s*)?")


def listed(values: Item | list[Item]) -> list[Item]:
    return values if isinstance(values, list) else [values]


def row_range(entry: int | str) -> tuple[int, int]:
    """The first and last row of 58, '58-90' or '58-'."""
    if isinstance(entry, int):
        return entry, entry
    if match := _ROW_RANGE.fullmatch(entry):
        first, last = int(match[1]), int(match[3] or (2 * MAX_ROWS if match[2] else match[1]))
        if first <= last:
            return first, last
    raise ValueError(f"""{entry!r:.60} is not a row or a range of rows. Write 58, "58-90", or "58-" for all from 58""")


class TableOptions(BaseModel):
    """Where a table is and how it is written. A setting left at None is detected."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    table: Any
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    thousands: str | None = None
    cv_unit: Literal["fraction", "percent"] | None = None
    season_year: Literal["first", "second"] | None = None
    columns: dict[str, str | list[str]] = {}
    where: dict[str, Scalar | list[Scalar]] = {}
    skip_rows: list[int | str] = []
    skip_columns: list[str] = []
    missing_values: Codes | dict[str, Codes] = []
    real_values: Codes | dict[str, Codes] = []

    def declared(self, key: Literal["missing_values", "real_values"], *names: str) -> list[float | str]:
        """What that key lists for the whole table, or for the column with any of these names."""
        codes, folded = getattr(self, key), set(map(fold_header, names))
        if not isinstance(codes, dict):
            return listed(codes)
        return [code for name, own in codes.items() if fold_header(name) in folded for code in listed(own)]

    def labels_for(self, names: Iterable[str]) -> list[str]:
        """What `where` lists under any of these names."""
        folded = set(map(fold_header, names))
        return [str(x) for name, labels in self.where.items() if fold_header(name) in folded for x in listed(labels)]

    @field_validator("table")
    @classmethod
    def _a_table(cls, table: Any) -> Any:
        if not isinstance(table, str | PathLike | pd.DataFrame | pd.Series):
            raise ValueError(f"expected a file's name, a DataFrame or a Series, but found a {type(table).__name__}")
        return table

    @field_validator("skip_rows", mode="before")
    @classmethod
    def _rows_or_ranges(cls, entries: Any) -> Any:
        for entry in entries if isinstance(entries, list | tuple) else ():
            if isinstance(entry, str | list | tuple):
                row_range(str(entry))
        return entries

    @field_validator("missing_values", "real_values", mode="before")
    @classmethod
    def _numbers_or_text(cls, codes: Any) -> Any:
        def one(code: Any) -> float | str:
            if isinstance(code, bool) or not isinstance(code, Real | str):
                raise ValueError(f"expected a list such as [-999], or one for each column, but found {code!r:.60}")
            try:
                return float(code)
            except ValueError:
                return str(code).strip()

        def several(given: Any) -> list[float | str]:
            return list(map(one, given if isinstance(given, list | tuple) else [given]))

        return {name: several(own) for name, own in codes.items()} if isinstance(codes, dict) else several(codes)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is not None:
            try:
                "a".encode(encoding)
            except (LookupError, ValueError):
                raise ValueError(f"'{encoding}' is not a text encoding. Try 'utf-8', 'cp1252' or 'cp932'") from None
        return encoding

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, delimiter: str | None) -> str | None:
        if delimiter is None:
            return None
        names = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
        delimiter = names.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r\n\0.-':
            raise ValueError(f"{delimiter!r} cannot separate cells. Give one character, such as ',' or ';', or 'tab'")
        return delimiter

    @field_validator("thousands")
    @classmethod
    def _known_separator(cls, thousands: str | None) -> str | None:
        if thousands is None:
            return None
        thousands = " " if thousands.isspace() else thousands.replace("’", "'")
        if thousands not in ("", ",", ".", " ", "'"):
            raise ValueError(f"""{thousands!r} is not a thousands separator. Use ",", ".", " ", "'", or "" for none""")
        return thousands

    @model_validator(mode="after")
    def _distinct_marks(self) -> Self:
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError(f"`decimal` and `thousands` cannot both be '{self.decimal}'")
        return self
