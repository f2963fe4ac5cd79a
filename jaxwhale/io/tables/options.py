"""The settings that say how to read a table."""

import re
from collections.abc import Iterable
from os import PathLike
from typing import Any, Literal, Self, TypeVar

import pandas as pd
from pydantic import BaseModel, ConfigDict, field_validator, model_validator

from jaxwhale.io.tables.limits import MAX_ROWS
from jaxwhale.io.tables.spelling import fold_header

Scalar = str | int | float | bool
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
