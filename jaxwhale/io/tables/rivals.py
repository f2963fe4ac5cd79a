"""Whether a column that was found by a guess could as well be another."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations, permutations

import numpy as np

from jaxwhale.io.tables.grid import Row
from jaxwhale.io.tables.header import other_names
from jaxwhale.io.tables.notation import rough_numbers
from jaxwhale.io.tables.report import Report, listing, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_header
from jaxwhale.io.tables.vocabulary import describes, names_an_error, words
from jaxwhale.io.tables.years import is_calendar_year

_SERIES_WORDS = re.compile(r"ship|boat|vessel|aerial|air|plane|shore|land|acoustic|photo|genetic|survey|series|cpue")
_FAR = 10  # no two estimates of one stock differ by this factor year after year
_MOST_BESIDE_LIMITS = 4  # among more columns, some three line up by chance
_LEAST_ROWS = 3  # in fewer, a pattern is chance


def candidates(header: Row, body: Sequence[Row], positions: Sequence[int]) -> list[int]:
    """Those of the columns of numbers that could hold the data themselves."""
    return [
        i
        for i in positions
        if not (names_an_error(header.cells[i]) or describes(header.cells[i]) or names_years(header, body, i))
    ]


def names_years(header: Row, body: Sequence[Row], i: int) -> bool:
    """By its header, or by rising through the calendar."""
    if {"year", "yr", "season"}.intersection(words(header.cells[i])):
        return True
    cells = [row.at(i) for row in body]
    return i == header.filled()[0] and all(map(is_calendar_year, cells)) and len(set(cells)) > 1


def numbers_rows(body: Sequence[Row], i: int) -> bool:
    """Whether the column is the row numbers that R and pandas write."""
    return any(all(row.at(i) == str(n) for n, row in enumerate(body, start)) for start in (0, 1))


def check_rivals(
    header: Row, body: Sequence[Row], column: Column, position: int, others: Sequence[int], report: Report
) -> None:
    """A header that is only a guess, such as n, is refused beside a rival. A clear one wins, with a warning."""
    ours, others = header.cells[position], candidates(header, body, others)
    weak = fold_header(ours) in map(fold_header, column.weak_aliases)
    guessed = weak or (column.absolute and fold_header(ours) != fold_header(column.name))
    if guessed and any(fold_header(header.cells[i]) in other_names(column) for i in others):
        return  # two aliases are refused already
    akin = [i for i in others if re.search(column.akin, " ".join(words(header.cells[i])))]
    values = rough_numbers(body, position)
    rivals = set(akin if guessed else ())
    if column.absolute and ours != "n":
        rivals = {i for i in rivals if not _always_below(_FAR * rough_numbers(body, i), values)}
    if weak and len(body) >= _LEAST_ROWS and numbers_rows(body, position):
        rivals.update(others)
    elif weak and column.absolute:
        # A count of sightings is below the estimate that is made from it.
        rivals.update(i for i in others if _always_below(values, rough_numbers(body, i)) and not _is_catch(header, i))
    if rivals:
        report.add(
            f"{' and '.join(quote(header.cells[i]) for i in sorted([position, *rivals]))} could "
            f"{'both' if len(rivals) == 1 else 'all'} be '{column.name}'. "
            f'Say which with `columns = {{ {column.name} = "..." }}`.',
            header.number,
        )
    elif akin:
        report.warnings.append(
            f"{report.name}: '{column.name}' is read from {quote(ours)}, and "
            f"{listing(quote(header.cells[i]) for i in akin)} is not used. "
            f"To confirm or change that, name the column{'s to add up' if column.additive else ''} in `columns`."
        )


def _is_catch(header: Row, i: int) -> bool:
    return fold_header(header.cells[i]) in ("catch", "catches", "landings")


def _always_below(one: np.ndarray, other: np.ndarray) -> bool:
    both = ~np.isnan(one + other)
    return bool(both.any() and (one[both] < other[both]).all())


def doubt_about_series(
    headers: Mapping[int, str], body: Sequence[Row], shared_error: str | None, absolute: bool
) -> str | None:
    """Why columns with unknown headers may be one series and its description, not a series each."""
    values = {text: rough_numbers(body, i) for i, text in list(headers.items())[:12]}
    for small, large in permutations(values, 2) if absolute else ():
        if _always_below(_FAR * values[small], values[large]):
            return f"{quote(small)} is far below {quote(large)} throughout"
    if all(_SERIES_WORDS.match(fold_header(text)) for text in headers.values()):
        return None
    if len({re.sub(r"\d+$|(?<=[ _])\w$|^\w$", "", text) for text in headers.values()}) == 1:
        return None
    for low, middle, high in permutations(values, 3) if len(values) <= _MOST_BESIDE_LIMITS else ():
        if _brackets(values[low], values[middle], values[high]):
            return f"{quote(low)} and {quote(high)} look like the confidence limits of {quote(middle)}"
    if shared_error and any(
        _always_below(one, other) or _always_below(other, one) for one, other in combinations(values.values(), 2)
    ):
        return f"there is only one column {quote(shared_error)}"
    return None


def _brackets(low: np.ndarray, middle: np.ndarray, high: np.ndarray) -> bool:
    full = ~np.isnan(low + middle + high)
    # Limits have the gaps of their estimate, and series have their own.
    if not np.isnan(np.array([low, high])[:, ~full]).all() or full.sum() < 0.8 * (~np.isnan(middle)).sum():
        return False
    low, middle, high = low[full], middle[full], high[full]
    if len(low) < _LEAST_ROWS or not ((low >= 0) & (low < middle) & (middle < high)).all():
        return False
    slack = 0.05 * (high - low)
    return bool(((np.sqrt(low) * np.sqrt(high) - slack < middle) & (middle < low / 2 + high / 2 + slack)).all())
