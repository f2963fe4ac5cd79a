"""The [catches.NAME] sections."""

from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from jaxwhale.errors import suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import Section, exactly_one, label_key
from jaxwhale.io.study.sources import (
    AREA_ADVICE,
    SEX_LABELS,
    Context,
    TableSection,
    no_area,
    positions,
    refuse_rows,
    year_ranges,
)
from jaxwhale.io.tables import Column, Table
from jaxwhale.model.catches import CatchSeries

FemaleShare = Annotated[float, Field(ge=0, le=1, strict=True)]
_UNKNOWN_SEX = {"u": "unknown", "unknown": "unknown"}
_FLEET = Column(
    "fleet",
    "label",
    required=False,
    tells_apart=True,
    aliases=("fishery", "nation", "country", "gear", "operation", "expedition", "station", "vessel", "month"),
    advice="If they are different whales, add them up, or name the column that tells them apart with "
    '`columns = { fleet = "..." }`; if they are rival figures for the same whales, choose with `where`.',
)
_CATCH = Column(
    "catch",
    "number",
    sign="non-negative",
    aliases=("catches",),
    additive=True,
    akin=r"catch|\b(lost|struck|strikes?|landed|landings|removals|total|pelagic|shore|coastal|illegal|unreported)\b",
)


class Period(Section):
    years: fields.Years
    multiplier: fields.Multiplier


class CatchSection(TableSection):
    table: Any = None
    area: str | None = None
    female_share: FemaleShare | None = None  # of whales whose sex is not recorded
    multiplier: fields.Multiplier | None = None
    periods: tuple[Period, ...] | None = None
    position: fields.Share | None = None  # between the columns low and high
    amount: fields.NonNegative | None = None  # in place of a table
    selectivity: Any = None  # by age, if not that of the dynamics

    @model_validator(mode="after")
    def _periods_are_apart(self) -> Self:
        exactly_one(self, ("multiplier",), ("periods",), ())
        exactly_one(self, ("table",), ("amount",))
        if self.amount is not None and (self.years is None or self.position is not None):
            raise ValueError("an amount needs the `years` that it is taken in, and no position.")
        spans = sorted(period.years for period in self.periods or ())
        for earlier, later in pairwise(spans):
            if later[0] <= earlier[1]:
                raise ValueError(f"two periods both cover {later[0]}.")
        return self

    def build(self, name: str, context: Context) -> CatchSeries:
        place = f"catches.{name}"
        if self.selectivity is not None and name not in context.dynamics.named_catches:
            raise context.reading.error(f"{place}.selectivity", "this needs dynamics of kind 'age-structured'.")
        amounts = ("catch",) if self.position is None else ("low", "high")
        grounds = {ground: ground for ground in context.dynamics.grounds}
        columns = [
            Column("year", "year", aliases=("season",)),
            Column("area", "label", required=False, choices=grounds, aliases=("stock", "ground"), advice=AREA_ADVICE),
            Column("sex", "label", required=False, choices=SEX_LABELS | _UNKNOWN_SEX),
            _FLEET,
            *(
                [_CATCH]
                if self.position is None
                else [Column(a, "number", sign="non-negative", additive=True) for a in amounts]
            ),
        ]
        if self.amount is None:
            table = context.read(self, columns, ("year", "area", "sex"), "catch" if self.position is None else None)
        else:
            table = self._ones(context, place)
        if self.position is not None:
            refuse_rows(
                table, table["low"] > table["high"], "low, {:g}, is above high, {:g}.", table["low"], table["high"]
            )
        years = table["year"]
        if absent := sorted(set(range(years.min(), years.max())) - set(years.tolist())):
            context.warnings.append(
                f"{table.name} has no row for {year_ranges(absent)}: the catch is taken as zero there."
            )
        grounds_by_row = self._grounds(table, context, place)
        low, *high = (self._grid(table, amount, grounds_by_row, context, place) for amount in amounts)
        periods = self.periods or ()
        multipliers = [period.multiplier for period in periods] if self.multiplier is None else [self.multiplier]
        total = " to ".join(f"{grid.sum():,.10g}" for grid in (low, *high))
        total = total if self.amount is None else f"{self.amount} a year"
        factors = [f", times {self.multiplier}"] * (self.multiplier is not None)
        factors += [f", times {period.multiplier} in {period.years[0]}-{period.years[1]}" for period in periods]
        context.understood.append(
            f"{place}: {total} caught in {years.min()}-{years.max()}{''.join(factors)}; none in other years"
        )
        numbers = np.full(len(low), int(self.multiplier is not None))
        for number, period in enumerate(periods, 1):
            first, last = (year - context.years[0] for year in period.years)
            if first < 0 or last >= len(low):
                cause = f"these are outside the model's years, {context.years[0]} to {context.years[1]}."
                raise context.reading.error(f"{place}.periods.{number}.years", cause)
            numbers[first : last + 1] = number
        arrays: dict[str, Any] = {"low": low, "high": high[0] if high else None, "periods": numbers}
        by_area = context.dynamics.grounds == context.dynamics.areas
        return CatchSeries(
            name=name,
            position=self.position,
            amount=self.amount,
            multipliers=tuple(multipliers),
            by_area=by_area,
            **arrays,
        )

    def _ones(self, context: Context, place: str) -> Table:
        """A catch of 1 in each of the years, for the amount to multiply."""
        (first, last), (earliest, latest) = self.years or context.years, context.years
        if first < earliest or last > latest:
            raise context.reading.error(
                f"{place}.years", f"these are outside the model's years, {earliest} to {latest}."
            )
        years = np.arange(first, last + 1)
        return Table("its amount", {"year": years, "catch": np.ones(len(years))}, years, ())

    def _grounds(self, table: Table, context: Context, place: str) -> np.ndarray:
        dynamics, reading = context.dynamics, context.reading
        if self.area is not None and self.area not in dynamics.grounds:
            raise reading.error(
                f"{place}.area", f"unknown area '{self.area}'. {suggestion(self.area, dynamics.grounds)}"
            )
        if self.area is None:
            if "area" not in table and len(dynamics.grounds) > 1:
                raise reading.error(place, no_area(table, dynamics.grounds))
            return table["area"] if "area" in table else np.full(len(table), dynamics.grounds[0], object)
        if "area" in table:
            others = {label_key(name) for name in (*context.members, *dynamics.grounds)} - {label_key(self.area)}
            moved = [x for x in dict.fromkeys(table["area"]) if others.intersection(map(label_key, x.split("+")))]
            context.override_area(table, self.area, moved, place)
        return np.full(len(table), self.area, object)

    def _grid(self, table: Table, amount: str, areas: np.ndarray, context: Context, place: str) -> np.ndarray:
        dynamics, reading = context.dynamics, context.reading
        shares = np.ones((len(table), 1))
        if dynamics.sexed:
            sexes = table["sex"] if "sex" in table else np.full(len(table), "unknown")
            unused = [header for header in table.ignored if label_key(header) in SEX_LABELS]
            if "sex" not in table and len(unused) > 1:
                cause = (
                    f"{table.name} has the columns {' and '.join(unused)}, which are not used beside a column of "
                    "total catch. To use them, put any whales of unrecorded sex in a column 'unknown', and leave the "
                    "total out with `skip_columns`."
                )
                if self.female_share is None:
                    raise reading.error(place, cause)
                context.warnings.append(cause)
            if self.female_share is None and (sexes == "unknown").any():
                cause = (
                    f"{table.name} has whales of unrecorded sex. Add a sex column, or set female_share (such as 0.5)."
                )
                raise reading.error(place, cause)
            female = np.where(sexes == "unknown", self.female_share or 0.0, sexes == "female")
            shares = np.stack([female, 1 - female], 1)
        grid = np.zeros((context.years[1] - context.years[0] + 1, shares.shape[1], len(dynamics.grounds)))
        cells: Any = (table["year"] - context.years[0], slice(None), positions(areas, dynamics.grounds))
        np.add.at(grid, cells, table[amount][:, None] * shares)
        return grid
