"""The settings that say how to read a table."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, field_validator, model_validator

Scalar = str | int | float | bool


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
    columns: dict[str, str] = {}
    where: dict[str, Scalar | list[Scalar]] = {}
    skip_rows: list[int] = []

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
