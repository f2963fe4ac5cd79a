"""Where each wanted column is in a grid, long or wide."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

from jaxwhale.errors import suggestion
from jaxwhale.io.tables.error_columns import LIMITS, find_errors, pair_errors, wanted_errors
from jaxwhale.io.tables.grid import Grid, Row, Unusable
from jaxwhale.io.tables.header import expected_headers, find_header, locate, other_names, positions_of, skipped_columns
from jaxwhale.io.tables.missing import missing_column
from jaxwhale.io.tables.notation import looks_numeric
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import listing, quote
from jaxwhale.io.tables.rivals import candidates, check_rivals, doubt_about_series, numbers_rows
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_header, is_total
from jaxwhale.io.tables.totals import check_parts, mismatch
from jaxwhale.io.tables.vocabulary import error_in, names_a_scale, names_an_error, words
from jaxwhale.io.tables.wide import Spread, find_spreads, free_spread

_ROW_NAMES = ("X", "...1")  # R's headers for the row numbers that write.csv puts first


@dataclass
class Layout:
    titles: list[Row]
    header: Row
    body: list[Row]
    fixed: dict[str, int] = field(default_factory=dict)
    """Column name -> position."""
    summed: dict[str, list[int]] = field(default_factory=dict)
    """Column name -> the positions that add up to it."""
    spread: Spread = field(default_factory=dict)
    """Empty in a long table."""
    paired: dict[str, Mapping[int, int]] = field(default_factory=dict)
    """Column name -> its position for each column of `spread`."""
    apart: list[int] = field(default_factory=list)
    """The positions that tell rows with the same key apart."""
    secondary: set[str] = field(default_factory=set)
    """Measures of error that only check a better one and fill its gaps, so their bad cells count as empty."""
    set_aside: set[int] = field(default_factory=set)
    """The positions that `where` or `skip_columns` names."""

    def spread_names(self) -> list[str]:
        return list(next(iter(self.spread.values()), {}))

    def positions(self, column: Column, value: str | None) -> list[int]:
        """Where in a row the column's cells are: nowhere if it is absent or is in the headers."""
        if column.name in self.fixed:
            return [self.fixed[column.name]]
        if column.name in self.summed:
            return self.summed[column.name]
        if column.name in self.paired:
            return [self.paired[column.name][i] for i in self.spread]
        return list(self.spread) if column.name == value else []

    def used(self) -> set[int]:
        groups = (*self.summed.values(), *(pairs.values() for pairs in self.paired.values()))
        return {*self.fixed.values(), *self.spread}.union(*groups)

    def spare(self) -> list[int]:
        taken = self.used() | self.set_aside
        return [i for i in self.header.filled() if i not in taken]

    def holding_numbers(self, positions: Iterable[int]) -> list[int]:
        def is_number(cell: str) -> bool:
            return isinstance(cell, Unusable) or looks_numeric(cell)

        return [i for i in positions if any(is_number(row.at(i)) for row in self.body)]

    def absent(self, columns: Sequence[Column], value: str | None) -> list[Column]:
        present = {*self.fixed, *self.summed, *self.paired, *self.spread_names(), value if self.spread else None}
        return [column for column in columns if column.name not in present and not column.tells_apart]


def find_layout(
    grid: Grid, columns: Sequence[Column], options: TableOptions, key: Sequence[str], value: str | None
) -> Layout:
    """Raises if a required column is absent; lesser problems go to the grid's report."""
    index = find_header(grid, expected_headers(columns, options))
    header, report = grid.rows[index], grid.report
    layout = Layout(grid.rows[:index], header, grid.rows[index + 1 :])
    skipped = skipped_columns(header, options, report)
    layout.set_aside = skipped.union(*(positions_of(name, header) for name in options.where))
    if header.cells[0] in _ROW_NAMES and len(layout.body) > 2 and numbers_rows(layout.body, 0):
        layout.set_aside.add(0)
    errors = wanted_errors(columns, options.columns)
    # Errors are found once the values are. Only a CV can serve all the columns of a wide table.
    late = {c.name for c in columns if c.is_error and (c.kind != "cv" or c.name not in errors)}
    found = locate(header, layout.body, columns, options, skipped, late, report)
    for column in columns:
        if positions := found.get(column.name):
            if column.tells_apart:
                layout.apart = positions
                layout.set_aside.update(positions)
            elif len(positions) > 1:
                layout.summed[column.name] = positions
            else:
                layout.fixed[column.name] = positions[0]

    if values := next((column for column in layout.absent(columns, value) if column.name == value), None):
        _find_spread(grid, layout, columns, options, key, values)
    if grid.origin == "Series":
        _take_values_of_series(layout, columns, value)
    _refuse_missing(grid, layout, layout.absent(columns, value), value)
    _find_errors(grid, layout, columns, options, errors, value)
    if layout.spread and not options.labels_for(layout.spread_names()):
        _refuse_strays(grid, layout, columns)

    unused = layout.holding_numbers(layout.spare())
    for column in columns:
        if column.name in layout.summed:
            check_parts(header, layout.body, layout.summed[column.name], unused, report)
        elif column.akin and column.name in layout.fixed and column.name not in options.columns:
            check_rivals(header, layout.body, column, layout.fixed[column.name], unused, report)
        elif column.tells_apart and not layout.apart:
            free = set(header.filled()) - layout.used() - skipped
            layout.apart = [i for i in sorted(free) if fold_header(header.cells[i]) in other_names(column)]
    _note(grid, layout, layout.absent(columns, value), value)
    return layout


def _find_spread(
    grid: Grid, layout: Layout, columns: Sequence[Column], options: TableOptions, key: Sequence[str], values: Column
) -> None:
    header, absent = layout.header, layout.absent(columns, None)
    spare = {i: header.cells[i] for i in layout.spare()}
    keys = [column for column in absent if column.name in key]
    spreads = find_spreads(spare, keys, values)
    if len(spreads) > 1:
        names = " or ".join(quote("/".join(next(iter(spread.values())))) for spread in spreads)
        grid.report.fail(f"the headers could be values of {names}. Give one of these its own column.", header.number)
    asked = options.labels_for(column.name for column in keys)
    numeric = {i: spare[i] for i in layout.holding_numbers(spare)}
    layout.spread = spreads[0] if spreads else free_spread(numeric, keys, asked)
    if not spreads and any(column.required for column in layout.absent(columns, values.name)):
        # Any headers can pass for free labels. With other columns missing too, they are only misnamed.
        layout.spread = {}
    if not layout.fixed and any(looks_numeric(cell) for i, cell in spare.items() if i not in layout.spread):
        # A row of data in a file with no header, whose year only looks like a wide header.
        layout.spread = {}
    if layout.spread and not spreads and not asked:
        shared = next(
            (header.cells[layout.fixed[c.name]] for c in columns if c.is_error and c.name in layout.fixed), None
        )
        labels, [name] = {i: spare[i] for i in layout.spread}, layout.spread_names()
        shown = listing(map(quote, labels.values()))
        if doubt := doubt_about_series(labels, layout.body, shared, values.absolute):
            grid.report.fail(
                f"{shown} could each be a {name}, or just one of them '{values.name}': {doubt}. Name the one with "
                f'`columns = {{ {values.name} = "..." }}`, or list the {name} with `where = {{ {name} = [...] }}`.',
                header.number,
            )
        if shared:
            grid.report.warnings.append(
                f"{grid.report.name}: {shown} are each taken as a {name}, all with the same {quote(shared)}. "
                f"To confirm that, list them in `where = {{ {name} = [...] }}`."
            )


def _take_values_of_series(layout: Layout, columns: Sequence[Column], value: str | None) -> None:
    """A pandas Series has one column of values, whatever its name, unless the name says that it is something else."""
    wanted = [c for c in layout.absent(columns, value) if c.required and c.kind in ("number", "cv")]
    last = len(layout.header.cells) - 1
    fits = candidates(layout.header, layout.body, [last]) and not names_a_scale(layout.header.cells[last])
    if len(wanted) == 1 and last in layout.spare() and fits:
        layout.fixed[wanted[0].name] = last


def _refuse_missing(grid: Grid, layout: Layout, absent: Sequence[Column], value: str | None) -> None:
    if not (missing := [column for column in absent if column.required]):
        return
    unused = layout.spare()
    numeric = layout.holding_numbers(unused)
    free = [column.name for column in absent if column.kind == "label" and column.choices is None]
    for column in missing:
        cause = missing_column(grid, layout.header, layout.body, column, absent, unused, numeric)
        if [column.name] == [value] * len(missing) and len(free) == 1 and len(numeric) > 1:
            cause += f" If several columns are a {free[0]} each, list them in `where = {{ {free[0]} = [...] }}`."
        grid.report.add(cause, layout.header.number)
    raise grid.report.error()


def _find_errors(
    grid: Grid, layout: Layout, columns: Sequence[Column], options: TableOptions, errors: list[str], value: str | None
) -> None:
    names = [column.name for column in columns if column.is_error]
    wanted, spare = [name for name in errors if name not in layout.fixed], layout.holding_numbers(layout.spare())
    if layout.spread:
        layout.paired = pair_errors(layout.header, spare, layout.spread, wanted)
        for name in {"se", *LIMITS}.intersection(names, layout.fixed):
            grid.report.add(
                f"one column of '{name}' cannot serve several columns of values. Give each its own, as in 'EG_{name}'.",
                layout.header.number,
            )
    elif value in layout.fixed:
        known = [name for name in names if name in layout.fixed]
        layout.fixed |= find_errors(layout.header, spare, layout.fixed[value], wanted, known, grid.report)
    for found in (layout.fixed, layout.paired):
        if len(lone := LIMITS.intersection(names, found)) == 1 and lone.isdisjoint(options.columns):
            del found[min(lone)]
    present = [name for name in names if name in layout.fixed or name in layout.paired]
    for name in set(present).intersection(layout.fixed):
        if {"var", "variance"}.intersection(words(cell := layout.header.cells[layout.fixed[name]])) and not (
            (error := error_in(cell)) and error.measure == name
        ):
            grid.report.fail(f"{quote(cell)} is a variance, not '{name}'. Give its square root, the standard error.")
    if present and present[0] not in LIMITS:
        layout.secondary = set(present[1:]) - set(options.columns)


def _refuse_strays(grid: Grid, layout: Layout, columns: Sequence[Column]) -> None:
    """In a wide table, any column of numbers may be data under a mistyped header."""
    header, names = layout.header, layout.spread_names()
    known = [label for column in columns if column.name in names for label in (column.choices or {}).values()]
    advice = next((column.advice for column in columns if column.name in names and column.other_spellings), "")
    used, adds_up = layout.used() | layout.set_aside, any(column.additive for column in columns)
    for i in layout.holding_numbers(i for i in range(max(header.filled()) + 1) if i not in used):
        cell = header.cells[i]
        if i == 0 and cell in ("", "Unnamed: 0") and numbers_rows(layout.body, 0):
            continue
        if is_total(cell) and adds_up and (cause := mismatch(header, layout.body, i, list(layout.spread))):
            remedy = f"It is not their total either: {cause}. Correct that, or give the other whales a column."
        elif is_total(cell):
            remedy = "If it only adds up the other columns, leave it out with `skip_columns`."
        elif names_an_error(cell) and any(column.is_error for column in columns):
            remedy = (
                f"Give each column of values its own errors, as in '{header.cells[next(iter(layout.spread))]}_se'. "
                "If only one column holds the values, name it in `columns`."
            )
        else:
            near = f"{advice or suggestion(cell, dict.fromkeys(known))} " if known and cell else ""
            real = (
                "correct the header"
                if known or names == ["year"]
                else f"list all in `where = {{ {names[0]} = [...] }}`"
            )
            remedy = f"{near}If these are data too, {real}. If not, delete the column or name it in `skip_columns`."
        grid.report.add(
            f"column {i + 1} holds numbers, but its header {quote(cell)} names no {' and '.join(names)} "
            f"of this wide table. {remedy}{grid.report.hint_for(cell)}",
            header.number,
            cell,
        )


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
    for name, parts in layout.summed.items():
        notes.append(f"'{name}' is the sum of {listing(quote(cells[i]) for i in parts)}")
    for name, pairs in layout.paired.items():
        notes.append(f"'{name}' read from columns {listing(quote(cells[i]) for i in pairs.values())}")
    if ignored := [cells[i] for i in layout.spare()]:
        notes.append(f"ignored columns: {listing(map(quote, ignored))}")
    for column in absent:
        for cell in ignored if not column.is_error else ():
            if get_close_matches(fold_header(cell), [fold_header(column.name)], cutoff=0.75):
                notes.append(f"if {quote(cell)} is meant as '{column.name}', say so with `columns`")
