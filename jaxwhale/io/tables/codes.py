"""The screening of every table's numbers for codes, such as -999, that stand for a missing value."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxwhale.io.tables.options import TableOptions
from jaxwhale.io.tables.report import Report, count, listing, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.numerics.missing_codes import codes_apart, is_code, same_code

_LEAST_IN_SERIES = 3  # values that are no codes, for a series to be judged by itself


class Typed(NamedTuple):
    """A cell with its number as typed, before any change of unit."""

    number: float
    row: int
    header: str
    series: Hashable = ()


def screen_codes(cells: Sequence[Typed], column: Column, options: TableOptions, report: Report) -> None:
    """Report each code that stands apart from the rest of its column, or of its own series."""
    codes = set(filter(is_code, {cell.number for cell in cells}))
    if not codes:
        return
    by_series: dict[Hashable, list[Typed]] = defaultdict(list)
    for cell in cells:
        by_series[cell.series].append(cell)
    long_enough = [own for own in by_series.values() if sum(c.number not in codes for c in own) >= _LEAST_IN_SERIES]
    reported: set[Typed] = set()
    for group in (cells, *long_enough):
        others = [cell.number for cell in group if cell.number not in codes]
        for code in codes_apart(np.array([cell.number for cell in group])):
            found = [
                cell
                for cell in group
                if cell.number == code and cell not in reported and not _is_real(cell, column, options)
            ]
            if found:
                reported.update(found)
                report.doubt(_message(found, others, column), found[0].row, found[0].header)


def if_missing(code: float, column: Column) -> str:
    """The remedy for a number that may be a code."""
    if column.allow_missing:
        return f"If it marks a missing value, set `missing_values = [{_written(code)}]`."
    zero = " (0 if there were none)" if column.sign == "non-negative" else ""
    return f"If it marks a missing value, fill in the real one{zero}: this column can have no gaps."


def _is_real(cell: Typed, column: Column, options: TableOptions) -> bool:
    declared = options.declared("real_values", column.name, cell.header)
    return any(not isinstance(value, str) and same_code(cell.number, value) for value in declared)


def _written(code: float) -> str:
    return f"{code:.12g}" if code % 1 == 0 and abs(code) < 1e12 else f"{code:.8g}"


def _message(found: Sequence[Typed], others: Sequence[float], column: Column) -> str:
    code = found[0].number
    beside = f", beside other values from {min(others):g} to {max(others):g}" if others else ""
    rows = listing(dict.fromkeys(cell.row for cell in found))
    again = f" It is in {count(len(found), 'cell')}, in rows {rows}." if len(found) > 1 else ""
    return (
        f"{quote(_written(code))} looks like a code for a missing value{beside}.{again} {if_missing(code, column)} "
        f"If it is a real value, set `real_values = [{_written(code)}]`."
    )
