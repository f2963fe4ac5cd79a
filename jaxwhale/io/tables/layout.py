"""Where each wanted column is in a grid, long or wide."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

from jaxwhale.errors import suggestion
from jaxwhale.io.tables.grid import Grid, Row, Unusable
from jaxwhale.io.tables.header import expected_headers, find_header, locate, positions_of
from jaxwhale.io.tables.notation import looks_numeric
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import listing, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_header, is_total
from jaxwhale.io.tables.wide import Spread, find_spreads, free_spread, names_an_error


@dataclass
class Layout:
    titles: list[Row]
    header: Row
    body: list[Row]
    fixed: dict[str, int]
    """Column name -> position."""
    spread: Spread = field(default_factory=dict)
    """Empty in a long table."""
    ignored: tuple[str, ...] = ()

    def spread_names(self) -> list[str]:
        return list(next(iter(self.spread.values()), {}))

    def used(self) -> set[int]:
        return {*self.fixed.values(), *self.spread}


def find_layout(
    grid: Grid, columns: Sequence[Column], options: TableOptions, key: Sequence[str], value: str | None
) -> Layout:
    """Raises if a required column is absent; lesser problems go to the grid's report."""
    index = find_header(grid, expected_headers(columns, options))
    header = grid.rows[index]
    layout = Layout(grid.rows[:index], header, grid.rows[index + 1 :], locate(header, columns, options, grid.report))
    taken = layout.used().union(*(positions_of(name, header) for name in options.where))
    spare = {i: cell for i, cell in enumerate(header.cells) if cell and i not in taken}
    numeric = _holding_numbers(layout, list(spare))
    absent = [column for column in columns if column.name not in layout.fixed]

    if values := next((column for column in absent if column.name == value), None):
        keys = [column for column in absent if column.name in key]
        spreads = find_spreads(spare, keys, values)
        if len(spreads) > 1:
            names = " or ".join(quote("/".join(next(iter(spread.values())))) for spread in spreads)
            grid.report.fail(
                f"the headers could be values of {names}. Give one of these its own column.", header.number
            )
        layout.spread = spreads[0] if spreads else free_spread({i: spare[i] for i in numeric}, keys)
        if not spreads and any(c.required and c.name not in (value, *layout.spread_names()) for c in absent):
            # Any headers can pass for free labels. With other columns missing too, they are only misnamed.
            layout.spread = {}
        if not layout.fixed and any(looks_numeric(cell) for i, cell in spare.items() if i not in layout.spread):
            # A row of data in a file with no header, whose year only looks like a wide header.
            layout.spread = {}
        if layout.spread:
            absent = [column for column in absent if column.name not in (value, *layout.spread_names())]
            if not {fold_header(name) for name in options.where} & set(map(fold_header, layout.spread_names())):
                _refuse_strays(grid, layout, columns, taken)

    if missing := [column for column in absent if column.required]:
        unused = {i: cell for i, cell in spare.items() if i not in layout.spread}
        for column in missing:
            fitting = [cell for i, cell in unused.items() if column.kind == "label" or i in numeric]
            grid.report.add(_missing_column(grid, header, column, fitting), header.number)
        raise grid.report.error()
    layout.ignored = tuple(cell for i, cell in spare.items() if i not in layout.spread)
    _note(grid, layout, absent, value)
    return layout


def _holding_numbers(layout: Layout, positions: Sequence[int]) -> list[int]:
    def is_number(cell: str) -> bool:
        return isinstance(cell, Unusable) or looks_numeric(cell)

    return [i for i in positions if any(is_number(row.at(i)) for row in layout.body)]


def _refuse_strays(grid: Grid, layout: Layout, columns: Sequence[Column], taken: set[int]) -> None:
    """In a wide table, any column of numbers may be data under a mistyped header."""
    header, names = layout.header, layout.spread_names()
    known = [label for column in columns if column.name in names for label in (column.choices or {}).values()]
    used = layout.used() | taken
    for i in _holding_numbers(layout, [i for i in range(max(header.filled()) + 1) if i not in used]):
        cell = header.cells[i]
        if i == 0 and cell in ("", "Unnamed: 0") and _numbers_rows(layout.body):
            continue
        near = f" {suggestion(cell, dict.fromkeys(known))}" if known and cell and not is_total(cell) else ""
        grid.report.add(
            f"column {i + 1} holds numbers, but its header {quote(cell)} names no {' and '.join(names)} "
            f"of this wide table.{near} "
            f"Rename or delete the column, or list those to use with `where = {{ {names[0]} = [...] }}`."
            + grid.report.hint_for(cell),
            header.number,
            cell,
        )


def _numbers_rows(body: Sequence[Row]) -> bool:
    """Whether the first column is the row numbers that R and pandas write."""
    return any(all(row.at(0) == str(i) for i, row in enumerate(body, start)) for start in (0, 1))


def _missing_column(grid: Grid, header: Row, column: Column, fitting: list[str]) -> str:
    headers = [cell for cell in header.cells if cell]
    fitting = [cell for cell in fitting if column.kind == "cv" or not names_an_error(cell)]
    folded = {fold_header(cell): cell for cell in fitting}
    name = fold_header(column.name)
    close = [text for text in folded if name in text] or get_close_matches(name, folded, n=1)
    guess = folded[close[0]] if close else fitting[0] if len(fitting) == 1 else "..."
    remedy = f'Rename its header, or set `columns = {{ {column.name} = "{quote(guess)[1:-1]}" }}`.'
    if all(map(looks_numeric, headers)) or (looks_numeric(headers[0]) and looks_numeric(headers[-1])):
        remedy = "Add a header row that names the columns."
    elif grid.from_frame:
        remedy += " If it is the index, give the index that name."
    elif len(headers) == 1 and grid.delimiter:
        remedy += " If the row should have split into several cells, set `delimiter`."
    hint = grid.report.hint_for(*headers)
    return f"there is no column '{column.name}' among the headers {listing(map(quote, headers))}. {remedy}{hint}"


def _note(grid: Grid, layout: Layout, absent: Sequence[Column], value: str | None) -> None:
    notes, cells = grid.report.notes, layout.header.cells
    if layout.titles:
        notes.append(f"header in row {layout.header.number}; title rows above it skipped")
    if layout.spread:
        headers = listing(quote(cells[i]) for i in layout.spread)
        notes.append(f"wide layout: '{value}' by {' and '.join(layout.spread_names())} under {headers}")
    else:
        notes.append("long layout")
    for name, i in layout.fixed.items():
        if fold_header(name) != fold_header(cells[i]):
            notes.append(f"'{name}' read from column {quote(cells[i])}")
    if layout.ignored:
        notes.append(f"ignored columns: {listing(map(quote, layout.ignored))}")
    for column in absent:
        for cell in layout.ignored:
            if get_close_matches(fold_header(cell), [fold_header(column.name)], cutoff=0.75):
                notes.append(f"if {quote(cell)} is meant as '{column.name}', say so with `columns`")
