"""Any accepted input to the one grid that holds the table."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection
from typing import TypeVar

import pandas as pd

from jaxwhale.errors import InputError
from jaxwhale.io.tables.decoding import decode
from jaxwhale.io.tables.delimited import split
from jaxwhale.io.tables.frames import frame_to_csv, origin_of
from jaxwhale.io.tables.grid import Grid
from jaxwhale.io.tables.limits import check_size
from jaxwhale.io.tables.options import TableOptions, row_range
from jaxwhale.io.tables.report import Report, listing, quote
from jaxwhale.io.tables.workbook import is_workbook, read_sheets

Shape = TypeVar("Shape")


def open_table(
    content: bytes | pd.DataFrame | pd.Series,
    name: str,
    options: TableOptions,
    headers: Collection[str],
    recognise: Callable[[Grid], Shape],
) -> tuple[Grid, Shape]:
    """`recognise` finds the table's shape in a grid, and raises InputError if the grid holds no such table."""
    grids = [grid for grid in _grids(content, name, options, headers) if grid.rows]
    if not grids:
        raise InputError(f"{name}: the table is empty. It needs a header row and rows of data.")
    fits, failures = [], []
    for grid in grids:
        grid.origin = origin_of(content, name)
        if len(grids) > 1:
            grid.report.name = f"{name}, sheet {quote(grid.sheet)}"
        try:
            _skip_rows(grid, options.skip_rows)
            fits.append((grid, recognise(grid)))
        except InputError as error:
            if len(grids) == 1:
                raise
            failures.append(error.problems[0])
    if len(fits) == 1:
        return fits[0]
    if fits:
        sheets = listing(quote(grid.sheet) for grid, _ in fits)
        raise InputError(f'{name}: several sheets could be the table: {sheets}. Choose with `sheet = "..."`.')
    sheets = listing(quote(grid.sheet) for grid in grids)
    raise InputError(f"{name}: none of the sheets {sheets} fits. Name the right one with `sheet`.", *failures[:10])


def _grids(
    content: bytes | pd.DataFrame | pd.Series, name: str, options: TableOptions, headers: Collection[str]
) -> list[Grid]:
    report = Report(name)
    if isinstance(content, pd.DataFrame | pd.Series):
        if options.decimal == "," or options.thousands == ".":
            report.fail(
                "a DataFrame cannot have decimal commas. Make its columns numeric and drop `decimal`/`thousands`."
            )
        stored = frame_to_csv(content, name)
        check_size(name, size=len(stored))
        grid = split(decode(stored, "utf-8", report), ",", headers, report)
        grid.from_frame = True
        report.notes[:] = ["DataFrame; its header counts as row 1"]
        return [grid]
    check_size(name, size=len(content))
    if is_workbook(content):
        return read_sheets(content, name, options.sheet)
    if options.sheet is not None:
        report.notes.append("`sheet` has no effect, as this is not a workbook")
    return [split(decode(content, options.encoding, report), options.delimiter, headers, report)]


def _skip_rows(grid: Grid, entries: list[int | str]) -> None:
    if not entries:
        return
    numbers = [row.number for row in grid.rows]
    skipped: set[int] = set()
    shown = []
    for entry in dict.fromkeys(entries):
        first, last = row_range(entry)
        rows = grid.rows[bisect_left(numbers, first) : bisect_right(numbers, last)]
        if not rows:
            grid.report.add(f"`skip_rows` lists row {entry}, which is empty or not in the file. Correct the number.")
            continue
        skipped.update(row.number for row in rows)
        place = f"row {rows[0].number}" if len(rows) == 1 else f"rows {rows[0].number}-{rows[-1].number}"
        shown.append(f"{place} ({'from ' * (len(rows) > 1)}{quote(rows[0].text(), 30)})")
    if shown:
        grid.report.notes.append(f"left out by `skip_rows`: {listing(shown)}")
    grid.rows = [row for row in grid.rows if row.number not in skipped]
    if not grid.rows:
        grid.report.fail("`skip_rows` leaves no rows. List only those to leave out.")
