"""The [management] section: which areas get a limit, and which of a study's surveys the rules are told."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from jaxwhale.advice.management import NO_YEAR, Management, Surveys
from jaxwhale.errors import suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.catch_history import excluded_catches
from jaxwhale.io.study.fields import ALL, Number, Section, Whole, for_each
from jaxwhale.io.study.sources import Context, year_ranges
from jaxwhale.io.study.survey_sums import Row, gather
from jaxwhale.io.study.uncertainty import survey_errors
from jaxwhale.observations.abundance import Abundance
from jaxwhale.observations.base import Observation

_WHOLE_STOCK = ("total", "1+", "recruited")
_Deaths = Annotated[float, Field(ge=0, strict=True)]
_Span = Annotated[Whole, Field(ge=1, le=100)]


class ZeroSection(Section):
    year: fields.Year
    one_sighting: Annotated[float, Field(gt=0, strict=True)]
    area: str | None = None


class ManagementSection(Section):
    areas: Annotated[tuple[str, ...], Field(min_length=1)] = (ALL,)
    surveys: tuple[str, ...] | None = None
    zeros: tuple[ZeroSection, ...] = ()
    survey_period: _Span = 1
    cycle: _Span = 5
    catches: Literal["recorded", "killed"] | None = None
    catch_history: Literal["model", "tables"] | None = None
    assume: dict[str, Number] = {}
    other_deaths: _Deaths | dict[str, _Deaths] = 0.0

    def chosen(self, context: Context, observations: Sequence[Observation]) -> list[Abundance]:
        offered = {o.name: o for o in observations if isinstance(o, Abundance) and o.name in context.survey_cvs}
        for name in self.surveys or ():
            if name not in offered:
                cause = f"there is no observation '{name}' of kind 'survey'. {suggestion(name, offered)}"
                raise context.reading.error("management.surveys", cause)
        chosen = [o for name, o in offered.items() if self.surveys is None or name in self.surveys]
        components = sorted({o.component for o in chosen})
        whole = {*_WHOLE_STOCK, context.dynamics.main_component}
        if self.surveys is None and (len(components) > 1 or set(components) - whole):
            cause = f"the surveys count {' and '.join(components)}. List those that a rule should take for the stock."
            raise context.reading.error("management.surveys", cause)
        return chosen

    def build(
        self, context: Context, surveys: Sequence[Abundance], fixed: Mapping[str, float]
    ) -> tuple[Management, list[str]]:
        """And what to know about it."""
        reading, remarks = context.reading, list[str]()
        members = np.array([context.area_weights(label, "management.areas") for label in self.areas])
        if (members.sum(0) > 1).any():
            raise reading.error(
                "management.areas", "these overlap. Give each area of the model to one of them at most."
            )
        for name in self.assume:
            if name not in reading.parameters:
                raise reading.error(
                    "management.assume", f"unknown parameter '{name}'. {suggestion(name, reading.parameters)}"
                )
        correlations = {o.name: matrix for o in surveys if (matrix := _correlations(o, context, fixed)) is not None}
        rows = [row for o in surveys for row in _rows(o, context, fixed, remarks)]
        rows += [self._zero(zero, context) for zero in self.zeros]
        units = [_as_set(weights) for weights in (*members, *[members.sum(0)] * (len(members) > 1))]
        gathered = [gather(rows, unit, self.survey_period, reading) for unit in units]
        used = {row for one in gathered for row in one.used}
        unused = [row for row in rows if row not in used and row.areas & units[-1]]
        recent = {row for one in gathered for row in one.only_as_latest}
        if years := sorted({row.year for row in unused if row not in recent}):
            remarks.append(
                f"management: the rules are not told some surveys of {year_ranges(years)}, which make up no whole "
                "area with a limit. If parts were surveyed in different years, widen `survey_period`; or set `areas`."
            )
        if years := sorted({row.year for row in unused if row in recent}):
            remarks.append(
                f"management: some surveys of {year_ranges(years)} cover only part of an area, and the rest has not "
                "been surveyed again. They count in the latest estimate, but not in averages, the Catch Limit "
                "Algorithm or the phase-out."
            )
        found, newest = [one.rows for one in gathered], [one.newest for one in gathered]
        grounds = self._grounds(members, context)
        deaths = self._deaths(context)
        if deaths.any():
            remarks.append("management: taking other deaths off a limit could not be checked against the IWC's text.")
        management = Management(
            areas=self.areas,
            members=members,
            grounds=grounds,
            surveys=_stacked(found, correlations),
            other_deaths=deaths,
            assumed=dict(self.assume),
            counts_lost=self.catches == "killed",
            cycle=self.cycle,
            log_ses=_column(found, "log_se") if any(row.log_se != row.cv for row in rows) else None,
            newest=_stacked(newest, {}) if any(newest) else None,
            untold=tuple(one.untold for one in gathered),
            excluded=None
            if self.catch_history == "model"
            else excluded_catches(
                context, grounds, self.assume | dict(fixed), self.catches == "killed", self.catch_history == "tables"
            ),
        )
        return management, remarks

    def _zero(self, zero: ZeroSection, context: Context) -> Row:
        if zero.area is None and len(context.dynamics.areas) > 1:
            raise context.reading.error("management.zeros", f"say which `area` the zero of {zero.year} is for.")
        areas = _as_set(context.area_weights(zero.area, "management.zeros"))
        return Row(zero.year, 0.0, 1.0, 1.0, areas, zero.one_sighting)

    def _deaths(self, context: Context) -> np.ndarray:
        if len(self.areas) > 1 and self.other_deaths and not isinstance(self.other_deaths, dict):
            raise context.reading.error("management.other_deaths", "there are several areas, so give a table by area.")
        return np.array(for_each(self.other_deaths, self.areas, context.reading, "management.other_deaths"), float)

    def _grounds(self, members: np.ndarray, context: Context) -> np.ndarray:
        dynamics = context.dynamics
        present = np.array([np.isin(dynamics.areas, context.members[ground]) for ground in dynamics.grounds])
        shares = members @ present.T / present.sum(1)
        for area, ground in np.argwhere((shares > 0) & (shares < 1)):
            cause = f"the ground '{dynamics.grounds[ground]}' is shared with whales from outside '{self.areas[area]}'"
            raise context.reading.error("management.areas", f"{cause}, so its catches belong to no one area.")
        return shares


def _as_set(weights: np.ndarray) -> frozenset[int]:
    return frozenset(np.flatnonzero(weights).tolist())


def _rows(survey: Abundance, context: Context, fixed: Mapping[str, float], remarks: list[str]) -> list[Row]:
    place, cvs = f"observations.{survey.name}", context.survey_cvs[survey.name]
    if cvs is None:
        sigmas = [fixed.get(sigma, sigma) if isinstance(sigma, str) else sigma for sigma in survey.sigma or ()]
        if not all(isinstance(sigma, float) for sigma in sigmas):
            cause = "a rule needs the CV of each survey, and this sigma is estimated. Give CVs, or leave it out"
            raise context.reading.error(place, f"{cause} with management.surveys.")
        cvs = survey_errors(np.array(sigmas)[survey.series] ** 2, None)
    cvs = np.broadcast_to(cvs, (2, len(survey.years)))
    left_out = {
        "q": not survey.absolute,
        "weight": survey.weight != 1,
        "additional_variance": survey.additional_variance,
    }
    if keys := [key for key, given in left_out.items() if given]:
        remarks.append(
            f"{place}: the rules take its estimates and CVs as they stand, without its {' and '.join(keys)}."
        )
    columns = zip(survey.years.tolist(), survey.observed.tolist(), *cvs.tolist(), survey.areas, strict=True)
    return [
        Row(year, estimate, cv, log_se, _as_set(areas), link=(survey.name, i) if survey.year_links else None)
        for i, (year, estimate, cv, log_se, areas) in enumerate(columns)
    ]


def _correlations(survey: Abundance, context: Context, fixed: Mapping[str, float]) -> np.ndarray | None:
    if (links := survey.year_links) is None:
        return None
    if links.covariance is not None:
        spread = np.sqrt(np.diag(links.covariance))
        return np.asarray(links.covariance) / np.outer(spread, spread)
    rho: Any = fixed.get(links.correlation) if isinstance(links.correlation, str) else links.correlation
    if not isinstance(rho, float):
        cause = "a rule needs a known correlation, and this one is estimated. Fix it, or give a year_covariance."
        raise context.reading.error(f"observations.{survey.name}.year_correlation", cause)
    return np.where(links.apart >= 0, rho ** np.maximum(links.apart, 0), 0.0)


def _padded(units: list[list[Row]]) -> list[list[Row]]:
    count = max(1, *map(len, units))
    return [rows + [Row(NO_YEAR, 0.0, 1.0, 1.0, frozenset())] * (count - len(rows)) for rows in units]


def _column(units: list[list[Row]], key: str) -> np.ndarray:
    return np.array([[getattr(row, key) for row in rows] for rows in _padded(units)])


def _stacked(units: list[list[Row]], correlations: Mapping[str, np.ndarray]) -> Surveys:
    def between(one: Row, other: Row) -> float:
        linked = one.link and other.link and one.link[0] == other.link[0]
        return correlations[one.link[0]][one.link[1], other.link[1]] if one.link and other.link and linked else 0.0

    def whitening(rows: list[Row]) -> np.ndarray:
        matrix = np.array([[between(one, other) for other in rows] for one in rows])
        return np.linalg.inv(np.linalg.cholesky(np.where(np.eye(len(rows), dtype=bool), 1.0, matrix)))

    columns = (_column(units, key) for key in ("year", "end", "estimate", "cv", "one_sighting"))
    return Surveys._make((*columns, np.array(list(map(whitening, _padded(units)))) if correlations else None))
