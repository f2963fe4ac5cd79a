"""The `where` setting."""

import re
from collections import Counter
from collections.abc import Sequence

from jaxwhale.errors import suggestion
from jaxwhale.io.tables.grid import Unusable
from jaxwhale.io.tables.header import positions_of
from jaxwhale.io.tables.labels import Labels
from jaxwhale.io.tables.layout import Layout
from jaxwhale.io.tables.notation import plain
from jaxwhale.io.tables.options import Scalar, TableOptions, listed
from jaxwhale.io.tables.report import Report, count, listing, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_header, fold_label, is_integer_na, is_missing
from jaxwhale.io.tables.years import parse_year

_SIMPLE_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]+)?")


def apply_where(layout: Layout, columns: Sequence[Column], options: TableOptions, report: Report) -> None:
    """Narrow the layout's rows, and in a wide table its columns of values."""
    body, spread = layout.body, layout.spread
    by_name = {fold_header(column.name): column for column in columns}
    by_position = {layout.fixed[column.name]: column for column in columns if column.name in layout.fixed}
    spread_names = layout.spread_names()
    for name, values in options.where.items():
        column = by_name.get(fold_header(name))
        if column is not None and column.name in spread_names:
            cells = {i: keys[column.name] for i, keys in spread.items()}
            accepted = _accepted(name, listed(values), list(cells.values()), column, options, report)
            if dropped := [layout.header.cells[i] for i in layout.spread if cells[i] not in accepted]:
                report.notes.append(f"`where` left out {count(len(dropped), 'column')}: {listing(map(quote, dropped))}")
            layout.spread = {i: keys for i, keys in layout.spread.items() if cells[i] in accepted}
            if not layout.spread:
                report.fail("`where` leaves no columns of values. Loosen it.")
            continue

        ours = column is not None and column.name in layout.fixed
        positions = [layout.fixed[column.name]] if column and ours else positions_of(name, layout.header)
        if len(positions) != 1:
            known = dict.fromkeys([*filter(None, layout.header.cells), *layout.fixed, *spread_names])
            cause = "heads several columns. Rename one." if positions else f"is no column. {suggestion(name, known)}"
            report.fail(f"`where` names {quote(name)}, which {cause}")
        [position] = positions
        column = by_position.get(position)
        accepted = _accepted(name, listed(values), [row.at(position) for row in body], column, options, report)
        if column is not None and not column.allow_missing:
            # A blank may mean 'as above', so its row stays to be reported.
            unknown = is_missing if column.kind == "year" else is_integer_na
            accepted |= {"", *filter(unknown, (row.at(position) for row in body))}
        for row in layout.body:
            if isinstance(cell := row.at(position), Unusable):
                report.add(f"{quote(cell)} {cell.reason}", row.number, layout.header.cells[position])
        if left := Counter(row.at(position) for row in layout.body if row.at(position) not in accepted):
            report.notes.append(
                f"`where` left out {count(left.total(), 'row')} with {name} {listing(map(quote, left))}"
            )
        layout.body = [row for row in layout.body if row.at(position) in accepted]


def _accepted(
    name: str, values: list[Scalar], cells: list[str], column: Column | None, options: TableOptions, report: Report
) -> set[str]:
    labels = Labels(column) if column is not None and column.choices is not None else None

    def meaning(text: str) -> object:
        if column is not None and column.kind == "year" and (year := parse_year(text, options.season_year)) is not None:
            return year
        label = labels.find(text) if labels else None
        return fold_label(text) if label is None else (label,)

    distinct = list(dict.fromkeys(cells))
    index: dict[object, set[str]] = {}
    for cell in distinct:
        index.setdefault(meaning(cell), set()).add(cell)
        if _SIMPLE_NUMBER.fullmatch(text := plain(cell)):
            index.setdefault(float(text.replace(",", ".")), set()).add(cell)

    accepted: set[str] = set()
    for value in values:
        matches = index.get(meaning(str(value)), set()) | index.get(None if isinstance(value, str) else value, set())
        if not matches:
            hint = suggestion(value, filter(None, distinct[:1000])) + report.hint_for(str(value))
            report.add(f"`where` asks for {name} = {quote(value)}, which matches no row. {hint}")
        accepted |= matches
    return accepted
