"""Wide layouts, in which headers are the labels or the years of a key column."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations, permutations

from jaxwhale.io.tables.labels import Labels
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_label, is_total
from jaxwhale.io.tables.vocabulary import describes, is_lone_initials, names_an_error
from jaxwhale.io.tables.years import is_span, parse_season, parse_year

Spread = dict[int, dict[str, str]]
"""Position of a column of values -> the key cells that its header stands for."""

_GAP = re.compile(r"[\s_.:/(),-]+")
_SUMMARY = re.compile(r"mean|average|median|all|n|index|catch(es)?|(log|ln)\b.*")


def find_spreads(headers: Mapping[int, str], absent: Sequence[Column], value: Column) -> list[Spread]:
    """The best readings of `headers` as years or known labels of the `absent` key columns. Several mean a tie."""
    readings: list[tuple[Sequence[Column], Spread]] = []
    for column in absent:
        if column.kind == "year":
            years = {i: _year(_without(value, header), column) for i, header in headers.items()}
            readings.append(([column], {i: {column.name: year} for i, year in years.items() if year}))
    known = [Labels(column) for column in absent if column.kind == "label" and column.choices is not None]
    for group in (*combinations(known, 1), *combinations(known, 2)):
        # Beside a section's own `area`, 'cpue_EG' only names a series.
        aliases = all(len(each.canonical) > 2 and not each.column.other_labels for each in group)
        labels = {i: _labels(h, group) or _labels(_without(value, h, aliases), group) for i, h in headers.items()}
        readings.append(([each.column for each in group], {i: found for i, found in labels.items() if found}))

    def rank(columns: Sequence[Column], spread: Spread) -> tuple[int, int, bool]:
        # Areas or classes called A1 and A2 are not ages, though a1 and a2 may be.
        loose = [each for each in known if each.column in columns and each.column.other_spellings]
        listed = all(each.as_listed(headers[i]) for each in loose for i in spread)
        return len(spread), sum(column.required for column in columns), listed

    scored = [(rank(columns, spread), spread) for columns, spread in readings if spread]
    best = max((score for score, _ in scored), default=None)
    return [spread for score, spread in scored if score == best]


def free_spread(headers: Mapping[int, str], absent: Sequence[Column], asked: Collection[str]) -> Spread:
    """`headers` as free labels, if there are several and just one column can take them. `where` lists `asked`."""
    free = [column for column in absent if column.kind == "label" and column.choices is None]
    free = [column for column in free if column.required] or free
    vouched = set(map(fold_label, asked))
    labels = {
        i: h
        for i, h in headers.items()
        if fold_label(h) in vouched or _could_be_a_label(h) or is_lone_initials(h, headers.values())
    }
    if len(free) != 1 or len(labels) < 2:
        return {}
    return {i: {free[0].name: label} for i, label in labels.items()}


def _could_be_a_label(header: str) -> bool:
    """Not if it describes or summarises another column."""
    return not (
        is_total(header) or names_an_error(header) or describes(header) or _SUMMARY.fullmatch(fold_label(header))
    )


def _without(value: Column, header: str, aliases: bool = False) -> str:
    """'catch_EG' and 'EG catch' stand for 'EG'."""
    names = (value.name, *value.aliases, *value.weak_aliases) if aliases else (value.name,)
    name = f"(?:{'|'.join(map(re.escape, names))})"
    return re.sub(rf"^{name}[\s_.:-]+|[\s_.:-]+{name}$", "", header, flags=re.IGNORECASE)


def _year(header: str, column: Column) -> str | None:
    # R puts an X before a header that starts with a digit.
    text = header.removeprefix("X").removeprefix("x")
    # It also writes a point for a season's slash.
    if text != header and parse_season(season := text.replace(".", "/")):
        return season
    if is_span(text):
        return text
    year = parse_year(text)
    first, last = column.years or (1000, 9999)
    return str(year) if year is not None and (year >= 1000 or first <= year <= last) else None


def _labels(header: str, group: Sequence[Labels]) -> dict[str, str] | None:
    if len(group) == 1:
        label = group[0].find(header)
        return None if label is None else {group[0].column.name: label}
    found = []
    # Labels may hold underscores themselves, so every gap is tried.
    for gap in _GAP.finditer(header[:200]):
        for left, right in permutations(group):
            first, second = left.find(header[: gap.start()]), right.find(header[gap.end() :].rstrip(")"))
            if first is not None and second is not None:
                found.append({left.column.name: first, right.column.name: second})
    return found[0] if found and all(other == found[0] for other in found) else None
