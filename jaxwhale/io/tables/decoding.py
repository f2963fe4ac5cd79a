"""Bytes to text."""

import codecs
import re

from jaxwhale.io.tables.report import Report

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_OTHER_FORMATS = (
    (b"\xd0\xcf\x11\xe0", "an old .xls workbook, or one with a password"),
    (b"%PDF", "a PDF"),
    (b"\x1f\x8b", "a compressed file"),
    (b"PAR1", "a Parquet file"),
    (b"{\\rtf", "a rich-text document"),
)
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)
_SAVE_AS = "Save the table as .xlsx or CSV."


def decode(content: bytes, encoding: str | None, report: Report) -> str:
    for start, kind in _OTHER_FORMATS:
        if content.startswith(start):
            report.fail(f"this is {kind}, which cannot be read. {_SAVE_AS}")
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if known := marked or encoding or _wide_encoding(content):
        try:
            text = content.decode(known)
        except UnicodeError:
            remedy = "Save it again as UTF-8" + ("." if marked else ", or set `encoding` to the one it was saved in.")
            report.fail(f"the file is not valid {known} text. {remedy}")
        report.notes.append(f"encoding {known}" + (" with a byte-order mark" if marked else ""))
    else:
        text = _guess(content, report)
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        report.fail(f"this is not a text table, or its `encoding` is another. {_SAVE_AS}")
    if _MARKUP.match(text):
        report.fail(f"this is an HTML or XML page, which cannot be read. {_SAVE_AS}")
    return text


def _wide_encoding(content: bytes) -> str | None:
    """Digits and delimiters leave zero bytes at regular places in UTF-16 and UTF-32."""
    sample = content[:4096]
    zeros = tuple(sample[i::4].count(0) > len(sample) / 12 for i in range(4))
    return {
        (False, True, True, True): "UTF-32-LE",
        (True, True, True, False): "UTF-32-BE",
        (False, True, False, True): "UTF-16-LE",
        (True, False, True, False): "UTF-16-BE",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _guess(content: bytes, report: Report) -> str:
    try:
        text = content.decode("utf-8")
    except UnicodeError:
        report.notes.append("not UTF-8, so read as cp1252 (Western European); set `encoding` if labels look wrong")
        report.encoding_hint = (
            " The file is not UTF-8 and was read as cp1252: if that garbled it, set `encoding`"
            ' (such as "cp932", "cp1251" or "mac_roman").'
        )
        return content.decode("cp1252", "replace")
    report.notes.append("encoding UTF-8")
    return text
