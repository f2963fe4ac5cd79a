"""Rows that are not data: totals, footnotes, repeated headers and rows whose cells have shifted."""

import re
from collections.abc import Collection, Sequence

from jaxwhale.io.tables.grid import Grid, Row
from jaxwhale.io.tables.notation import looks_numeric
from jaxwhale.io.tables.report import quote
from jaxwhale.io.tables.spelling import fold_header, is_missing, is_total
from jaxwhale.io.tables.years import is_span

_SPLIT_NUMBER = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}(\.[0-9]*)?")


def _remove(row: Row) -> str:
    return f"Delete it, or leave it out with `skip_rows = [{row.number}]`."


def _the_rest(row: Row) -> str:
    return f'read them as a table of their own and leave them out here with `skip_rows = ["{row.number}-"]`.'


def _is_datum(cell: str) -> bool:
    return looks_numeric(cell) or is_span(cell)


def check_titles(grid: Grid, titles: Sequence[Row], numeric: Collection[int]) -> None:
    """Data above the header must not pass for a title."""
    for row in titles:
        cells = [row.at(i) for i in numeric if not is_missing(row.at(i))]
        if len(cells) >= min(2, len(numeric)) > 0 and all(map(_is_datum, cells)) and row.text()[0] != "#":
            grid.report.add(
                f"{quote(row.text())} looks like data, but is above the header. Move it below, or if it is no part "
                f"of this table, leave it out with `skip_rows = [{row.number}]`.",
                row.number,
            )


def aligned_rows(
    grid: Grid, header: Row, body: Sequence[Row], numeric: Collection[int], needed: Collection[int]
) -> list[Row]:
    """The rows whose cells stand under their headers. `needed` are the positions that may not be empty."""
    named = header.filled()
    folded = {fold_header(header.cells[i]) for i in named}
    widths = {len(row.cells) for row in body}
    narrowest = min(widths, default=0)
    # A spreadsheet pads every row alike, so uneven rows were typed or shifted.
    even = widths == {len(header.cells)}
    suspect = grid.delimiter == "," and not grid.from_frame
    kept = []
    unnamed: set[int] = set()
    gaps = [i for i in range(named[-1]) if not header.cells[i]]
    for row in body:
        beyond = [cell for cell in row.cells[named[-1] + 1 :] if cell]
        if not looks_numeric(row.at(named[0])) and _repeats(row, named, folded):
            if all(fold_header(row.at(i)) == fold_header(header.cells[i]) for i in named):
                skip = f"leave it out with `skip_rows = [{row.number}]`"
                remedy = f"If the rows below continue this table, {skip}. If not, {_the_rest(row)}"
            else:
                remedy = f"Its columns are in another order. Put the rows below in the order above, or {_the_rest(row)}"
            grid.report.add(f"the header is repeated inside the data. {remedy}", row.number)
        elif beyond and grid.delimiter and (not even or (suspect and any(map(looks_numeric, beyond)))):
            grid.report.add(
                f"{quote(grid.delimiter.join(row.cells))} has more cells than the header's {named[-1] + 1}. "
                f"If a number or label holds a {quote(grid.delimiter)}, put the cell in double quotes; "
                "otherwise give every column a header.",
                row.number,
            )
        elif grid.delimiter == " " and 1 < len(row.filled()) < len(named):
            grid.report.add("a cell is absent, and spaces do not show which. Type NA in its place.", row.number)
        elif (
            suspect
            and len(row.cells) > narrowest
            and named[-1] not in needed
            and (len(row.cells) > len(header.cells) or _ends_in_spare_number(row, numeric, needed))
            and (number := _split_number(row, numeric))
        ):
            grid.report.add(
                f"the row is longer than others, and {quote(number)} may be one number split at its comma. "
                "If so, put it in double quotes; otherwise give all rows the same number of cells.",
                row.number,
            )
        else:
            kept.append(row)
            unnamed.update(i for i in (*gaps, *range(named[-1] + 1, len(row.cells))) if row.at(i))
    if unnamed:
        grid.report.notes.append(f"ignored cells without a header, from column {min(unnamed) + 1}")
    return kept


def _repeats(row: Row, named: Sequence[int], folded: Collection[str]) -> bool:
    return all(fold_header(row.at(i)) in folded for i in named) and len({row.at(i) for i in named}) == len(folded)


def _ends_in_spare_number(row: Row, numeric: Collection[int], needed: Collection[int]) -> bool:
    last = len(row.cells) - 1
    return last not in numeric and last not in needed and looks_numeric(row.cells[last])


def _split_number(row: Row, numeric: Collection[int]) -> str | None:
    pairs = (f"{row.at(i)},{row.at(i + 1)}" for i in numeric)
    return next((pair for pair in pairs if _SPLIT_NUMBER.fullmatch(pair)), None)


def data_rows(grid: Grid, body: Sequence[Row], years: Collection[int], numeric: Collection[int]) -> list[Row]:
    """Report totals and notes once each, rather than as so many bad cells."""
    kept = []
    for row in body:
        if any(_is_datum(row.at(i)) for i in years):
            kept.append(row)
        elif years and any(map(is_total, row.cells)):
            grid.report.add(f"{quote(row.text())} looks like a totals row. {_remove(row)}", row.number)
        elif row.text().startswith("# ") or (len(row.filled()) == 1 and _is_prose(row, years, numeric)):
            remedy = _remove(row)
            if len(parts := re.split(r"[\s,;|]+", row.text())) > 1 and _is_datum(parts[0]):
                remedy = f"If it is data, separate its cells as in other rows. If not: `skip_rows = [{row.number}]`."
            grid.report.add(f"{quote(row.text())} looks like a note, not data. {remedy}", row.number)
        else:
            kept.append(row)
    return kept


def _is_prose(row: Row, years: Collection[int], numeric: Collection[int]) -> bool:
    return bool(years) and len(numeric) > 1 and not looks_numeric(row.text())
