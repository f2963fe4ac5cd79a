"""Labelled square matrices, such as covariances."""

import re

import numpy as np
import pandas as pd

from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.tables.cells import CellReader
from jaxwhale.io.tables.codes import Typed, screen_codes
from jaxwhale.io.tables.grid import Grid, Row
from jaxwhale.io.tables.header import skipped_columns
from jaxwhale.io.tables.limits import MAX_HEADER_ROW
from jaxwhale.io.tables.notation import choose_notation, looks_numeric
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import quote
from jaxwhale.io.tables.rows import aligned_rows, check_titles
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.sources import open_table
from jaxwhale.io.tables.spelling import as_r_name, fold_label, is_total

_YEAR = re.compile(r"^[Xx]?(\d{4})(?:[.,]0+)?$")  # R writes X1999 in a header, and pandas may write 1999.0


def _fold(label: str) -> str:
    return _YEAR.sub(r"\1", fold_label(label))


def _with_own_names(grid: Grid) -> Grid:
    """R mangles the labels in the header, and leaves those of the rows as they were."""
    own = {row.cells[row.filled()[0]] for row in grid.rows[1:]}
    names = {as_r_name(label): label for label in own if not looks_numeric(label)}
    if len(names) == sum(not looks_numeric(label) for label in own):
        grid.rows[0].cells[1:] = [cell if cell in own else names.get(cell, cell) for cell in grid.rows[0].cells[1:]]
    return grid


def read_matrix(
    content: bytes | pd.DataFrame, name: str, options: TableOptions, *, strict: bool = True
) -> tuple[tuple[str, ...], np.ndarray]:
    """The labels in the header's order, and the matrix with its rows in that order too. `strict` is `read_table`'s."""
    if options.columns or options.where:
        raise InputError(f"{name}: `columns` and `where` do not apply to a matrix. Remove them.")
    grid, (index, side) = open_table(content, name, options, (), lambda grid: _find_corner(_with_own_names(grid)))
    report, header = grid.report, grid.rows[index]
    positions: dict[str, int] = {}
    for i in sorted(set(header.filled()) - skipped_columns(header, options, report)):
        if i > side and positions.setdefault(_fold(header.cells[i]), i) != i:
            report.add(f"{quote(header.cells[i])} heads two columns. Rename or delete one.", header.number)
        elif i > side and is_total(header.cells[i]):
            report.add(f"{quote(header.cells[i])} looks like a total. Delete the column.", header.number)
    labels = tuple(_YEAR.sub(r"\1", " ".join(header.cells[i].split())) for i in positions.values())
    numeric = set(positions.values())
    check_titles(grid, grid.rows[:index], {side, *numeric})

    body = grid.rows[index + 1 :]
    rows: dict[str, Row] = {}
    for row in aligned_rows(grid, header, body, numeric, numeric):
        label = row.at(side)
        if _fold(label) not in positions:
            hint = f"{suggestion(label[:100], labels)} If it is not data, use `skip_rows`.{report.hint_for(label)}"
            report.add(f"the row's label {quote(label)} heads no column. {hint}", row.number)
        elif (first := rows.setdefault(_fold(label), row)) is not row:
            report.add(f"duplicate of row {first.number}: both are {quote(label)}. Delete one.", row.number)
    present = {_fold(row.at(side)) for row in body}
    for folded, label in zip(positions, labels, strict=True):
        if folded not in present:
            report.add(
                "the column has no row of the same label. The matrix must be square, or set `skip_columns`.",
                header.number,
                label,
            )

    cells = ((row.number, row.at(i)) for row in rows.values() for i in positions.values())
    reader = CellReader(Column("value", "number"), choose_notation(grid, options, cells, ()), report)
    reader.missing_values = {cell: options.declared("missing_values", cell) for cell in header.cells}
    values = {
        folded: [reader.read(row.at(i), row.number, header.cells[i]) for i in positions.values()]
        for folded, row in rows.items()
    }
    report.check()
    report.strict = strict
    typed = [
        Typed(number, row.number, header.cells[i])
        for folded, row in rows.items()
        for number, i in zip(np.array(values[folded], float).tolist(), positions.values(), strict=True)
    ]
    screen_codes(typed, reader.column, options, report)
    report.check()
    return labels, np.array([values[folded] for folded in positions], dtype=np.float64)


def _find_corner(grid: Grid) -> tuple[int, int]:
    """The index of the header row, whose labels also start later rows, and the position of those row labels."""
    last = {_fold(row.cells[row.filled()[0]]): index for index, row in enumerate(grid.rows)}

    def shared(index: int) -> list[int]:
        row = grid.rows[index]
        return [k for cell in dict.fromkeys(row.cells[1:]) if cell and (k := last.get(_fold(cell), -1)) > index]

    index = max(range(min(len(grid.rows), MAX_HEADER_ROW)), key=lambda index: len(shared(index)))
    matches = shared(index)
    side = grid.rows[matches[0]].filled()[0] if matches else 0
    # A symmetric matrix without labels also repeats its first row down its first column.
    if not matches or looks_numeric(grid.rows[index].at(side)):
        grid.report.fail(
            "this is not a labelled matrix. Put the same labels along the header (after a corner cell) "
            "and down the first column."
        )
    if grid.rows[index].filled()[-1] <= side:
        grid.report.fail("the row labels are not left of the values. Move them to the first column.")
    return index, side
