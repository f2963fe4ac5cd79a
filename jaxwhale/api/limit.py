"""Catch limits from a study's own catches and surveys."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.advice.limits import PERCENTILES, Workings, workings
from jaxwhale.advice.management import NO_YEAR, Management
from jaxwhale.advice.rules import CatchLimitAlgorithm, Rule
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.api.ruling import UNOFFICIAL, blaming, catches_told, misfired, remarks_of, ruling_of, with_rules
from jaxwhale.errors import InputError
from jaxwhale.io.study.sources import year_ranges
from jaxwhale.limits import MAX_YEARS, require_count, taking_whole_floats
from jaxwhale.numerics.workers import call_compiled

_TOGETHER = "all together"
_OLD = 8  # years


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CatchLimit(Result):
    """Plots: limits, history; and percentiles, for the Catch Limit Algorithm."""

    year: int
    limits: dict[str, float]  # by rule: whales a year, over all areas
    by_area: pd.DataFrame
    steps: pd.DataFrame  # how each limit came about
    surveys: pd.DataFrame  # as the rules were told them
    catches: pd.DataFrame
    _curves: pd.DataFrame

    def _headline(self) -> str:
        return f": {self._unit} a year from {self.year}"

    def _summary(self) -> pd.DataFrame:
        table = pd.DataFrame({"limit": self.limits}).rename_axis("rule")
        if self.by_area["area"].nunique() == 1:
            return table
        areas = self.by_area.pivot(index="rule", columns="area", values="limit")[self.by_area["area"].unique()]
        return table.join(areas.add_prefix("in "))

    def _details(self) -> list[pd.DataFrame | str]:
        return [self.steps, self.surveys]

    def _json(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("year", "limits", "by_area", "steps", "surveys")}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import rules

        return {
            "limits": lambda: rules.limits(self.by_area, self.year, self._unit),
            "history": lambda: rules.history(self.catches, self.surveys, self._unit),
        } | ({"percentiles": lambda: rules.percentiles(self._curves, self._unit)} if len(self._curves) else {})


@taking_whole_floats
def limit(model: Model, *, year: int | None = None, rules: Mapping[str, Any] | None = None) -> CatchLimit:
    """Each rule's yearly limit from `year` on, from the catches and surveys before it. Nothing is fitted or sampled.

    The year is by default the first of the study's projection. `rules` takes the place of the study's [rules].
    """
    require_model(model, "limit")
    return announced(limit_quietly(with_rules(model, rules), year))


def checked_year(model: Model, year: int | None) -> int:
    scenario, surveys = scenario_of(model), ruling_of(model).management.surveys
    year = scenario.plan.horizon.first_year if year is None else year
    require_count("year", year, model.years[0] + 1, model.years[-1] + MAX_YEARS)
    if not (surveys.ends < year).any():
        first = f" The first is of {surveys.ends.min()}." * bool(surveys.ends.min() != NO_YEAR)
        raise InputError(
            f"{scenario.recipe.source}: there is no survey before {year} of an area with a limit, and every rule needs "
            f"one.{first} A rule uses observations of kind 'survey'. {' '.join(ruling_of(model).remarks[''])}".strip()
        )
    return int(year)


def limit_quietly(model: Model, year: int | None) -> CatchLimit:
    ruling, year = ruling_of(model), checked_year(model, year)
    management, catches = ruling.management, catches_told(model, year)
    units = [*management.areas, _TOGETHER][: len(catches)]
    by_area, steps, curves = [], [], []
    for name, rule in ruling.rules.items():
        with blaming(model, {name: rule}):
            found = call_compiled(workings, rule, management, model.years[0], catches, year)
        for value in found.of_rule["limit"]:
            if not 0 <= value < np.inf:
                raise misfired(model, name, value, f"for {year}")
        final, own = [*found.adjustments.values()][-1], units[management.units_of(rule)]
        by_area += [(name, area, float(value)) for area, value in zip(management.areas, final, strict=True)]
        steps += [(name, *step) for step in _steps(rule, found, own, management)]
        for area, curve in zip(own, () if found.curves is None else found.curves, strict=False):
            curves += [
                (name, area, *point, rule.settings["percentile"]) for point in zip(PERCENTILES, curve, strict=True)
            ]
    table, surveys = pd.DataFrame(by_area, columns=["rule", "area", "limit"]), _surveys(management, units, year)
    told = [
        (area, model.years[0] + i, catch)
        for area, own in zip(units, catches, strict=True)
        for i, catch in enumerate(own[0])
    ]
    fields = common(model, None, (), [*remarks_of(ruling), *_cautions(model, surveys, year)], [UNOFFICIAL])
    return CatchLimit(
        year=year,
        limits={name: float(table["limit"][table["rule"] == name].sum()) for name in ruling.rules},
        by_area=table,
        steps=pd.DataFrame(steps, columns=["rule", "area", "step", "value"]),
        surveys=surveys,
        catches=pd.DataFrame(told, columns=["area", "year", "catch"]),
        _curves=pd.DataFrame(curves, columns=["rule", "area", "percentile", "limit", "chosen"]),
        **fields,
    )


def _steps(rule: Rule, found: Workings, units: list[str], management: Management) -> Iterator[tuple[str, str, float]]:
    yield from (("", name, float(value)) for name, value in rule.settings.items())
    for i, unit in enumerate(units):
        yield from ((unit, name, float(values[i])) for name, values in found.of_rule.items())
    for name, values in found.adjustments.items():
        if name != "other deaths" or management.other_deaths.any():
            yield from (
                (area, f"limit after {name}", float(v)) for area, v in zip(management.areas, values, strict=True)
            )


def _surveys(management: Management, units: list[str], year: int) -> pd.DataFrame:
    real = management.surveys
    columns = zip(units, real.ends, real.years, real.estimates, real.cvs, strict=True)
    rows = [(unit, *row) for unit, *own in columns for end, *row in zip(*own, strict=True) if end < year]
    table = pd.DataFrame(rows, columns=["area", "year", "estimate", "cv"])
    return table.assign(cv=table["cv"].where(table["estimate"] > 0))


def _cautions(model: Model, surveys: pd.DataFrame, year: int) -> Iterator[str]:
    ruling = ruling_of(model)
    if gap := list(range(model.years[-1] + 1, year)):
        yield f"The study ends in {model.years[-1]}, so the rules are told of no catch in {year_ranges(gap)}."
    for area in ruling.management.areas:
        own = surveys[surveys["area"] == area]
        if not len(seen := own[own["estimate"] > 0]):
            yield f"No survey before {year} saw whales in {area}, so the built-in rules give it no catch."
            continue
        if (age := year - seen["year"].max()) > _OLD:
            yield f"The last survey that saw whales in {area} is {age} years old."
        for name, rule in ruling.rules.items():
            counted = year - own["year"].max() if isinstance(rule, CatchLimitAlgorithm) else age
            if rule.phase_out_after is not None and counted > rule.phase_out_after:
                yield f"The phase-out cuts the limit of {name} in {area}."
            if age > getattr(rule, "window", np.inf):
                yield f"The window of {name} holds no survey of {area}, so its limit there is 0."
    if any(rule.combine != "separate" for rule in ruling.rules.values()) and _TOGETHER not in set(surveys["area"]):
        yield f"Before {year} the areas were never all surveyed in one period, so their joint limit is 0."
    others = [name for name, rule in ruling.rules.items() if not isinstance(rule, CatchLimitAlgorithm)]
    if others and (surveys["estimate"] == 0).any():
        yield f"For {', '.join(others)}, a zero counts only as the latest estimate. Averages and the phase-out skip it."
