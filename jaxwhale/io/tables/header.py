"""Finding the header row, and the wanted columns in it."""

import re
from collections.abc import Collection, Sequence

from jaxwhale.errors import suggestion
from jaxwhale.io.tables.grid import Grid, Row
from jaxwhale.io.tables.limits import MAX_HEADER_ROW
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import Report, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_header

_PERCENT = re.compile(r"%|per[ _]?cent|pct", re.IGNORECASE)


def says_percent(header: str) -> bool:
    return _PERCENT.search(header) is not None


def _other_names(column: Column) -> set[str]:
    names = {fold_header(name) for name in (column.name, *column.aliases)}
    if column.kind == "cv":
        # No other unit is dropped from a header: 'catch (thousands)' is not 'catch'.
        names |= {name + unit for name in names for unit in ("%", "(%)", "[%]", "percent", "(percent)", "pct")}
    return names


def expected_headers(columns: Sequence[Column], options: TableOptions) -> set[str]:
    named = {fold_header(header) for header in (*options.columns.values(), *options.where)}
    return named.union(*map(_other_names, columns)) - {""}


def find_header(grid: Grid, expected: Collection[str]) -> int:
    """The index of the first row that names the most wanted columns."""

    def score(index: int) -> tuple[int, bool, int]:
        cells = [cell for cell in grid.rows[index].cells if cell]
        named = len({fold_header(cell) for cell in cells}.intersection(expected))
        return named, not cells[0].startswith("#"), len(cells) if named else min(len(cells), 2)

    return max(range(min(len(grid.rows), MAX_HEADER_ROW)), key=score)


def positions_of(name: str, header: Row) -> list[int]:
    exact = [i for i, cell in enumerate(header.cells) if cell == name]
    folded = fold_header(name)
    return exact or [i for i, cell in enumerate(header.cells) if cell and fold_header(cell) == folded]


def locate(header: Row, columns: Sequence[Column], options: TableOptions, report: Report) -> dict[str, int]:
    """The position of each column that is present: by `columns`, else by its name, else by an alias."""
    found: dict[str, int] = {}

    def take(name: str, positions: list[int]) -> None:
        if len(positions) > 1:
            both = " and ".join(f"{quote(header.cells[i])} (column {i + 1})" for i in positions[:2])
            report.add(f"{both} could both be '{name}'. Rename one, or choose with `columns`.", header.number)
        if positions:
            found[name] = positions[0]

    names = [column.name for column in columns]
    headers = [cell for cell in header.cells if cell]
    lost = False
    for name, theirs in options.columns.items():
        if name not in names:
            swapped = " Our name goes on the left and the file's header on the right." if theirs in names else ""
            report.add(
                f"`columns` names {quote(name)}, which this table does not use. {suggestion(name, names)}{swapped}"
            )
        elif positions := positions_of(theirs, header):
            take(name, positions)
        else:
            lost = True
            hint = suggestion(theirs, headers) + report.hint_for(theirs, *headers)
            report.add(
                f"`columns` takes '{name}' from {quote(theirs)}, but there is no such header. {hint}", header.number
            )
    if lost:
        raise report.error()

    folded = [fold_header(cell) for cell in header.cells]
    for by_alias in (False, True):
        for column in columns:
            if column.name not in found:
                accepted = _other_names(column) if by_alias else {fold_header(column.name)}
                take(column.name, [i for i, text in enumerate(folded) if text in accepted and i not in found.values()])
    return found
