"""A file as rows of cells, before anything is known of their meaning."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxwhale.io.tables.report import Report


class Stored(str):
    """A workbook's number, written with a decimal point whatever the file's text cells use."""


class Unusable(str):
    """A workbook's cell that holds no value to use; `reason` is the cause and the remedy."""

    reason: str

    @classmethod
    def because(cls, text: str, reason: str) -> "Unusable":
        cell = cls(text)
        cell.reason = reason
        return cell


class Row(NamedTuple):
    number: int
    cells: list[str]

    def at(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    def filled(self) -> list[int]:
        return [position for position, cell in enumerate(self.cells) if cell]

    def text(self) -> str:
        return ", ".join(cell for cell in self.cells if cell)


@dataclass
class Grid:
    rows: list[Row]
    """Only rows that hold something, with their cells trimmed."""
    report: Report
    delimiter: str | None = None
    sheet: str | None = None
    origin: str | None = None
    """'DataFrame' or 'Series', also for the stored copy of one."""
    from_frame: bool = False
    """Given as a pandas object, whose numbers have a decimal point."""
