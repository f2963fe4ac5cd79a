"""Any accepted input to the one grid that holds the table."""

from collections.abc import Callable, Collection
from typing import TypeVar

import pandas as pd

from jaxwhale.errors import InputError
from jaxwhale.io.tables.decoding import decode
from jaxwhale.io.tables.delimited import split
from jaxwhale.io.tables.frames import frame_to_csv
from jaxwhale.io.tables.grid import Grid
from jaxwhale.io.tables.limits import check_size
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import Report, listing, quote
from jaxwhale.io.tables.workbook import is_workbook, read_sheets

Shape = TypeVar("Shape")


def open_table(
    content: bytes | pd.DataFrame,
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


def _grids(content: bytes | pd.DataFrame, name: str, options: TableOptions, headers: Collection[str]) -> list[Grid]:
    report = Report(name)
    if isinstance(content, pd.DataFrame):
        if options.decimal == "," or options.thousands == ".":
            report.fail(
                "a DataFrame cannot have decimal commas. Make its columns numeric and drop `decimal`/`thousands`."
            )
        check_size(name, rows=len(content), columns=content.shape[1], cells=content.size)
        stored = frame_to_csv(content)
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


def _skip_rows(grid: Grid, numbers: list[int]) -> None:
    if not (wanted := set(numbers)):
        return
    skipped = [row for row in grid.rows if row.number in wanted]
    for number in sorted(wanted - {row.number for row in skipped}):
        grid.report.add(f"`skip_rows` lists row {number}, which is empty or not in the file. Correct the number.")
    if skipped:
        shown = listing(f"row {row.number} ({quote(row.text(), 30)})" for row in skipped)
        grid.report.notes.append(f"left out by `skip_rows`: {shown}")
    grid.rows = [row for row in grid.rows if row.number not in wanted]
    if not grid.rows:
        grid.report.fail("`skip_rows` leaves no rows. List only those to leave out.")
