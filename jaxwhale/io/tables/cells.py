"""One cell to one value."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from jaxwhale.errors import suggestion
from jaxwhale.io.tables.codes import if_missing
from jaxwhale.io.tables.grid import Unusable
from jaxwhale.io.tables.labels import Labels
from jaxwhale.io.tables.notation import Notation, looks_numeric, plain
from jaxwhale.io.tables.report import Report, quote
from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import fold_label, is_integer_na, is_missing, is_total
from jaxwhale.io.tables.years import is_span, parse_season, parse_year
from jaxwhale.numerics.missing_codes import is_code, same_code

# Above this, a bare CV is more likely a percentage than a fraction.
LARGEST_PLAIN_CV = 3.0

_NO_YEAR = 9999
_INTEGER_NA = -(2.0**31)
_NOT_DATA = "Only if the row is not data, leave it out with `skip_rows`."

Value = int | float | str


class BadCell(Exception):
    """The cause and the remedy; the caller knows the place."""


@dataclass
class CellReader:
    """Reads the cells of one column."""

    column: Column
    notation: Notation
    report: Report
    cv_unit: str | None = None
    largest_cv: float = LARGEST_PLAIN_CV
    vouched: Collection[str] = ()
    """Folded free labels that the user asked for by name, so that they may be 'Total' or 'NA'."""
    season_year: str | None = None
    among_fractions: bool = False
    """Other cells of this column of CVs are below 1, so that no one unit suits all."""
    missing_values: Mapping[str, Collection[float | str]] = field(default_factory=dict)
    """By header: what the user declares to mark a missing value."""
    labels: Labels = field(init=False)

    def __post_init__(self) -> None:
        self.labels = Labels(self.column)
        self._others = Labels(replace(self.column, choices=None))
        self._seen: dict[tuple[type, str], Value] = {}

    def read(self, cell: str, row: int, header: str) -> Value | None:
        """The value, or None once the problem is reported."""
        declared = self.is_gap(cell, header)
        if (value := None if declared else self._seen.get((type(cell), cell))) is not None:
            return value
        try:
            if declared and self.column.allow_missing:
                return math.nan
            if declared:
                raise self._missing(cell)
            if isinstance(cell, Unusable):
                raise BadCell(f"{quote(cell)} {cell.reason}")
            parse = {"year": self._year, "label": self._label}.get(self.column.kind, self._number)
            value = self._seen[type(cell), cell] = parse(cell)
        except BadCell as problem:
            self.report.add(str(problem), row, header)
        return value

    def is_gap(self, cell: str, header: str) -> bool:
        """Whether `missing_values` lists the cell."""
        if not (declared := self.missing_values.get(header)):
            return False
        readings = self.notation.readings(cell)
        codes = (code for code in declared if not isinstance(code, str) and len(readings) == 1)
        return cell in declared or any(same_code(readings[0], code) for code in codes)

    def has_codes(self) -> bool:
        """Whether any number that was read could be a code for a missing value."""
        typed = (self.notation.readings(kind(cell)) for kind, cell in self._seen)
        return any(is_code(number) for numbers in typed for number in numbers)

    def has_number(self, cell: str, header: str) -> bool:
        """Whether `read` has given a number for the cell."""
        value = self._seen.get((type(cell), cell))
        return isinstance(value, float) and not math.isnan(value) and not self.is_gap(cell, header)

    def _or_code(self, cell: str) -> str:
        """A further remedy, if a number that cannot be right may be a code."""
        [typed] = self.notation.readings(cell)
        return f" {if_missing(typed, self.column)}" if is_code(typed) else ""

    def _missing(self, cell: str) -> BadCell:
        cause = f"{quote(cell)} marks a missing value" if cell else "the cell is empty"
        zero = " (0 if there were none)" if self.column.kind == "number" and self.column.sign == "non-negative" else ""
        return BadCell(f"{cause}. Fill it in{zero}. {_NOT_DATA}")

    def _year(self, cell: str) -> Value:
        if is_missing(cell):
            raise self._missing(cell)
        if (year := parse_year(cell, self.season_year)) is None:
            if season := parse_season(cell):
                raise BadCell(
                    f"{quote(cell)} is not a year but a season. It counts as {season[0]} with "
                    f'`season_year = "first"` and as {season[1]} with `season_year = "second"`. Set one.'
                )
            if is_span(cell):
                raise BadCell(
                    f"{quote(cell)} is not a year or one season. If it spans several years, give an estimate the one "
                    "year that it refers to, and share a catch or a count among the years."
                )
            raise BadCell(f"{quote(cell)} is not a year. Type one whole year, such as 1988.")
        if year == _NO_YEAR and self.report.strict:
            raise self._missing(cell)
        if self.column.years is not None:
            first, last = self.column.years
            if not first <= year <= last:
                raise BadCell(
                    f"{quote(cell)} is outside the model's years, {first} to {last}. "
                    "Correct it, widen the model's years, or leave it out with `skip_rows` or `where`."
                )
        return year

    def _label(self, cell: str) -> Value:
        free = self.column.choices is None
        label = self.labels.find(cell)
        if label is not None and (not free or fold_label(cell) in self.vouched):
            return label
        keep = " If it is a real label, list it in `where`." if free and cell else ""
        if is_missing(cell):
            raise BadCell(f"{self._missing(cell)}{keep}")
        if is_total(cell):
            raise BadCell(f"{quote(cell)} looks like a total of other rows. Leave it out with `skip_rows`.{keep}")
        if label is not None:
            return label
        if self.column.other_labels:
            return self._others.find(cell) or cell
        known = list(self.labels.spellings())
        sums = " Join different labels with '+'." if self.column.sums and "+" in cell else ""
        hint = f" {self.column.advice}".rstrip() + self.report.hint_for(cell, *known)
        near = "" if self.column.other_spellings else f" {suggestion(cell[:100], known)}"
        raise BadCell(f"{quote(cell)} is not a known {self.column.name}.{near}{sums}{hint}")

    def _number(self, cell: str) -> Value:
        is_cv = self.column.kind == "cv"
        if self.report.integer_na_is_number and is_integer_na(cell) and not self.column.is_error:
            self.report.warnings.append(
                f"{self.report.name}: {quote(cell)} is R's mark for a missing integer, but this result was computed "
                "from it as a number. Load the study again, and compute the result anew."
            )
            return _INTEGER_NA
        # R hands over a column of nothing but NA as True, which no error can be.
        if is_missing(cell) or (cell == "True" and (is_cv or self.column.is_error)):
            if self.column.allow_missing:
                return math.nan
            raise self._missing(cell)
        if cell in ("True", "False"):
            raise BadCell(
                f"{quote(cell)} is not a number. Make the column numeric; in R use as.numeric(), since a logical NA "
                "reaches Python as True."
            )
        readings = self.notation.readings(cell, percent=is_cv and self.cv_unit == "percent")
        if len(readings) > 1:
            raise BadCell(
                f'{quote(cell)} is ambiguous: it is {readings[0]:.12g} with `decimal = "."` '
                f'and {readings[1]:.12g} with `decimal = ","`. Set the one that is meant.'
            )
        if not readings:
            if looks_numeric(cell) and self.notation.decimal:
                raise BadCell(
                    f"{quote(cell)} is not a number with the decimal mark '{self.notation.decimal}' "
                    f"({self.notation.basis}). Retype it with that mark, and no thousands separator."
                )
            raise BadCell(f"{quote(cell)} is not a number. Type one number, in full and in the unit of the other rows.")
        [value] = readings
        if not math.isfinite(value):
            raise BadCell(f"{quote(cell)} is too large to be a number. Correct it.")
        if not is_cv and plain(cell).endswith("%"):
            raise BadCell(f"{quote(cell)} is a percentage, which only a CV may be. Type the amount itself.")
        if value <= 0 and self.column.sign == "positive":
            remedy = f"Correct it, or leave the row out with `skip_rows`.{self._or_code(cell)}"
            raise BadCell(f"{quote(cell)} must be above zero. {remedy}")
        if value < 0 and ((is_cv and self.report.strict) or self.column.sign == "non-negative"):
            raise BadCell(f"{quote(cell)} cannot be negative. Correct it.{self._or_code(cell)} {_NOT_DATA}")
        if is_cv and self.cv_unit is None and self.report.strict:
            self._check_unit(cell, value)
        return value + 0.0  # no negative zero

    def _check_unit(self, cell: str, value: float) -> None:
        if plain(cell).endswith("%"):
            if value > LARGEST_PLAIN_CV:
                raise BadCell(
                    f'{quote(cell)} is a CV of {value:g}. Correct it, or confirm with `cv_unit = "fraction"`.'
                )
        elif value > self.largest_cv:
            if self.among_fractions:
                remedy = (
                    f"Others look like fractions, and `cv_unit` applies to all: if it means {value:g}%, type the %."
                )
                remedy += f' If it means {value * 100:g}%, set `cv_unit = "fraction"`.'
            elif value > 100 * LARGEST_PLAIN_CV:
                remedy = "It is too large even for a percentage. Correct it."
            else:
                remedy = (
                    f'Set `cv_unit = "percent"` if it means {value:g}%, or `cv_unit = "fraction"` if {value * 100:g}%.'
                )
            se = " If the column holds standard errors, name it as `se` in `columns`." * self.column.is_error
            raise BadCell(f"a CV of {quote(cell)} is ambiguous.{self._or_code(cell)} {remedy}{se}")
