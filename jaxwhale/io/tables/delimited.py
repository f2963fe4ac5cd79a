"""Delimited text to a grid."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

from jaxwhale.io.tables.grid import Grid, Row
from jaxwhale.io.tables.limits import MAX_COLUMNS, MAX_HEADER_ROW, check_size
from jaxwhale.io.tables.notation import looks_numeric
from jaxwhale.io.tables.report import Report
from jaxwhale.io.tables.spelling import fold_header, trim

_NAMES = {"\t": "tab", ";": "semicolon", "|": "vertical bar", ",": "comma", " ": "space"}
_DECLARATION = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(\r\n|\r|\n)', re.IGNORECASE)
# Decoded text never holds a NUL, so this last line shows whether a quote was left open.
_END = "\0"


class _Evidence(NamedTuple):
    """For a delimiter: the most wanted headers in one line, the cells that are numbers, and the lines that split."""

    names: int
    numbers: int
    lines: int


def split(text: str, delimiter: str | None, headers: Collection[str], report: Report) -> Grid:
    """`headers` are the folded headers to expect, which are the best evidence of the delimiter."""
    if declared := _DECLARATION.match(text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
        report.notes.append("the 'sep=' line is not counted in row numbers")
    check_size(report.name, rows=max(text.count("\n"), text.count("\r")))
    delimiter = delimiter or _detect(text, headers)
    report.notes.append(f"delimiter {_NAMES.get(delimiter, repr(delimiter))}")

    if delimiter == " ":
        # Whoever lines columns up by eye cannot see which gaps are tabs.
        text = text.replace("\t", " ")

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

    def split_by(delimiter: str) -> list[list[str]]:
        # Line by line, so that one stray quote cannot hide the rest.
        texts = (line.replace("\t", " ").strip() if delimiter == " " else line for line in lines)
        records = (next(csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True)) for line in texts)
        return [[trim(cell) for cell in record[:100]] for record in records]

    def named(row: list[str]) -> int:
        return len({fold_header(cell) for cell in row}.intersection(headers))

    def evidence(delimiter: str) -> _Evidence:
        rows = [row for row in split_by(delimiter) if len(row) > 1]
        numbers = sum(looks_numeric(cell) for row in rows for cell in row)
        return _Evidence(max(map(named, rows), default=0), numbers, len(rows))

    scores = {delimiter: evidence(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    ours, spaces, half = scores[best], evidence(" "), len(lines) / 2
    # Spaces also separate the words of titles, so they win only where the other mark is a stray.
    if spaces.numbers >= max(half, 1) and spaces.numbers > ours.numbers:
        as_good = spaces.names >= ours.names and (best == "\t" or not ours.names)
        if ours.lines < half and (as_good or spaces.names > ours.names):
            return " "
    if spaces.names > ours.names:
        rows = split_by(" ")
        top = max(range(len(rows)), key=lambda i: named(rows[i]))
        if best not in lines[top] and len(rows) - top > half and len({len(row) for row in rows[top:]}) == 1:
            return " "
    return best if any(ours) else ","
