"""Columns that are added up, among which a total must not count twice."""

from collections.abc import Sequence

import numpy as np

from jaxwhale.io.tables.grid import Row
from jaxwhale.io.tables.notation import rough_numbers
from jaxwhale.io.tables.report import Report, listing, quote
from jaxwhale.io.tables.vocabulary import names_a_total

_MOST_COLUMNS = 40


def hidden_total(header: Row, body: Sequence[Row], parts: Sequence[int]) -> str | None:
    """Words for a column that in every row is the sum of several beside it."""
    values = [np.nan_to_num(rough_numbers(body, i)) for i in parts[:_MOST_COLUMNS]]
    for k, total in enumerate(values):
        runs = [range(j, k) for j in range(k)] + [range(k + 1, j + 1) for j in range(k + 1, len(values))]
        for run in (*runs, [j for j in range(len(values)) if j != k]):
            if sum(values[j].any() for j in run) > 1 and np.allclose(sum(values[j] for j in run), total):
                others = listing(quote(header.cells[parts[j]]) for j in run)
                return f"{quote(header.cells[parts[k]])} equals the sum of {others}"
    return None


def mismatch(header: Row, body: Sequence[Row], total: int, parts: Sequence[int]) -> str | None:
    """Words for the first row in which the parts do not give the total."""
    stated, added = rough_numbers(body, total), np.nansum([rough_numbers(body, i) for i in parts], axis=0)
    for k in np.flatnonzero(np.abs(stated - added) > np.maximum(1e-3 * np.abs(stated), 0.5)).tolist():
        return (
            f"in row {body[k].number} {quote(header.cells[total])} is {stated[k]:g}, "
            f"but {listing(quote(header.cells[i]) for i in parts)} add up to {added[k]:g}"
        )
    return None


def check_parts(header: Row, body: Sequence[Row], parts: Sequence[int], unused: Sequence[int], report: Report) -> None:
    totals = [i for i in parts if names_a_total(header.cells[i])]
    # 'Shore total' and 'Pelagic total' are parts too, so a total has to reach the sum of the others.
    for i in totals:
        rest = [k for k in parts if k != i]
        if (len(totals) == 1 and len(header.cells[i].split()) == 1) or not mismatch(header, body, i, rest):
            report.add(
                f"`columns` adds the total {quote(header.cells[i])} to other columns, so whales would count twice. "
                "List either the total or its parts.",
                header.number,
            )
            return
    if doubt := hidden_total(header, body, sorted(parts)):
        if any(doubt.startswith(quote(header.cells[i])) for i in totals):
            report.add(f"{doubt}, so whales would count twice. List either the total or its parts.", header.number)
        report.warnings.append(f"{report.name}: {doubt}. If it is their total, these whales count twice.")
    for i in unused:
        if names_a_total(header.cells[i]) and (cause := mismatch(header, body, i, parts)):
            report.warnings.append(f"{report.name}: {cause}, which is what is used.")
