"""Delimited text to a grid."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice

from jaxwhale.io.tables.grid import Grid, Row
from jaxwhale.io.tables.limits import MAX_COLUMNS, MAX_HEADER_ROW, check_size
from jaxwhale.io.tables.notation import looks_numeric
from jaxwhale.io.tables.report import Report
from jaxwhale.io.tables.spelling import fold_header, trim

_NAMES = {"\t": "tab", ";": "semicolon", "|": "vertical bar", ",": "comma", " ": "space"}
_DECLARATION = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(\r\n|\r|\n)', re.IGNORECASE)
# Decoded text never holds a NUL, so this last line shows whether a quote was left open.
_END = "\0"


def split(text: str, delimiter: str | None, headers: Collection[str], report: Report) -> Grid:
    """`headers` are the folded headers to expect, which are the best evidence of the delimiter."""
    if declared := _DECLARATION.match(text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
        report.notes.append("the 'sep=' line is not counted in row numbers")
    check_size(report.name, rows=max(text.count("\n"), text.count("\r")))
    delimiter = delimiter or _detect(text, headers)
    report.notes.append(f"delimiter {_NAMES.get(delimiter, repr(delimiter))}")

    rows = []
    number = cells = 0
    try:
        for record in csv.reader(_lines(text, delimiter, report.name), delimiter=delimiter, skipinitialspace=True):
            if record == [_END]:
                break
            number += 1
            cells += len(record)
            check_size(report.name, rows=number, columns=len(record), cells=cells)
            if any("\n" in cell and _swallows_rows(cell, delimiter, len(record)) for cell in record):
                report.fail('a quotation mark (") takes the next rows into one cell. Close or remove it.', number)
            if any(trimmed := [trim(cell) for cell in record]):
                rows.append(Row(number, trimmed))
    except csv.Error:
        report.fail('a cell is far too long. Look for a quotation mark (") that is never closed.', number + 1)
    return Grid(rows, report, delimiter)


def _lines(text: str, delimiter: str, name: str) -> Iterator[str]:
    for line in io.StringIO(text, newline=None):
        if len(line) > MAX_COLUMNS and delimiter != " ":
            check_size(name, columns=line.count(delimiter))
        yield line if line.endswith("\n") else line + "\n"
    yield _END


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Two stray quotes, such as ditto marks, make valid CSV that hides the rows between them."""
    later = (line.split(delimiter) for line in cell.split("\n")[1:])
    return cell.endswith(_END) or any(
        len(parts) >= max(width, 2) and any(looks_numeric(part.strip()) for part in parts) for parts in later
    )


def _detect(text: str, headers: Collection[str]) -> str:
    lines = list(islice(filter(str.strip, io.StringIO(text[:200_000], newline=None)), MAX_HEADER_ROW + 50))

    def evidence(delimiter: str) -> tuple[int, int, int]:
        # Line by line, so that one stray quote cannot hide the rest.
        records = (next(csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True)) for line in lines)
        rows = [[trim(cell) for cell in record[:100]] for record in records if len(record) > 1]
        named = max((len({fold_header(cell) for cell in row}.intersection(headers)) for row in rows), default=0)
        return named, sum(looks_numeric(cell) for row in rows for cell in row), len(rows)

    scores = {delimiter: evidence(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    # Spaces also separate the words of titles, so they are the last resort.
    if scores[best][:2] == (0, 0) and evidence(" ")[1] >= max(len(lines) / 2, 1) and scores[best][2] < len(lines) / 2:
        return " "
    return best if any(scores[best]) else ","
