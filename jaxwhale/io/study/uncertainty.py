"""The variance of each row's logarithm, from its CV, standard error or confidence limits."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Literal

import numpy as np

from jaxwhale.errors import InputError
from jaxwhale.io.study.sources import Context, TableSection, refuse_rows
from jaxwhale.io.tables import Column, Table
from jaxwhale.io.tables.cells import LARGEST_PLAIN_CV
from jaxwhale.io.tables.report import listing, quote
from jaxwhale.io.tables.spelling import fold_label
from jaxwhale.io.tables.vocabulary import level_in, names_a_spread, names_an_error

ERROR_COLUMNS = (
    Column("cv", "cv", required=False, allow_missing=True, sign="positive", is_error=True),
    Column("log_se", "number", required=False, allow_missing=True, sign="positive", is_error=True),
    Column("se", "number", required=False, allow_missing=True, sign="positive", is_error=True),
    Column("lower", "number", required=False, allow_missing=True, is_error=True),
    Column("upper", "number", required=False, allow_missing=True, sign="positive", is_error=True),
)
_LEAST_CV = 0.01
_AGREEMENT = 0.1  # of two measures of one error, beyond rounding
_OFF_CENTRE = 0.025  # how far from the middle of its limits an estimate may lie, as a share of their distance


class ErrorsTable(TableSection):
    """A second table, laid out like that of the values, which holds their errors."""

    measure: Literal["cv", "se", "log_se"]


def with_errors(
    table: Table, source: ErrorsTable, section: TableSection, keys: Sequence[Column], value: str, context: Context
) -> Table:
    """`table` with the column of errors, matched by year and label and never by position."""
    error = next(column for column in ERROR_COLUMNS if column.name == source.measure)
    # A file that mirrors the values may keep their header too.
    aliases = ("value", value, *["se"] * (source.measure == "log_se"))
    error = replace(error, required=True, is_error=False, aliases=aliases, sign="non-negative")
    names = [column.name for column in keys if column.name in table]
    inherited = {"season_year": source.season_year or section.season_year, "years": source.years or section.years}
    keys = [replace(column, other_labels=True) for column in keys if column.name in names]
    errors = context.read(source.model_copy(update=inherited), [*keys, error], names, error.name)
    if absent := [name for name in names if name not in errors and len(set(table[name])) > 1]:
        raise InputError(f"{errors.name}: there is no {absent[0]}, but {table.name} has several. Lay both out alike.")
    names = [name for name in names if name in errors]

    def identities(rows: Table) -> list[tuple[str, ...]]:
        return list(zip(*([fold_label(str(x)) for x in rows[name]] for name in names), strict=True))

    known, ours = dict(zip(identities(errors), errors[error.name], strict=True)), identities(table)
    if len(set(ours)) < len(ours):
        raise InputError(f"{table.name}: rows of one year cannot be matched to {errors.name}. Put both in one table.")
    found = np.array([known.get(identity, np.nan) for identity in ours])
    labels = np.array([", ".join(str(table[name][i]) for name in names) for i in range(len(table))])
    cause = "{} has no error above zero in {}. Add it there."
    refuse_rows(table, ~(found > 0), cause, labels, np.full(len(table), errors.name))
    if np.array_equal(found, table[value]):
        raise InputError(f"{errors.name}: these are the values themselves. Name the column of errors in `columns`.")
    if own := [quote(header) for header in table.ignored if names_an_error(header)]:
        context.warnings.append(f"{table.name}: {listing(own)} is not used, since the errors come from {errors.name}.")
    if spare := sum(error > 0 for error in known.values()) - len(found):
        context.understood.append(f"{errors.name}: {spare} errors belong to no value in use, and are left out")
    return replace(
        table, columns=table.columns | {error.name: found}, headers={**table.headers, error.name: errors.name}
    )


@dataclass
class Uncertainty:
    table: Table
    value: str
    chosen: Collection[str]  # the measures that the user named, which are not doubted
    level: float | None
    shape: str | None
    context: Context

    def with_log_variance(self, rule: str) -> Table:
        """Each row takes the first measure that it has. `rule` turns a CV into a variance."""
        table = self.table
        if not any(column.name in table for column in ERROR_COLUMNS):
            if unused := [quote(header) for header in table.ignored if names_an_error(header)]:
                self.context.warnings.append(
                    f"{table.name}: {listing(unused)} is not used. If it gives the errors, say in `columns` what it "
                    "holds (`cv`, `se`, `log_se`, `lower`, `upper`); if not, name it in `skip_columns`."
                )
            return table
        self._check_agreement()
        cv, log_se = self._column("cv").copy(), self._column("log_se")
        cause = "{:g} is too large for an error on the log scale. If it is in the unit of the values, call it `se`."
        refuse_rows(table, np.isnan(cv) & (log_se > LARGEST_PLAIN_CV), cause, log_se)
        if (rows := np.isnan(cv) & np.isnan(log_se) & ~np.isnan(self._column("se"))).any():
            cv[rows] = self._from_se(rows)
        rows = np.isnan(cv) & np.isnan(log_se)
        if (rows := rows & ~np.isnan(self._column("lower") + self._column("upper"))).any():
            cv[rows] = self._from_limits(rows)
        elif self.level is not None or self.shape is not None:
            self.context.warnings.append(f"{table.name}: no limits are used, so `ci_level` and `ci_shape` do nothing.")
        variance = np.where(np.isnan(cv), log_se**2, cv**2 if rule == "cv^2" else np.log1p(cv**2))
        headers = listing(quote(table.headers[column.name]) for column in ERROR_COLUMNS if column.name in table)
        cause = "the CV is empty, and cannot be had from {}. Fill in this row's error."
        refuse_rows(table, np.isnan(variance), cause, np.full(len(table), headers))
        return replace(table, columns=table.columns | {"log_variance": variance, "stated_cv": cv})

    def _column(self, name: str) -> np.ndarray:
        return self.table.columns.get(name, np.full(len(self.table), np.nan))

    def _setting(self, name: str, column: str) -> str:
        return f'`columns = {{ {name} = "{self.table.headers[column]}" }}`'

    def _from_se(self, rows: np.ndarray) -> np.ndarray:
        table = self.table
        se, values, header = table["se"][rows], table[self.value][rows], quote(table.headers["se"])
        cv = se / values
        if "se" not in self.chosen and (se.max() <= LARGEST_PLAIN_CV or np.median(cv) < _LEAST_CV):
            other = "log_se" if se.max() <= LARGEST_PLAIN_CV else None
            raise InputError(
                f"{table.place(int(np.argmax(rows)))}: {header} is {se[0]:g} for a value of {values[0]:g}. In the unit "
                f"of the values, that is a CV of {cv[0]:.2g}: if so, set {self._setting('se', 'se')}. "
                + (
                    f"On the log scale, it is a CV of about {se[0]:.2g}: if so, set {self._setting(other, 'se')}."
                    if other
                    else "If it is a CV in percent, head the column 'CV (%)'; if it is in another unit, convert it."
                )
            )
        if "se" not in self.chosen:
            cause = "a standard error of {:g} for a value of {:g} is a CV of {:.2g}. Correct it, or confirm with {}."
            ratio, setting = table["se"] / table[self.value], np.full(len(table), self._setting("se", "se"))
            odd = (ratio > LARGEST_PLAIN_CV) | ((ratio < _LEAST_CV) & (table["se"] <= LARGEST_PLAIN_CV))
            refuse_rows(table, rows & odd, cause, table["se"], table[self.value], ratio, setting)
            if names_a_spread(table.headers["se"]):
                self.context.warnings.append(
                    f"{table.name}: {header} is taken as the standard error of each value. Confirm that with "
                    f"{self._setting('se', 'se')}; if it is the spread of samples, name it in `skip_columns`."
                )
        self.context.understood.append(f"{table.name}: {rows.sum()} CVs are {header} divided by the value")
        return cv

    def _check_agreement(self) -> None:
        """A CV and a standard error of one row must tell the same story, on one scale or the other."""
        table, values = self.table, self.table[self.value]
        present = [name for name in ("cv", "log_se", "se") if name in table and not names_a_spread(table.headers[name])]
        for name in present[1:] if not set(present) & set(self.chosen) else ():
            best, other = table[present[0]], table[name]
            cv = best if present[0] == "cv" else np.sqrt(np.expm1(np.minimum(best, 10) ** 2))
            slack = _AGREEMENT * cv + _rounding(best)
            natural = np.abs(other / values - cv) > slack + _rounding(other) / values
            logged = np.minimum(np.abs(other - cv), np.abs(other - np.sqrt(np.log1p(cv**2)))) > slack + _rounding(other)
            differ = natural if name == "se" and natural.sum() <= logged.sum() else logged
            implied = other / values if differ is natural else other
            text = (
                f"{quote(table.headers[present[0]])} and {quote(table.headers[name])} disagree",
                f"{self._setting(present[0], present[0])} or {self._setting(name, name)}",
            )
            before, after = (np.full(len(table), part) for part in text)
            cause = "{}: they give CVs of {:.3g} and {:.3g}. Correct one, or choose with {}."
            refuse_rows(table, differ, cause, before, cv, implied, after)

    def _from_limits(self, rows: np.ndarray) -> np.ndarray:
        table = self.table
        lower, values, upper = (table[name] for name in ("lower", self.value, "upper"))
        cause = "the limits {:g} and {:g} do not enclose the value, {:g}. Give the limits, not their distances from it."
        refuse_rows(table, rows & ~((lower < values) & (values < upper)), cause, lower, upper, values)
        level = self._level()
        shape = self._shape(rows)
        z = NormalDist().inv_cdf(0.5 + level / 2)
        self.context.understood.append(f"{table.name}: {rows.sum()} CVs are from {shape} {100 * level:g}% limits")
        if shape == "symmetric":
            return ((upper - lower) / (2 * z * values))[rows]
        refuse_rows(table, rows & (lower <= 0), "a lognormal limit is above zero, but this is {:g}.", lower)
        return np.sqrt(np.expm1((np.log(upper[rows] / lower[rows]) / (2 * z)) ** 2))

    def _level(self) -> float:
        headers = self.table.headers["lower"], self.table.headers["upper"]
        stated, both = level_in(*headers), " and ".join(map(quote, headers))
        if stated is not None and self.level is not None and not np.isclose(stated, self.level):
            raise InputError(
                f"{self.table.name}: {both} say {100 * stated:g}%, but `ci_level` is {self.level:g}. Correct one."
            )
        if (level := stated or self.level) is None:
            raise InputError(
                f"{self.table.name}: {both} do not say their level. Set `ci_level = 0.95` if they are 95% limits, "
                "`ci_level = 0.9` if 90%, and so on. If they are not confidence limits, name them in `skip_columns`."
            )
        return level

    def _shape(self, rows: np.ndarray) -> str:
        """Lognormal limits have the value as their geometric mean, and symmetric ones as their mean."""
        table = self.table
        lower, values, upper = (table[name] for name in ("lower", self.value, "upper"))
        middles = {"lognormal": np.sqrt(np.maximum(lower, 0) * upper), "symmetric": (lower + upper) / 2}
        slack = _OFF_CENTRE * (upper - lower) + max(_rounding(lower), _rounding(values))
        off = {shape: np.where(rows, np.abs(values - middle) / slack, 0) for shape, middle in middles.items()}
        shape = self.shape or min(off, key=lambda shape: (off[shape].max() > 1, off[shape].sum()))
        if self.shape is None:
            cause = (
                "the value {:g} is not in the middle of {:g} and {:g}, as lognormal or symmetric limits throughout "
                "would have it. Correct the row or give its CV; or, to use only their width, set `ci_shape` to "
                '"lognormal" or "symmetric".'
            )
            refuse_rows(table, off[shape] > 1, cause, values, lower, upper)
        elif (off[shape] > 1).any():
            self.context.warnings.append(
                f"{table.name}: in rows {listing(table.rows[off[shape] > 1])} the limits are not {shape} about the "
                "value. Only their width is used, as `ci_shape` says."
            )
        return shape


def survey_errors(variance: np.ndarray, stated_cvs: np.ndarray | None) -> np.ndarray:
    """[2, row]: each estimate's CV, and the standard error of its logarithm as the Catch Limit Algorithm takes it.

    A row without a stated CV has its error on the log scale, in `variance`. The IWC takes a CV for that error.
    """
    stated = np.full(len(variance), np.nan) if stated_cvs is None else stated_cvs
    return np.where(np.isnan(stated), np.sqrt([np.expm1(variance), variance]), stated)


def _rounding(column: np.ndarray) -> float:
    """Half of the last decimal place that the column uses."""
    known = column[~np.isnan(column)]
    return next((0.5 / 10**d for d in range(7) if np.allclose(known, known.round(d), rtol=1e-12, atol=0)), 0.0)
