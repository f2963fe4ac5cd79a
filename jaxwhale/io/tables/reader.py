"""A file or DataFrame to a checked table."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxwhale.io.tables.cells import LARGEST_PLAIN_CV, CellReader, Value
from jaxwhale.io.tables.codes import screen_codes
from jaxwhale.io.tables.duplicates import refuse_duplicates
from jaxwhale.io.tables.filters import apply_where
from jaxwhale.io.tables.grid import Grid
from jaxwhale.io.tables.header import expected_headers, says_percent
from jaxwhale.io.tables.layout import Layout, find_layout
from jaxwhale.io.tables.limits import check_size
from jaxwhale.io.tables.notation import Notation, choose_notation
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import Report, count, listing, quote
from jaxwhale.io.tables.rows import aligned_rows, check_titles, data_rows
from jaxwhale.io.tables.schema import Column, Table
from jaxwhale.io.tables.screening import check_declared, refuse_stray_stops, typed_numbers
from jaxwhale.io.tables.sources import open_table
from jaxwhale.io.tables.spelling import fold_label
from jaxwhale.io.tables.vocabulary import error_in
from jaxwhale.io.tables.years import parse_season

_DTYPES = {"year": np.int64, "number": np.float64, "cv": np.float64, "label": object}

Values = dict[str, list[Value | None]]
"""By column, in long layout and file order. None stands for a cell that was reported."""


def read_table(
    content: bytes | pd.DataFrame | pd.Series,
    name: str,
    options: TableOptions,
    columns: Sequence[Column],
    *,
    key: Sequence[str],
    value: str | None = None,
    repeats: bool = False,
    years: tuple[int, int] | None = None,
    strict: bool = True,
    integer_na_is_number: bool = False,
) -> Table:
    """Read `columns`, or raise one InputError with every problem.

    `key` names the columns that identify a row, and `value` the one that a wide layout spreads over headers.
    With `repeats`, rows may share their key. Only rows within `years` are screened for missing-value codes.
    Without `strict`, a cell that can be read but may mean something else gets a warning.
    `integer_na_is_number` reads R's integer NA as the number that stands for it, with a warning.
    """
    grid, layout = open_table(
        content,
        name,
        options,
        expected_headers(columns, options),
        lambda grid: find_layout(grid, columns, options, key, value),
    )
    report = grid.report
    report.strict, report.integer_na_is_number = strict, integer_na_is_number
    check_declared(layout, columns, options, report)
    if not layout.body:
        report.fail("there are no rows of data under the header. Add them.", layout.header.number)
    ignored = tuple(layout.header.cells[i] for i in layout.spare())
    notation = _select_rows(grid, layout, columns, options, value)
    check_size(name, rows=len(layout.body) * len(layout.spread))

    values: Values = {}
    for column in columns:
        if column.name in layout.spread_names() or layout.positions(column, value):
            lenient = column.name in layout.secondary
            reader = _cell_reader(layout, column, value, notation, options, Report(name) if lenient else report)
            cells = _read_column(layout, reader, value)
            values[column.name] = [math.nan if cell is None else cell for cell in cells] if lenient else cells
            if column.kind == "label" and column.choices is None and column.name in layout.fixed:
                refuse_stray_stops(layout, reader, cells)
            if column.kind in ("number", "cv") and not lenient and reader.has_codes():
                screen_codes(list(typed_numbers(layout, columns, reader, value, years)), column, options, report)
    rows = [row.number for row in layout.body for _ in layout.spread or [0]]
    keys = [name for name in key if name in values]
    advice = next((column.advice for column in columns if column.tells_apart), "")
    if not repeats:
        refuse_duplicates(layout, {name: values[name] for name in keys}, advice, report)
    report.check()
    if not rows:
        report.fail("`where` leaves no rows. Loosen it.")

    arrays = {c.name: np.array(values[c.name], dtype=_DTYPES[c.kind]) for c in columns if c.name in values}
    order = np.lexsort([_sortable(arrays[name]) for name in reversed(keys or list(arrays))] or [np.array(rows)])
    return Table(
        name,
        {name: array[order] for name, array in arrays.items()},
        np.array(rows, dtype=np.int64)[order],
        tuple(report.notes),
        ignored,
        {c.name: layout.header.cells[found[0]] for c in columns if (found := layout.positions(c, value))},
        tuple(report.warnings),
        tuple(c.name for c in columns if _asked_for(layout, c, options)),
    )


def _select_rows(
    grid: Grid, layout: Layout, columns: Sequence[Column], options: TableOptions, value: str | None
) -> Notation:
    """Narrow the layout to the rows to read, and see how their numbers are written."""

    def positions(*kinds: str) -> list[int]:
        chosen = [column for column in columns if column.kind in kinds and column.name not in layout.secondary]
        return [i for column in chosen for i in layout.positions(column, value)]

    numeric = dict.fromkeys(positions("year", "number", "cv"))
    needed = {i for column in columns if not column.allow_missing for i in layout.positions(column, value)}
    check_titles(grid, layout.titles, numeric)
    layout.body = everything = aligned_rows(grid, layout.header, layout.body, numeric, needed)
    apply_where(layout, columns, options, grid.report)
    layout.body = data_rows(grid, layout.body, positions("year"), numeric)
    measured, labels = positions("number", "cv"), set(positions("label"))
    return choose_notation(
        grid,
        options,
        ((row.number, row.at(i)) for row in layout.body for i in measured),
        ((row.number, cell) for row in everything for i, cell in enumerate(row.cells) if i not in labels),
    )


def _asked_for(layout: Layout, column: Column, options: TableOptions) -> list[str]:
    return options.labels_for([column.name, *(layout.header.cells[i] for i in layout.positions(column, None))])


def _cell_reader(
    layout: Layout, column: Column, value: str | None, notation: Notation, options: TableOptions, report: Report
) -> CellReader:
    positions = layout.positions(column, value)
    headers = [layout.header.cells[i] for i in positions]
    reader = CellReader(column, notation, report, options.cv_unit, season_year=options.season_year)
    # A code for the whole table, such as 0, may also be a known label, such as the age 0.
    if column.choices is None or isinstance(options.missing_values, dict):
        reader.missing_values = {header: options.declared("missing_values", column.name, header) for header in headers}
    if column.kind == "year" and options.season_year:
        cells = [row.at(i) for row in layout.body for i in positions]
        cells += [keys[column.name] for keys in layout.spread.values() if column.name in keys]
        if season := next(filter(parse_season, cells), None):
            report.notes.append(f"seasons count as their {options.season_year} year, as {quote(season)} does")
        else:
            report.notes.append(f"`season_year` has no effect on '{column.name}', which holds no seasons")
    elif column.kind == "label":
        reader.vouched = set(map(fold_label, _asked_for(layout, column, options)))
    elif column.kind == "cv":
        filled = (
            row.at(i) for row in layout.body for i in positions if not reader.is_gap(row.at(i), layout.header.cells[i])
        )
        cells = [cell for cell in filled if not cell.endswith("%")]
        bare = [x for cell in cells for x in notation.readings(cell)]
        reader.among_fractions = any(x < 1 for x in bare)
        if column.is_error:
            _check_holds_cvs(headers[0], bare, options, report)
        if reader.cv_unit is None and all(map(says_percent, headers)):
            # Fractions under a header that says percent are as likely a slip as CVs below 1%.
            if bare and max(bare) <= 1:
                report.doubt(
                    "the header says percent, but the CVs look like fractions. Set `cv_unit`.", None, headers[0]
                )
            reader.cv_unit = "percent"
        if reader.cv_unit == "percent":
            report.notes.append(f"'{column.name}' read as percentages")
        elif any(row.at(i).endswith("%") for row in layout.body for i in positions):
            report.notes.append(f"'{column.name}' read as percentages where marked with %")
            # Among percentages, a bare 2 may well be 2%.
            reader.largest_cv = 1.0
    return reader


def _check_holds_cvs(header: str, values: list[float], options: TableOptions, report: Report) -> None:
    """Standard errors on the log scale pass for CVs. Other measures that `columns` calls a CV do not."""
    measure = error.measure if (error := error_in(header)) else "cv"
    too_large = options.cv_unit == "percent" or max(values, default=0) > LARGEST_PLAIN_CV
    if measure in ("lower", "upper") or (measure in ("se", "log_se") and too_large):
        report.fail(f"`columns` takes the CV from {quote(header)}, which is not one. Name it as `{measure}` instead.")
    if measure == "se":
        report.warnings.append(
            f"{report.name}: {quote(header)} is read as a CV, as `columns` says. A standard error in the unit of the "
            "values must be named as `se` instead."
        )


def _read_column(layout: Layout, reader: CellReader, value: str | None) -> list[Value | None]:
    column, header = reader.column, layout.header
    positions = layout.positions(column, value)
    if not positions:
        labels = [reader.read(keys[column.name], header.number, header.cells[i]) for i, keys in layout.spread.items()]
        return labels * len(layout.body)

    found: list[Value | None] = []
    missing = []
    for row in layout.body:
        for i in positions:
            found.append(cell := reader.read(row.at(i), row.number, header.cells[i]))
            if isinstance(cell, float) and math.isnan(cell):
                missing.append(row.number)
    if missing:
        rows = dict.fromkeys(missing)
        place = f"row{'s' if len(rows) > 1 else ''} {listing(rows)}"
        reader.report.notes.append(f"{count(len(missing), 'missing cell')} of '{column.name}', in {place}")
    if column.name in layout.summed:
        parts = (found[i : i + len(positions)] for i in range(0, len(found), len(positions)))
        return [sum(cell for cell in cells if isinstance(cell, float)) for cells in parts]
    if layout.spread and column.name in layout.fixed:
        if column.kind in ("number", "cv"):
            reader.report.notes.append(f"each row's '{column.name}' applies to all of its columns of '{value}'")
        return [cell for cell in found for _ in layout.spread]
    return found


def _sortable(array: np.ndarray) -> np.ndarray:
    if array.dtype != object:
        return array
    ranks = {label: i for i, label in enumerate(sorted(set(array), key=lambda label: (fold_label(label), label)))}
    return np.array([ranks[label] for label in array])
