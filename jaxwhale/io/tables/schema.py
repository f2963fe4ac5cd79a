"""What a caller asks of a table, and what it gets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Column:
    """One wanted column."""

    name: str
    kind: Literal["year", "number", "cv", "label"]
    required: bool = True
    allow_missing: bool = False
    """An empty, NA or dash cell becomes NaN. Numbers and CVs only."""
    sign: Literal["any", "non-negative", "positive"] = "any"
    choices: Mapping[str, str] | None = None
    """Accepted spelling -> canonical label. None accepts any label."""
    other_spellings: Callable[[str], str | None] | None = None
    """Gives the canonical label for a spelling that `choices` does not list, or None."""
    sums: bool = False
    """A label may be several choices joined by '+'."""
    years: tuple[int, int] | None = None
    """The first and last year allowed."""
    aliases: tuple[str, ...] = ()
    weak_aliases: tuple[str, ...] = ()
    """Headers with a second meaning, such as n, which count only where no other column could be meant."""
    akin: str = ""
    """A pattern for the headers of rivals to this column."""
    absolute: bool = False
    """The values count the whole stock, so their size tells a rival from a density or a count of sightings."""
    additive: bool = False
    """`columns` may list several headers, which are added up."""
    is_error: bool = False
    """A measure of the values' uncertainty: cv, se, log_se, lower or upper. List the best first."""
    other_labels: bool = False
    """Cells may hold labels that are not among the choices."""
    tells_apart: bool = False
    """Not returned: rows may share a key if they differ under one of its names."""
    advice: str = ""
    """The remedy for an unknown label or, with `tells_apart`, for two rows with one key."""


@dataclass(frozen=True)
class Table:
    """Checked columns in long layout, sorted by their key."""

    name: str
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    """The row of the file that each row came from, as a spreadsheet numbers it."""
    notes: tuple[str, ...]
    """What was understood about the file."""
    ignored: tuple[str, ...] = ()
    """The headers of the columns that were not read."""
    headers: Mapping[str, str] = field(default_factory=dict)
    """The file's header for each column that has one; of several, the first."""
    warnings: tuple[str, ...] = ()
    picked: tuple[str, ...] = ()
    """The columns whose labels `where` lists."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def place(self, i: int) -> str:
        return f"{self.name}, row {self.rows[i]}"
