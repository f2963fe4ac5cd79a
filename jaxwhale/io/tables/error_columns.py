"""Finding the columns that give the uncertainty of the values: a CV, a standard error or confidence limits."""

import re
from collections.abc import Collection, Mapping, Sequence

from jaxwhale.io.tables.grid import Row
from jaxwhale.io.tables.report import Report, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.vocabulary import VALUE_WORDS, error_in, words

LIMITS = frozenset({"lower", "upper"})


def wanted_errors(columns: Sequence[Column], chosen: Collection[str]) -> list[str]:
    """The measures still to look for, best first. One that `columns` names rules out the others."""
    names = [column.name for column in columns if column.is_error]
    if named := set(names).intersection(chosen):
        return [name for name in names if name in LIMITS - named and named & LIMITS]
    return names


def find_errors(
    header: Row, spare: Sequence[int], value: int, wanted: Sequence[str], known: Collection[str], report: Report
) -> dict[str, int]:
    """In a long table, the position of each measure. Two candidates are refused unless a better measure is known."""
    ours = {*words(header.cells[value]), "estimate", "est"}
    others = {tuple(words(cell)) for i, cell in enumerate(header.cells) if cell and i != value}
    if "n" not in ours:
        spare = [i for i in spare if not re.search(r"[ _(.]n\b", header.cells[i])]  # a small n counts sightings
    errors = {i: error for i in spare if (error := error_in(header.cells[i]))}
    found: dict[str, int] = {}
    for name in wanted:
        # 'CV(n)' belongs to the column n, if there is one.
        positions = [
            i
            for i, (measure, of) in errors.items()
            if measure == name and (ours.issuperset(of) or (VALUE_WORDS.issuperset(of) and of not in others))
        ]
        if len(positions) == 1:
            found[name] = positions[0]
        elif positions and not {*known, *found} - LIMITS:
            both = " and ".join(quote(header.cells[i]) for i in positions[:2])
            report.add(f"{both} could both be '{name}'. Say which with `columns`.", header.number)
    return found


def pair_errors(
    header: Row, spare: Sequence[int], spread: Collection[int], wanted: Sequence[str]
) -> dict[str, Mapping[int, int]]:
    """In a wide table, each measure that every column of values has, as 'EG' has 'EG_cv'."""

    def label(parts: Sequence[str]) -> tuple[str, ...]:
        return tuple(word for word in parts if word not in VALUE_WORDS) or tuple(parts)

    offered: dict[tuple[str, tuple[str, ...]], list[int]] = {}
    for i in spare:
        if i not in spread and (error := error_in(header.cells[i])):
            offered.setdefault((error.measure, label(error.of)), []).append(i)
    pairs: dict[str, Mapping[int, int]] = {}
    for name in wanted:
        found = {i: offered.get((name, label(words(header.cells[i]))), []) for i in spread}
        if all(len(positions) == 1 for positions in found.values()):
            pairs[name] = {i: positions[0] for i, positions in found.items()}
    return pairs
