"""The [observations.NAME] section for the sex ratio of the catch."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import Number, Section, exactly_one
from jaxwhale.io.study.observations import YEAR, ObservationSection
from jaxwhale.io.study.sources import Context, positions, refuse_rows, rows_of
from jaxwhale.io.tables import Column, Table
from jaxwhale.io.tables.filters import listed
from jaxwhale.io.tables.spelling import fold_header
from jaxwhale.observations.base import Observation
from jaxwhale.observations.selectivity import Constant, Linear, Redistributing, Selectivity
from jaxwhale.observations.sex_ratio import SexRatio

_LEAST_SAMPLED_YEARS = 3
_KEY = ("fishery", "year")


class Trend(Section):
    years: fields.Years
    to: fields.Positive  # the selectivity in the last of them


class Redistribution(Section):
    """Intercept and slope of the logit of each sex's share in the first stratum."""

    female: tuple[fields.AnyValue, fields.AnyValue]
    male: tuple[fields.AnyValue, fields.AnyValue]
    centre: Number


class Split(Section):
    """This stock's part of a fishery: for each sex, the share that `like` took of the catch of `among`."""

    like: str
    among: tuple[str, ...]


class Fishery(Section):
    selectivity: fields.Positive | None = None  # without one, the fishery is not in the likelihood
    trend: Trend | None = None
    stratum: Literal["first", "second"] | None = None  # under `redistribution`
    split: Split | None = None
    area: str | None = None
    other_stock: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        exactly_one(self, (), ("selectivity",), ("selectivity", "trend"), ("selectivity", "stratum"))
        if self.trend is not None and self.trend.years[0] == self.trend.years[1]:
            raise ValueError("a trend needs two different years.")
        if self.other_stock and self.model_fields_set != {"other_stock"}:
            raise ValueError("a fishery on another stock takes no further keys.")
        return self


class SexRatioSection(ObservationSection):
    likelihood: Literal["schweder", "brandao"]
    fisheries: dict[str, Fishery]
    redistribution: Redistribution | None = None

    def build(self, name: str, context: Context) -> Observation:
        place = f"observations.{name}"
        if not context.dynamics.sexed or context.dynamics.grounds != context.dynamics.areas:
            raise context.reading.error(place, "the sex ratio of the catch needs dynamics with two sexes.")
        fitted = [label for label, fishery in self.fisheries.items() if fishery.selectivity is not None]
        if not fitted:
            raise context.reading.error(
                f"{place}.fisheries", "no fishery has a selectivity, so there is nothing to fit."
            )
        order = fitted + [label for label, f in self.fisheries.items() if label not in fitted and not f.other_stock]
        ledger = self._ledger(context, place)
        catch, female, male = (np.stack([ledger[label][i] for label in order], 1) for i in range(3))
        series, years = np.nonzero(((female + male)[:, : len(fitted)].T > 0) & self._fitted_years(context))
        arrays: dict[str, Any] = {
            "catch": catch,
            "sampled": female + male,
            "sampled_female": female,
            "places": np.array([self._place(label, context, f"{place}.fisheries.{label}.area") for label in order]),
        }
        for label, area in zip(order, arrays["places"], strict=True):
            context.recorded += _by_sex(ledger[label]).T[:, :, None] * area
        for component in ("recruited_female", "recruited_male"):
            context.component(component, place)
        return SexRatio(
            likelihood=self.likelihood,
            selectivities=tuple(self._selectivity(label, context, place) for label in fitted),
            row_counts=tuple(np.bincount(series).tolist()),
            first_year=context.years[0],
            **arrays,
            **self.rows(name, np.array(fitted, object)[series], context.years[0] + years, female[years, series]),
        )

    def _fitted_years(self, context: Context) -> np.ndarray:
        years, (first, last) = np.arange(context.years[0], context.years[1] + 1), self.years or context.years
        chosen = [listed(self.where[key]) for key in self._year_filters()]
        picked = [
            [any(str(value) in (f"{year}", f"{year}.0") for value in values) for year in years] for values in chosen
        ]
        return (first <= years) & (years <= last) & np.array(picked, bool).reshape(-1, len(years)).all(0)

    def _year_filters(self) -> list[str]:
        """The keys of `where` that choose calendar years."""
        headers = {fold_header(str(header)) for header in ("year", self.columns.get("year", "year"))}
        return [key for key in self.where if fold_header(key) in headers and self.season_year is None]

    def _read(self, columns: list[Column], context: Context, place: str) -> Table:
        """Choosing years leaves samples out of the fit. Their catches stay, unless other tables hold them."""
        where = {key: values for key, values in self.where.items() if key not in self._year_filters()}
        if self.skip_rows or where:
            context.warnings.append(
                f"{place}: the catches in rows that 'where' or 'skip_rows' leave out are not taken."
            )
        if self._fitted_years(context).all():
            return context.read(self, columns, _KEY)
        try:
            whole = context.read(self.model_copy(update={"years": context.years, "where": where}), columns, _KEY)
        except InputError:
            context.warnings.append(f"{place}: the catches in the years that are left out are not taken.")
            return context.read(self, columns, _KEY)
        outside = ~self._fitted_years(context)[whole["year"] - context.years[0]]
        caught = whole["year"][outside & (whole["catch"] > 0)]
        if not len(caught):
            return rows_of(whole, ~outside)
        whales = f"{place}: the {whole['catch'][outside].sum():,.10g} whales in the years that are left out"
        # Bycatch, or a fishery that works in the other years too, is no second record of these catches.
        others, kept = context.recorded.sum((1, 2)), np.unique(whole["year"][~outside]) - context.years[0]
        surplus = others[np.unique(caught) - context.years[0]] - (others[kept].mean() if len(kept) else 0)
        if surplus.sum() > whole["catch"][outside].sum() / 2:
            context.warnings.append(
                f"{whales} are not taken, since other tables have about as many more in those years."
            )
            return rows_of(whole, ~outside)
        context.warnings.append(f"{whales} are still taken from the stock. Only their samples are not fitted.")
        return whole

    def _ledger(self, context: Context, place: str) -> dict[str, np.ndarray]:
        """For each fishery [catch, sampled females and sampled males, year]."""
        amounts = ("catch", "sampled_female", "sampled_male")
        columns = [YEAR, Column("fishery", "label", choices={label: label for label in self.fisheries})]
        table = self._read(columns + [Column(a, "number", sign="non-negative") for a in amounts], context, place)
        sexed = table["sampled_female"] + table["sampled_male"]
        refuse_rows(
            table, sexed > table["catch"], "{:g} whales were sexed, but only {:g} caught.", sexed, table["catch"]
        )
        grid = np.zeros((len(self.fisheries), 3, context.years[1] - context.years[0] + 1))
        rows = positions(table["fishery"], list(self.fisheries))
        grid[rows, :, table["year"] - context.years[0]] = np.stack([table[amount] for amount in amounts], 1)
        ledger = dict(zip(self.fisheries, grid, strict=True))
        in_splits = {label for fishery in self.fisheries.values() if fishery.split for label in fishery.split.among}
        problems = [
            f"{table.name}: fishery '{label}' {cause}"
            for label, fishery in self.fisheries.items()
            if (label in in_splits or not fishery.other_stock)
            and (cause := _sample_problem(fishery, ledger[label], self._fitted_years(context)))
        ]
        if problems:
            raise InputError(*problems)
        whole = dict(ledger)
        for label, fishery in self.fisheries.items():
            if (split := fishery.split) is not None:
                for other in (split.like, *split.among):
                    if other not in whole or split.like not in split.among:
                        cause = f"'like' must be one of 'among', and all must be fisheries. {suggestion(other, whole)}"
                        raise context.reading.error(f"{place}.fisheries.{label}.split", cause)
                shares = _by_sex(whole[split.like]).sum(1) / sum(_by_sex(whole[other]).sum(1) for other in split.among)
                catch = (shares[:, None] * _by_sex(whole[label])).sum(0)
                ledger[label] = np.vstack([catch, shares[:, None] * whole[label][1:]])
        return ledger

    def _place(self, label: str, context: Context, place: str) -> np.ndarray:
        weights = context.area_weights(self.fisheries[label].area, place)
        if weights.sum() != 1:
            raise context.reading.error(place, "name the one area that this fishery works in.")
        return weights

    def _selectivity(self, label: str, context: Context, place: str) -> Selectivity:
        fishery, moving = self.fisheries[label], self.redistribution
        level = fishery.selectivity or 1.0
        if fishery.trend is not None:
            return Linear(fishery.trend.years, (level, fishery.trend.to))
        if fishery.stratum is None:
            return Constant(level)
        if moving is None:
            raise context.reading.error(
                f"{place}.fisheries.{label}.stratum", "a stratum needs the key 'redistribution'."
            )
        return Redistributing(level, moving.female, moving.male, moving.centre, fishery.stratum == "second")


def _sample_problem(fishery: Fishery, ledger: np.ndarray, fitted_years: np.ndarray) -> str | None:
    catch, (female, male) = ledger[0], ledger[1:] if fishery.selectivity is None else ledger[1:, fitted_years]
    years = int((female + male > 0).sum())
    if not catch.any():
        return "has no catch in any row. Add its rows, or take it out of 'fisheries'."
    if years == 0:
        return "has no sexed sample in any year, so its catches cannot be split by sex."
    if fishery.selectivity is not None and not (female.any() and male.any()):
        return f"has only {'females' if female.any() else 'males'} in its samples, so no selectivity can be estimated."
    if fishery.selectivity is not None and years < _LEAST_SAMPLED_YEARS:
        return f"has samples in {years} years; its selectivity and overdispersion need {_LEAST_SAMPLED_YEARS}."
    return None


def _by_sex(ledger: np.ndarray) -> np.ndarray:
    """Catches [sex, year], split by the year's sample or else by the pooled one."""
    catch, samples = ledger[0], ledger[1:]
    samples = np.where(samples.sum(0) > 0, samples, samples.sum(1, keepdims=True))
    return catch * samples / samples.sum(0)
