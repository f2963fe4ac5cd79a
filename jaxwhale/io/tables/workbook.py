"""An xlsx workbook to one grid for each sheet."""

import datetime
import io
import re
import warnings
import zipfile
from contextlib import ExitStack, closing
from decimal import Decimal
from itertools import repeat
from typing import Any

from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.tables.grid import Grid, Row, Stored, Unusable
from jaxwhale.io.tables.limits import MAX_UNPACKED_BYTES, check_size
from jaxwhale.io.tables.report import Report, quote
from jaxwhale.io.tables.spelling import fold_label, trim

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_EXCEL_ROWS = 1_048_576


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def read_sheets(content: bytes, name: str, sheet: str | None) -> list[Grid]:
    """The named sheet, or else every visible one."""
    import openpyxl  # slow to import, and most studies have no workbook

    try:
        has_formulas = _inspect(content, name)
        with warnings.catch_warnings(), ExitStack() as stack:
            # openpyxl warns of styles and extensions that it drops, which hold no data.
            warnings.simplefilter("ignore")

            def load(data_only: bool) -> Any:
                book = openpyxl.load_workbook(
                    io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False
                )
                return stack.enter_context(closing(book))

            values = load(True)
            # Only the formula view tells an empty cell from one that was never calculated.
            formulas = load(False) if has_formulas else None
            return [
                _grid(values[title], formulas[title] if formulas else None, name)
                for title in _titles(values, name, sheet)
            ]
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(f"{name}: the workbook is damaged. Open it and save it again as .xlsx or CSV.") from error


def _inspect(content: bytes, name: str) -> bool:
    """Refuse what would be too costly to parse, and say whether there are formulas."""
    has_formulas = False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name}: the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Save the one sheet that is needed as CSV."
            )
        if not any(re.fullmatch(r"xl/workbook\d*\.xml", part.filename) for part in parts):
            raise InputError(
                f"{name}: this is a zip archive or another format (.ods, .xlsb, .numbers), not an xlsx workbook. "
                "Save the table as .xlsx or CSV."
            )
        for part in parts:
            if part.filename.endswith((".xml", ".rels")):
                with archive.open(part) as file:
                    xml = file.read(part.file_size)
                if b"<!ENTITY" in xml:
                    raise InputError(f"{name}: the workbook defines XML entities. Save it again as .xlsx or CSV.")
                check_size(name, rows=xml.count(b"</row>"), cells=xml.count(b"</c>"))
                has_formulas = has_formulas or _FORMULA.search(xml) is not None
    return has_formulas


def _titles(book: Any, name: str, sheet: str | None) -> list[str]:
    titles = [page.title for page in book.worksheets]
    if sheet is None:
        return [page.title for page in book.worksheets if page.sheet_state == "visible"] or titles
    matches = [sheet] if sheet in titles else [title for title in titles if fold_label(title) == fold_label(sheet)]
    if len(matches) != 1:
        raise InputError(f"{name}: `sheet` is {quote(sheet)}, but there is no such sheet. {suggestion(sheet, titles)}")
    return matches


def _grid(values: Any, formulas: Any, name: str) -> Grid:
    def cells_of(sheet: Any) -> Any:
        # Some programs declare a wrong extent, which would cut rows off.
        sheet.reset_dimensions()
        return sheet.iter_rows()

    rows = []
    total = 0
    sources = cells_of(formulas) if formulas else repeat(None)
    for number, (record, source) in enumerate(zip(cells_of(values), sources, strict=False), 1):
        total += len(record)
        cells = [_cell(cell, source[i] if source else None) for i, cell in enumerate(record)]
        while cells and not cells[-1]:
            cells.pop()
        check_size(name, rows=number if cells or number > _EXCEL_ROWS else 0, columns=len(cells), cells=total)
        if cells:
            rows.append(Row(number, cells))
    return Grid(rows, Report(name, [f"workbook, sheet {quote(values.title)}"]), sheet=values.title)


def _cell(cell: Any, source: Any) -> str:
    value = cell.value
    if value is None:
        # Type 'str' marks a formula that was calculated and gave empty text.
        if source is not None and source.data_type == "f" and cell.data_type != "str":
            return Unusable.because(
                source.value if isinstance(source.value, str) else "=...",
                "is a formula with no saved result. Open the workbook in a spreadsheet program and save it again.",
            )
        return ""
    if cell.data_type == "e":
        return Unusable.because(str(value), "is a spreadsheet error. Correct the formula or type the value.")
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Unusable.because(
            str(value).removesuffix(" 00:00:00"), "is a date or time. Format the cell as General and type it again."
        )
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if "%" in _LITERAL.sub("", cell.number_format or ""):
            return Stored(f"{Decimal(repr(value)).scaleb(2):f}%")
        return Stored(repr(value).removesuffix(".0"))
    return trim(str(value))
