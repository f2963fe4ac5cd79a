"""The [covariates.NAME] sections."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from jaxwhale.errors import InputError
from jaxwhale.io.study.age_groups import age_groups
from jaxwhale.io.study.sources import Context, TableSection, positions, rows_of
from jaxwhale.io.tables import Column, Table
from jaxwhale.io.tables.ages import AGE
from jaxwhale.limits import MAX_YEARS
from jaxwhale.numerics.scope import Field


def _number_or(*words: str) -> PlainValidator:
    def check(value: Any) -> Any:
        if not (value in words if isinstance(value, str) else type(value) in (int, float) and np.isfinite(value)):
            raise ValueError(f"expected a number or one of {', '.join(map(repr, words))}, but found {value!r:.60}.")
        return value

    return PlainValidator(check)


class CovariateSection(TableSection):
    """A cell without a value stays unknown unless a rule fills it. Reading an unknown cell is refused."""

    gaps: Annotated[Any, _number_or("interpolate", "previous", "mean")] = None
    future: Annotated[Any, _number_or("last", "mean")] = None
    reference: Annotated[Any, _number_or("mean")] = None

    def build(self, name: str, context: Context, ages: range | None) -> Field:
        areas = context.dynamics.areas
        columns = [
            Column("year", "year", required=False, aliases=("season",)),
            Column("area", "label", required=False, choices={area: area for area in areas}),
            AGE,
            Column("value", "number", allow_missing=True, aliases=(name,)),
        ]
        table = context.read(self, columns, ("area", "age", "year"), "value", any_year=True)
        if not (axes := tuple(axis for axis in ("year", "area", "age") if axis in table)):
            raise InputError(f"{table.name} has no year, area or age column. Add one, or name its header in `columns`.")
        if np.isnan(table["value"]).all():
            raise InputError(f"{table.name}: every 'value' is empty.")
        if "age" in table:
            table = _by_single_age(table, ages, context)
        span = (*context.years, *table.columns.get("year", ()))
        years = range(min(span) - 1, max(span) + 2)  # the ends stand for all earlier and all later years
        if len(years) > 3 * MAX_YEARS:
            raise InputError(f"{table.name}: its years lie far from the model's. Correct them, or set `years`.")
        places = {
            "year": lambda: (table["year"] - years[0], len(years)),
            "area": lambda: (positions(table["area"], areas), len(areas)),
            "age": lambda: (table["age"] - (ages or (0,))[0], len(ages or ())),
        }
        cells, shape = zip(*(places[axis]() for axis in axes), strict=True)
        given = np.full(shape, np.nan)
        given[cells] = table["value"]
        filled = self._filled(given, axes, context.years[1] - years[0])
        low, high = np.nanmin(given), np.nanmax(given)
        context.understood.append(f"covariates.{name}: by {' and '.join(axes)}, from {low:,.6g} to {high:,.6g}")
        return Field(
            values=np.nan_to_num(filled),
            axes=axes,
            first_year=years[0],
            known=np.isfinite(filled),
            typical=self._typical(given, filled, axes, name, context),
        )

    def _filled(self, given: np.ndarray, axes: tuple[str, ...], last_modelled: int) -> np.ndarray:
        filled = given
        for axis in (i for i, axis in enumerate(axes) if axis != "area" or not isinstance(self.gaps, str)):
            filled = np.apply_along_axis(_fill, axis, filled, self.gaps)
        if "year" not in axes:
            return filled
        # Each series has its own future, which begins after its last value and the model's last year.
        stated = _stated_years(given)
        rows = np.arange(len(given)).reshape(-1, *(1,) * (given.ndim - 1))
        last = np.where(stated, rows, 0).max(0, keepdims=True)
        future = {
            None: np.nan,
            "last": np.take_along_axis(filled, last, 0),
            "mean": np.mean(filled, 0, where=stated),
        }.get(self.future, self.future)
        return np.where(rows > np.maximum(last, last_modelled), future, filled)

    def _typical(
        self, given: np.ndarray, filled: np.ndarray, axes: tuple[str, ...], name: str, context: Context
    ) -> Any:
        if self.reference is None:
            return None
        if "year" not in axes:
            raise context.reading.error(f"covariates.{name}.reference", "this covariate is the same in every year.")
        if self.reference != "mean":
            return np.full(given.shape[1:], float(self.reference))
        return np.nan_to_num(np.mean(filled, 0, where=_stated_years(given)))


def _by_single_age(table: Table, ages: range | None, context: Context) -> Table:
    """The value of a group of ages holds at each age in it."""
    groups = age_groups(table, ages, context)
    if wide := ", ".join(dict.fromkeys(groups.labels[groups.wide])):
        context.understood.append(f"{table.name}: the value for ages {wide} holds at each age of the group")
    table = rows_of(table, np.repeat(np.arange(len(table)), groups.last - groups.first + 1))
    single = np.concatenate([np.arange(first, last + 1) for first, last in zip(groups.first, groups.last, strict=True)])
    return replace(table, columns=table.columns | {"age": single})


def _stated_years(given: np.ndarray) -> np.ndarray:
    """An age or area that only `gaps` fills has the years of all the others."""
    stated = np.isfinite(given)
    return np.where(stated.any(0), stated, stated.any(tuple(range(1, given.ndim)), keepdims=True))


def _fill(series: np.ndarray, rule: Literal["interpolate", "previous", "mean"] | float | None) -> np.ndarray:
    known, places = np.isfinite(series), np.arange(len(series))
    if rule is None or (isinstance(rule, str) and not known.any()):
        return series
    if rule == "interpolate":
        return np.interp(places, places[known], series[known])
    if rule == "previous":
        return series[np.maximum.accumulate(np.where(known, places, 0))]
    return np.where(known, series, series[known].mean() if rule == "mean" else rule)
