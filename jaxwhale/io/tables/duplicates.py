"""Rows that share a key: a slip, or parts that another column tells apart."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from jaxwhale.io.tables.cells import Value
from jaxwhale.io.tables.grid import Row
from jaxwhale.io.tables.layout import Layout
from jaxwhale.io.tables.report import Report, listing, quote
from jaxwhale.io.tables.spelling import fold_label, is_missing
from jaxwhale.io.tables.vocabulary import names_a_total

_ADVICE = "Otherwise correct the one that is mistyped, or make one row of the two."


def refuse_duplicates(layout: Layout, keys: Mapping[str, Sequence[Value | None]], advice: str, report: Report) -> None:
    """`keys` are in long layout and file order."""
    groups: dict[tuple[Value | None, ...], list[int]] = defaultdict(list)
    for i, identity in enumerate(zip(*keys.values(), strict=True)):
        if None not in identity:
            groups[identity].append(i)
    spread, cells = list(layout.spread), layout.header.cells
    width = len(spread) or 1
    problems: dict[object, tuple[str, int]] = {}
    told_apart = False
    for identity, members in groups.items():
        if len(members) == 1:
            continue
        what = ", ".join(f"{n} {quote(x) if isinstance(x, str) else x}" for n, x in zip(keys, identity, strict=True))
        first: dict[tuple[str, ...], int] = {}
        for i in members:
            row = layout.body[i // width]
            j = first.setdefault(tuple(fold_label(row.at(k)) for k in layout.apart), i)
            if j == i:
                told_apart = told_apart or len(first) > 1
            elif (other := layout.body[j // width]) is row:
                both = " and ".join(
                    f"{quote(cells[k])} (column {k + 1})" for k in (spread[j % width], spread[i % width])
                )
                problems[both] = f"the headers {both} are duplicates. Correct one.", layout.header.number
            else:
                cause = f"duplicate of row {other.number}: both have {what}.{_difference(layout, other, row)}"
                remedy = f"If it is the same record twice, delete one. {advice or _ADVICE}"
                problems.setdefault(row.number, (f"{cause} {remedy}", row.number))
        for row, k in _possible_totals([layout.body[i // width] for i in members], layout.apart):
            cause = (
                f"{quote(cells[k])} is {quote(row.at(k))}, so this may be a total of other rows with {what}. "
                "If so, leave it out with `skip_rows`; if not, give it a label of its own."
            )
            problems.setdefault(row.number, (cause, row.number))
    for cause, number in problems.values():
        report.add(cause, number)
    if told_apart:
        report.notes.append(f"rows of one year are told apart by {listing(quote(cells[k]) for k in layout.apart)}")


def _possible_totals(rows: Sequence[Row], apart: Sequence[int]) -> Iterator[tuple[Row, int]]:
    """Rows labelled as a total, or left blank where a row that is otherwise alike has a label."""
    for k in (k for k in apart if len({row.at(k) for row in rows}) > 1):
        rest = [tuple(row.at(j) for j in apart if j != k) for row in rows]
        labelled = {others for row, others in zip(rows, rest, strict=True) if not is_missing(row.at(k))}
        for row, others in zip(rows, rest, strict=True):
            if names_a_total(row.at(k)) or (is_missing(row.at(k)) and (others in labelled or not any(others))):
                yield row, k


def _difference(layout: Layout, one: Row, other: Row) -> str:
    used = layout.used()
    for i, header in enumerate(layout.header.cells):
        if header and i not in used and one.at(i) != other.at(i):
            return f" They differ in the unused column {quote(header)}."
    return ""
