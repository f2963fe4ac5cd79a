"""Finding the header row, and the wanted columns in it."""

import re
from collections.abc import Collection, Sequence

from jaxwhale.errors import suggestion
from jaxwhale.io.tables.grid import Grid, Row
from jaxwhale.io.tables.limits import MAX_HEADER_ROW
from jaxwhale.io.tables.options import TableOptions, listed
from jaxwhale.io.tables.report import Report, listing, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_header

_PERCENT = re.compile(r"%|per[ _]?cent|pct", re.IGNORECASE)


def says_percent(header: str) -> bool:
    return _PERCENT.search(header) is not None


def other_names(column: Column) -> set[str]:
    names = {fold_header(name) for name in (column.name, *column.aliases, *column.weak_aliases)}
    if column.kind == "cv":
        # No other unit is dropped from a header: 'catch (thousands)' is not 'catch'.
        names |= {name + unit for name in names for unit in ("%", "(%)", "[%]", "percent", "(percent)", "pct")}
    return names


def expected_headers(columns: Sequence[Column], options: TableOptions) -> set[str]:
    chosen = [header for headers in options.columns.values() for header in listed(headers)]
    named = {fold_header(header) for header in (*chosen, *options.where, *options.skip_columns)}
    return named.union(*(other_names(column) for column in columns if not column.tells_apart)) - {""}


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


def skipped_columns(header: Row, options: TableOptions, report: Report) -> set[int]:
    for name in options.skip_columns:
        if not positions_of(name, header):
            hint = suggestion(name, filter(None, header.cells)) + report.hint_for(name)
            report.fail(f"`skip_columns` lists {quote(name)}, but there is no such header. {hint}", header.number)
    if options.skip_columns:
        report.notes.append(f"left out by `skip_columns`: {listing(map(quote, options.skip_columns))}")
    return {i for name in options.skip_columns for i in positions_of(name, header)}


def locate(
    header: Row,
    body: Sequence[Row],
    columns: Sequence[Column],
    options: TableOptions,
    skipped: Collection[int],
    only_if_chosen: Collection[str],
    report: Report,
) -> dict[str, list[int]]:
    """The positions of each column that is present: by `columns`, else by its name, else by an alias."""
    found = _chosen(header, columns, options, report)
    if both := [i for positions in found.values() for i in positions if i in skipped]:
        report.fail(f"{quote(header.cells[both[0]])} is in both `columns` and `skip_columns`. Keep it in one.")
    folded = [fold_header(cell) for cell in header.cells]
    for by_alias in (False, True):
        for column in columns:
            if column.name in found or column.name in only_if_chosen or column.tells_apart:
                continue
            accepted = other_names(column) if by_alias else {fold_header(column.name)}
            taken = set(skipped).union(*found.values())
            positions = [i for i, text in enumerate(folded) if text in accepted and i not in taken]
            if by_alias and column.kind == "year":
                # A season may also be 'summer'.
                positions = [i for i in positions if not body or any(row.at(i)[:1].isdigit() for row in body)]
            if positions:
                found[column.name] = [_only(column.name, positions, header, report)]
    return found


def _only(name: str, positions: list[int], header: Row, report: Report) -> int:
    if len(positions) > 1:
        both = " and ".join(f"{quote(header.cells[i])} (column {i + 1})" for i in positions[:2])
        report.add(f"{both} could both be '{name}'. Rename one, or choose with `columns`.", header.number)
    return positions[0]


def _chosen(header: Row, columns: Sequence[Column], options: TableOptions, report: Report) -> dict[str, list[int]]:
    by_name = {column.name: column for column in columns}
    found: dict[str, list[int]] = {}
    lost = False
    for name, entry in options.columns.items():
        if (column := by_name.get(name)) is None:
            swapped = " Our name goes on the left and the file's header on the right." * (str(entry) in by_name)
            report.add(
                f"`columns` names {quote(name)}, which this table does not use. {suggestion(name, by_name)}{swapped}"
            )
            continue
        if not entry or (len(listed(entry)) > 1 and not (column.additive or column.tells_apart)):
            report.fail(f"`columns` needs one header for '{name}': only catches can be added up.")
        for theirs in listed(entry):
            if positions := positions_of(theirs, header):
                found.setdefault(name, []).append(_only(name, positions, header, report))
            else:
                lost = True
                headers = [cell for cell in header.cells if cell]
                hint = suggestion(theirs, headers) + report.hint_for(theirs, *headers)
                report.add(
                    f"`columns` takes '{name}' from {quote(theirs)}, but there is no such header. {hint}", header.number
                )
        if len(set(found.get(name, []))) < len(found.get(name, [])):
            report.add(f"`columns` lists a header twice for '{name}'. List each once.")
    if lost:
        raise report.error()
    return found
