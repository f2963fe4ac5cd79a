"""Checks that need a whole column: no one of its cells shows the fault."""

from collections.abc import Iterator, Sequence

from jaxwhale.errors import suggestion
from jaxwhale.io.tables.cells import CellReader, Value
from jaxwhale.io.tables.codes import Typed
from jaxwhale.io.tables.header import positions_of
from jaxwhale.io.tables.layout import Layout
from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import Report, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_header, fold_label
from jaxwhale.io.tables.years import parse_year


def check_declared(layout: Layout, columns: Sequence[Column], options: TableOptions, report: Report) -> None:
    ours = [column.name for column in columns]
    for key, codes in (("missing_values", options.missing_values), ("real_values", options.real_values)):
        for name in codes if isinstance(codes, dict) else ():
            if fold_header(name) not in map(fold_header, ours) and not positions_of(name, layout.header):
                hint = suggestion(name, filter(None, layout.header.cells))
                report.add(f"`{key}` names {quote(name)}, which is no column. {hint}")


def refuse_stray_stops(layout: Layout, reader: CellReader, labels: list[Value | None]) -> None:
    """'north.' beside 'north' would become a series of its own, with its own q."""
    folded = {fold_label(str(label)) for label in labels}
    position = layout.fixed[reader.column.name]
    for row in layout.body:
        label = fold_label(cell := row.at(position))
        if (bare := label.rstrip(".,;:")) != label and bare in folded and label not in reader.vouched:
            cause = (
                f"{quote(cell)} differs from {quote(bare)} only by its last mark. Remove that, or list both in `where`."
            )
            reader.report.doubt(cause, row.number, layout.header.cells[position])


def typed_numbers(
    layout: Layout, columns: Sequence[Column], reader: CellReader, value: str | None, years: tuple[int, int] | None
) -> Iterator[Typed]:
    """The numbers of the reader's column that were read, each with the labels of its series."""
    column, headers = reader.column, layout.header.cells
    labelling = [layout.fixed[c.name] for c in columns if c.kind == "label" and c.name in layout.fixed] + layout.apart
    dating = [c.name for c in columns if c.kind == "year"]
    positions = layout.positions(column, value)
    spread = list(layout.spread.values()) if column.name not in layout.fixed else []
    for row in layout.body:
        labels = tuple(fold_label(row.at(i)) for i in labelling)
        for k, i in enumerate(positions):
            if not reader.has_number(row.at(i), headers[i]):
                continue
            keys = spread[k] if spread else {}
            dates = (row.at(layout.fixed[name]) if name in layout.fixed else keys.get(name, "") for name in dating)
            if years and any((y := parse_year(d, reader.season_year)) and not years[0] <= y <= years[1] for d in dates):
                continue
            series = (labels, None if set(keys).intersection(dating) else i)
            yield Typed(reader.notation.readings(row.at(i))[0], row.number, headers[i], series)
