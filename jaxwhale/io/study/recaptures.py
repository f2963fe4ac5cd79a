"""The [observations.NAME] sections for tags and for capture-recapture matrices."""

import math
from collections import Counter
from typing import Any, Literal

import numpy as np

from jaxwhale.dynamics.age_structured import AgeStructured
from jaxwhale.dynamics.base import SEXES
from jaxwhale.dynamics.two_sex import TwoSex
from jaxwhale.errors import InputError
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import label_key
from jaxwhale.io.study.observations import SERIES, YEAR, ObservationSection
from jaxwhale.io.study.sources import SEX_LABELS, Context, TableSection, positions, refuse_rows, rows_of
from jaxwhale.io.tables import Column, Table
from jaxwhale.io.tables.filters import listed
from jaxwhale.io.tables.spelling import fold_header
from jaxwhale.numerics.values import Setting
from jaxwhale.observations.base import Observation, fixed_uniforms
from jaxwhale.observations.capture_recapture import CaptureRecapture
from jaxwhale.observations.tags import Tags

_CELL_COLUMNS = ("year", "sex", "marked_in", "recaptured_in")


class TagsSection(ObservationSection):
    """`table` lists the recaptures. Where there was a catch and it has no row, none came back."""

    releases: TableSection
    last_year: fields.Year | None = None  # in which catches were searched for marks
    loss: fields.NonNegative = 0.0
    detection: fields.PositiveShare = 1.0

    def build(self, name: str, context: Context) -> Observation:
        areas = context.dynamics.areas
        if not isinstance(context.dynamics, AgeStructured):
            raise context.reading.error(f"observations.{name}", "tags need dynamics of kind 'age-structured'.")
        biology = context.dynamics.biology
        if biology.ages.selective or "age" in context.vocabulary.of([biology.mortality, biology.survival]).axes:
            cause = "marked whales have no ages, so tags need a survival and a selectivity that are not stated by age."
            raise context.reading.error(f"observations.{name}", cause)
        cell_labels = {*SEX_LABELS, *map(label_key, areas)}
        if skipped := [
            h for h in map(str, self.skip_columns) if label_key(h) in cell_labels or h.strip()[:4].isdigit()
        ]:
            cause = f"the recaptures under '{skipped[0]}' would count as zeros. Choose with 'years' or 'where' instead."
            raise context.reading.error(f"observations.{name}.skip_columns", cause)
        released, recaptured = self._tables(context)

        def area_of(table: Table, column: str) -> np.ndarray:
            return positions(table[column], areas) if column in table else np.zeros(len(table), int)

        origins = sorted(set(area_of(released, "area").tolist()))
        first = int(released["year"].min())
        last = self.last_year or context.years[1]
        if not first < last <= context.years[1]:
            cause = f"{last} must be after the first release, {first}, and no later than {context.years[1]}."
            raise context.reading.error(f"observations.{name}.last_year", cause)
        refuse_rows(released, released["year"] > last, f"{{}} is after last_year, {last}.", released["year"])
        marks = np.zeros((2, last - first + 1, len(origins)))
        cells = (released["year"] - first, np.searchsorted(origins, area_of(released, "area")))
        marks[0][cells] = released["marked"]
        if "same_season_recaptures" in released:
            marks[1][cells] = same = released["same_season_recaptures"]
            refuse_rows(released, same > released["marked"], "{:g} recaptures of {:g} marks.", same, released["marked"])

        caught = context.recorded[first - context.years[0] : last - context.years[0] + 1] > 0
        caught |= not context.catches_complete  # an unreadable table of catches is no fault of the recaptures
        at_large = np.cumsum(marks[0], axis=0) - marks[0] > 0
        possible = (
            caught[:, :, None, :] & at_large[:, None, :, None] & self._kept(range(first, last + 1), origins, areas)
        )
        context.warnings += self._dropped(released, recaptured)
        marked_in = area_of(recaptured, "marked_in")
        places = (
            np.clip(recaptured["year"] - first, 0, last - first),
            positions(recaptured["sex"], SEXES),
            np.minimum(np.searchsorted(origins, marked_in), len(origins) - 1),
            area_of(recaptured, "recaptured_in"),
        )
        fits = possible[places] & np.isin(marked_in, origins) & (recaptured["year"] <= last)
        cause = "a recapture in {} needs an earlier release there, a catch of that sex, and a year up to last_year."
        refuse_rows(recaptured, ~fits & (recaptured["recaptures"] > 0), cause, recaptured["year"])
        found, landed = (
            recaptured["recaptures"],
            context.recorded.sum(1)[recaptured["year"] - context.years[0], places[3]],
        )
        refuse_rows(
            recaptured,
            (found > landed) & context.catches_complete,
            "{:g} recaptures in a catch of {:g}.",
            found,
            landed,
        )
        for origin_area, placed in zip(origins, marks[0].sum(0), strict=True):
            if (returned := found[marked_in == origin_area].sum()) > placed:
                raise InputError(
                    f"{recaptured.name}: {returned:g} recaptures of {placed:g} marks placed in {areas[origin_area]}."
                )
        if not possible.any():
            raise InputError(
                f"{released.name}: nothing was caught after these marks were placed, so none can come back."
            )
        counts = np.zeros(possible.shape)
        np.add.at(counts, places, recaptured["recaptures"])
        years, sexes, origin, recaptured_in = np.nonzero(possible)
        labels = np.array([f"marked in {areas[i]}" for i in origins], object)[origin]
        arrays: dict[str, Any] = {"released": marks[0], "same_season": marks[1], "cells": np.flatnonzero(possible)}
        return Tags(
            uniforms=_uniforms(name, labels, first + years, sexes, recaptured_in),
            first_year=first,
            release_areas=tuple(origins),
            loss=self.loss,
            detection=self.detection,
            **arrays,
            **self.rows(name, labels, first + years, counts[possible]),
        )

    def _filters(self) -> dict[str, list[str]]:
        """What `where` keeps of the columns that say which cell a row belongs to."""
        headers = {fold_header(str(self.columns.get(column, column))): column for column in _CELL_COLUMNS}
        headers |= {fold_header(column): column for column in _CELL_COLUMNS}
        return {
            headers[fold_header(name)]: [
                label_key(f"{value:g}" if isinstance(value, float) else str(value)) for value in listed(values)
            ]
            for name, values in self.where.items()
            if fold_header(name) in headers
        }

    def _kept(self, years: range, origins: list[int], areas: tuple[str, ...]) -> np.ndarray:
        """The cells [year, sex, release area, area] that `years` and `where` keep. The others are missing, not zero."""
        filters, (first, last) = self._filters(), self.years or (years[0], years[-1])
        filters |= {"sex": [SEX_LABELS.get(label, label) for label in filters["sex"]]} if "sex" in filters else {}
        labels = (years, SEXES, [areas[i] for i in origins], areas)
        year, sex, origin, area = np.ix_(
            *(
                np.array([column not in filters or label_key(str(label)) in filters[column] for label in choices], int)
                for column, choices in zip(_CELL_COLUMNS, labels, strict=True)
            )
        )
        in_years = ((first <= np.array(years)) & (np.array(years) <= last))[:, None, None, None]
        return in_years & (year * sex * origin * area > 0)

    def _dropped(self, released: Table, recaptured: Table) -> list[str]:
        """Other ways of leaving rows out cannot say which cells they mean."""
        cautions = []
        if len(self.where) > len(self._filters()) or self.skip_rows:
            cautions.append(
                f"{recaptured.name}: recaptures in rows that are left out count as not found. To leave years, a sex or "
                "an area out of the fit, use 'years', or 'where' on those columns."
            )
        if self.releases.skip_rows or any("left out" in note for note in released.notes):
            cautions.append(
                f"{released.name}: some releases are left out. {recaptured.name} must then hold no "
                "recapture of those marks, or the stock will seem too small."
            )
        return cautions

    def _tables(self, context: Context) -> tuple[Table, Table]:
        areas = context.dynamics.areas

        def area(name: str) -> Column:
            return Column(name, "label", required=len(areas) > 1, choices={label: label for label in areas})

        def count(name: str, required: bool = True) -> Column:
            return Column(name, "number", required=required, sign="non-negative")

        columns = [YEAR, area("area"), count("marked"), count("same_season_recaptures", required=False)]
        released = context.read(self.releases, columns, ("area", "year"))
        sex = Column("sex", "label", choices=SEX_LABELS)
        columns = [YEAR, area("marked_in"), area("recaptured_in"), sex, count("recaptures")]
        return released, context.read(self, columns, ("year", "marked_in", "recaptured_in", "sex"), "recaptures")


class CaptureRecaptureSection(ObservationSection):
    """`table` lists recaptures by pair of years. An empty cell or an absent pair is missing, never zero."""

    captures: TableSection
    mortality: fields.Mortality
    area: str | None = None
    component: str | None = None
    sex: Literal["female", "male"] | None = None
    share: fields.PositiveShare | None = None  # of the component that can be captured

    def build(self, name: str, context: Context) -> Observation:
        place = f"observations.{name}"
        columns = [SERIES, context.area_column(), YEAR, Column("captured", "number", sign="non-negative")]
        captures = context.read(self.captures, columns, ("series", "year"), "captured")
        areas = context.row_areas(captures, self.area, place)
        columns = [SERIES, Column("capture_year", "year"), Column("recapture_year", "year")]
        columns.append(Column("recaptures", "number", allow_missing=True, sign="non-negative"))
        given = context.read(self, columns, ("series", "capture_year", "recapture_year"), "recaptures")
        forward = given["recapture_year"] > given["capture_year"]
        refuse_rows(given, ~forward & (given["recaptures"] > 0), "the recapture year must be after the capture year.")
        table = context.without_missing(rows_of(given, forward), "recaptures")

        def series_of(table: Table) -> np.ndarray:
            return table["series"] if "series" in table else np.full(len(table), name, object)

        row_of = {
            (label_key(s), year): i
            for i, (s, year) in enumerate(zip(series_of(captures), captures["year"], strict=True))
        }
        labels, ends = series_of(table), []
        for column in ("capture_year", "recapture_year"):
            ends.append(
                np.array([row_of.get((label_key(s), y), -1) for s, y in zip(labels, table[column], strict=True)])
            )
            cause = "series '{}' has no number captured in {} in {}."
            refuse_rows(table, ends[-1] < 0, cause, labels, table[column], np.full(len(table), captures.name))
        first, second = (captures["captured"][rows] for rows in ends)
        fewest = np.minimum(first, second)
        cause = "{:g} recaptures, but only {:g} whales were captured in one of the two years."
        refuse_rows(table, table["recaptures"] > fewest, cause, table["recaptures"], fewest)
        first_kept, last_kept = self.years or context.years
        seasons = Counter(series for series, year in row_of if first_kept <= year <= last_kept)
        if (absent := sum(math.comb(seasons[label_key(s)], 2) for s in set(series_of(given))) - forward.sum()) > 0:
            context.warnings.append(
                f"{table.name}: {absent} pairs of years have no row. They are taken as missing, not zero."
            )
        arrays: dict[str, Any] = {
            **context.coverage(areas[ends[1]], place),
            "pairs": first * second,
            "lags": (table["recapture_year"] - table["capture_year"]).astype(float),
        }
        component, share = self._captured(context, place)
        return CaptureRecapture(
            uniforms=_uniforms(name, labels, table["capture_year"], table["recapture_year"]),
            component=context.component(component, place),
            share=share,
            mortality=self.mortality,
            **arrays,
            **self.rows(name, labels, table["recapture_year"], table["recaptures"]),
        )

    def _captured(self, context: Context, place: str) -> tuple[str, Setting]:
        dynamics, share = context.dynamics, self.share or 1.0
        component = self.component or dynamics.main_component
        if self.sex is None:
            return component, share
        # Without ages every whale is recruited.
        own = (
            f"recruited_{self.sex}"
            if isinstance(dynamics, TwoSex) and component == "total"
            else f"{component}_{self.sex}"
        )
        if own in (*dynamics.component_names, *dynamics.optional):
            return own, share
        if dynamics.sexed or self.share is not None:
            cause = f"these dynamics have no '{own}'. In place of `sex`, give a `component` or a `share`."
            raise context.reading.error(f"{place}.sex", cause)
        context.understood.append(
            f"{place}: the dynamics have no sexes, so half of '{component}' is taken as {self.sex}"
        )
        return component, 0.5


def _uniforms(name: str, *columns: np.ndarray) -> Any:
    """A cell keeps its own, whichever others are left out."""
    return np.array([fixed_uniforms(" ".join(map(str, (name, *cell))), 1)[0] for cell in zip(*columns, strict=True)])
