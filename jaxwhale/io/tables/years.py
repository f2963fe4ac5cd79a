"""Years, and seasons that cross New Year."""

import re

from jaxwhale.io.tables.grid import Stored
from jaxwhale.io.tables.notation import plain

_YEAR = re.compile(r"([0-9]{1,4})(?:[.,]0+)?")
_GROUPED_YEAR = re.compile(r"(1[.,' ][5-9]|2[.,' ][0-2])[0-9]{2}")
_SPAN = re.compile(r"([0-9]{4}) ?[-/_—／] ?([0-9]{4}|[0-9]{1,2})")


def parse_year(cell: str, season_year: str | None = None) -> int | None:
    """A season has a year only once `season_year` says which."""
    text = plain(cell)
    # A number format applied to a whole sheet also groups the digits of years.
    if not isinstance(cell, Stored) and _GROUPED_YEAR.fullmatch(text):
        return int(text[0] + text[2:])
    if season_year and (season := parse_season(text)):
        return season[season_year == "second"]
    return int(match[1]) if (match := _YEAR.fullmatch(text)) else None


def parse_season(cell: str) -> tuple[int, int] | None:
    """The two years of 1985/86, 1999-00 or 2001/2002."""
    match = _SPAN.fullmatch(plain(cell))
    if match is None or not str(int(match[1]) + 1).endswith(match[2]):
        return None
    return int(match[1]), int(match[1]) + 1


def is_span(cell: str) -> bool:
    """Whether the cell is written like a season, however far apart its ends are."""
    return _SPAN.fullmatch(plain(cell)) is not None


def is_calendar_year(cell: str) -> bool:
    return is_span(cell) or 1500 <= (parse_year(cell) or 0) <= 2200
