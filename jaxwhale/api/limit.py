"""Catch limits from a study's own catches and surveys."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.advice.cla_trials import IN_A_LIMIT, evidence_of, verified_limit
from jaxwhale.advice.limits import PERCENTILES, Workings, workings
from jaxwhale.advice.management import NO_YEAR, PHASE_OUT_YEARS, Management
from jaxwhale.advice.rules import EDGE_WEIGHT, CatchLimitAlgorithm, Rule
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.api.ruling import (
    TOGETHER,
    UNOFFICIAL,
    blaming,
    catches_told,
    history_cautions,
    history_problems,
    misfired,
    remarks_of,
    ruling_of,
    survey_problems,
    with_rules,
)
from jaxwhale.errors import InputError
from jaxwhale.io.study.sources import year_ranges
from jaxwhale.limits import MAX_YEARS, require_count, taking_whole_floats
from jaxwhale.numerics.workers import call_compiled

_OLD = 8  # years
_MOST_AT_THE_EDGES = 1e-3


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CatchLimit(Result):
    """Plots: limits, history; and percentiles, for the Catch Limit Algorithm."""

    year: int
    limits: dict[str, float]  # by rule: whales in `year`, over all areas
    by_area: pd.DataFrame
    steps: pd.DataFrame  # how each limit came about
    surveys: pd.DataFrame  # as the rules were told them
    catches: pd.DataFrame
    _curves: pd.DataFrame
    by_year: pd.DataFrame = field(default_factory=pd.DataFrame)  # each year of the cycle, if no survey comes
    _phase_out: tuple[str, ...] = ()

    def _headline(self) -> str:
        return f": {limit_in_words(self)}"

    def _summary(self) -> pd.DataFrame:
        table = pd.DataFrame({"limit": self.limits}).rename_axis("rule")
        if self.by_area["area"].nunique() > 1:
            areas = self.by_area.pivot(index="rule", columns="area", values="limit")[self.by_area["area"].unique()]
            table = table.join(areas.add_prefix("in "))
        if _falls(self.by_year):
            years = self.by_year.pivot_table(index="rule", columns="year", values="limit", aggfunc="sum")
            table = table.join(years.drop(columns=self.year).add_prefix("limit in "))
        return table

    def _details(self) -> list[pd.DataFrame | str]:
        return [self.steps, self.surveys]

    def _json(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("year", "limits", "by_area", "by_year", "steps", "surveys")}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import rules

        return {
            "limits": lambda: rules.limits(self.by_area, self.year, self._unit),
            "history": lambda: rules.history(self.catches, self.surveys, self._unit),
        } | ({"percentiles": lambda: rules.percentiles(self._curves, self._unit)} if len(self._curves) else {})


def limit_in_words(limit: CatchLimit) -> str:
    """What the figures are, and for which years."""
    unit, last = limit._unit, max(limit.by_year.get("year", [limit.year]))  # noqa: SLF001
    if _falls(limit.by_year):
        return f"{unit} in {limit.year}, and in each year to {last} as the phase-out cuts them if no survey comes"
    return f"{unit} in {limit.year}" if last == limit.year else f"{unit} a year from {limit.year} to {last}"


def phase_out_in_words(limit: CatchLimit) -> tuple[str, ...]:
    """When the phase-out cuts each limit that it applies to."""
    return limit._phase_out  # noqa: SLF001


def _falls(by_year: pd.DataFrame) -> bool:
    return bool(len(by_year)) and bool((by_year.groupby(["rule", "area"])["limit"].nunique() > 1).any())


@taking_whole_floats
def limit(model: Model, *, year: int | None = None, rules: Mapping[str, Any] | None = None) -> CatchLimit:
    """Each rule's limit for `year`, from the catches and surveys before it. Nothing is fitted or sampled.

    `model` needs rules, unless `rules` takes the place of the study's [rules]. The year is by default the first of the
    study's projection. The result's `by_year` has the limit in each year of the cycle, which the phase-out may cut.
    """
    require_model(model, "limit")
    return announced(limit_quietly(with_rules(model, rules), year))


def checked_year(model: Model, year: int | None) -> int:
    scenario, surveys = scenario_of(model), ruling_of(model).management.surveys
    year = scenario.plan.horizon.first_year if year is None else year
    require_count("year", year, model.years[0] + 1, model.years[-1] + MAX_YEARS)
    if not (surveys.ends < year).any():
        first = "" if surveys.ends.min() == NO_YEAR else f" The first is of {surveys.ends.min()}."
        raise InputError(
            f"{scenario.recipe.source}: there is no survey before {year} of an area with a limit, and every rule needs "
            f"one.{first} A rule uses observations of kind 'survey'. {' '.join(ruling_of(model).remarks[''])}".strip()
        )
    return int(year)


def limit_quietly(model: Model, year: int | None) -> CatchLimit:
    ruling, year = ruling_of(model), checked_year(model, year)
    management, catches = ruling.management, catches_told(model, year)
    units = [*management.areas, TOGETHER][: len(catches)]
    by_year, steps, curves, phase_out, problems = [], [], [], list[str](), history_problems(model)
    cautions = [*remarks_of(ruling), *history_cautions(model, year)]
    for name, rule in ruling.rules.items():
        with blaming(model, {name: rule}):
            found = call_compiled(workings, rule, management, model.years[0], catches, year)
        for value in found.of_rule["limit"]:
            if not 0 <= value < np.inf:
                raise misfired(model, name, value, f"for {year}")
        own = units[management.units_of(rule)]
        problems += _unverified(model, name, found, catches, units)
        phase_out += _phase_out_of(name, found, management, year)
        cautions += _cut_already(name, found, management)
        by_year += [
            (name, area, year + later, float(value))
            for later, values in enumerate(found.by_year)
            for area, value in zip(management.areas, values, strict=True)
        ]
        steps += [(name, *step) for step in _steps(rule, found, own, management)]
        for area, curve in zip(own, () if found.curves is None else found.curves, strict=False):
            curves += [
                (name, area, *point, rule.settings["percentile"]) for point in zip(PERCENTILES, curve, strict=True)
            ]
    problems += survey_problems(model, year)
    years, surveys = pd.DataFrame(by_year, columns=["rule", "area", "year", "limit"]), _surveys(management, units, year)
    table = years[years["year"] == year].drop(columns="year").reset_index(drop=True)
    if management.excluded is not None:
        catches = np.concatenate([management.excluded.earlier, catches], 2)
    told = [
        (area, year - len(own[0]) + i, catch)
        for area, own in zip(units, catches, strict=True)
        for i, catch in enumerate(own[0])
    ]
    notes = [*phase_out, *_other_notes(model, year), UNOFFICIAL]
    fields = common(model, None, problems, [*cautions, *_cautions(model, surveys, year)], notes)
    return CatchLimit(
        year=year,
        limits={name: float(table["limit"][table["rule"] == name].sum()) for name in ruling.rules},
        by_area=table,
        by_year=years,
        _phase_out=tuple(phase_out),
        steps=pd.DataFrame(steps, columns=["rule", "area", "step", "value"]),
        surveys=surveys,
        catches=pd.DataFrame(told, columns=["area", "year", "catch"]),
        _curves=pd.DataFrame(curves, columns=["rule", "area", "percentile", "limit", "chosen"]),
        **fields,
    )


def _unverified(model: Model, name: str, found: Workings, catches: np.ndarray, units: list[str]) -> Iterator[str]:
    """Why the quadrature of the Catch Limit Algorithm is not to be trusted."""
    rule, management = ruling_of(model).rules[name], ruling_of(model).management
    if not isinstance(rule, CatchLimitAlgorithm):
        return
    for i, unit in enumerate(range(len(units))[management.units_of(rule)]):
        evidence = evidence_of(management, unit, model.years[0], catches[unit, 0], management.surveys, 1)
        limit, edge = float(found.of_rule["limit"][i]), found.of_rule[EDGE_WEIGHT][i]
        failed = f"The numerical integration of {name}{_in(units[unit], management.areas)} failed its check"
        advice = "Look for a mistake in the units of the catches, the estimates or their CVs."
        if edge > _MOST_AT_THE_EDGES:
            yield f"{failed}: {edge:.1%} of the posterior lies at the edge of its grid. {advice}"
        elif (other := verified_limit(rule, limit, evidence, IN_A_LIMIT)) is not None:
            yield f"{failed}: it gives {limit:.4g}, and an independent calculation gives {other:.4g}. {advice}"


def _in(area: str, areas: tuple[str, ...]) -> str:
    return f" in {area}" if len(areas) > 1 else ""


def _before_phase_out(found: Workings) -> np.ndarray:
    earlier = list(found.adjustments)[: list(found.adjustments).index("phase-out")]
    return found.adjustments[earlier[-1]] if earlier else found.of_rule["limit"]


def _uncut(found: Workings) -> np.ndarray:
    """Each area's limit without the phase-out, before other deaths and a cap."""
    phased = found.adjustments["phase-out"]
    for_sex = np.divide(found.adjustments.get("sex ratio", phased), phased, np.ones(len(phased)), where=phased > 0)
    return _before_phase_out(found)[: len(phased)] * for_sex


def _hidden_by_cap(found: Workings, management: Management, later: int) -> np.ndarray:
    """By area: whether, so many years `later`, the phase-out takes only what a cap would take anyway."""
    if found.overdue is None or "capping" not in found.adjustments:
        return np.zeros(len(management.areas), bool)
    deaths = np.asarray(management.other_deaths)
    cap = max(found.of_rule["limit"][-1] - deaths.sum(), 0)

    def capped(share: Any) -> np.ndarray:
        limits = np.maximum(_uncut(found) * share - deaths, 0)
        return limits * cap / limits.sum() if limits.sum() > cap else limits

    left, whole = capped(np.clip(1 - (found.overdue + later) / PHASE_OUT_YEARS, 0, 1)), capped(1.0)
    return (left > 0) & (left >= whole * (1 - 1e-9))


def _phase_out_of(name: str, found: Workings, management: Management, year: int) -> Iterator[str]:
    """One sentence for all the areas whose limits are cut in the same years. Other deaths bring the end nearer."""
    if found.overdue is None:
        return
    areas, uncut, cut = management.areas, _uncut(found), dict[tuple[int, int], list[str]]()
    for area, overdue, limit, deaths in zip(areas, found.overdue, uncut, management.other_deaths, strict=True):
        if limit > deaths and overdue < NO_YEAR / 2:
            first = math.floor(year - overdue) + 1
            last = math.ceil(year - overdue + PHASE_OUT_YEARS * (1 - deaths / limit))
            while first < last and _hidden_by_cap(found, management, first - year)[areas.index(area)]:
                first += 1
            cut.setdefault((first, last), []).append(area)
    for (first, last), own in cut.items():
        where = "" if len(own) == len(areas) else f" in {' and '.join(own)}"
        yield f"Without a new survey, the phase-out cuts the limit of {name}{where} from {first}, and to 0 in {last}."


def _cut_already(name: str, found: Workings, management: Management) -> Iterator[str]:
    if found.overdue is not None:
        areas, hidden = management.areas, _hidden_by_cap(found, management, 0)
        for area, overdue, limit, spared in zip(areas, found.overdue, _before_phase_out(found), hidden, strict=False):
            if overdue > 0 and limit > 0 and not spared:
                yield f"The phase-out cuts the limit of {name}{_in(area, areas)}."


def _other_notes(model: Model, year: int) -> Iterator[str]:
    ruling = ruling_of(model)
    if ruling.management.cycle > 1 and (names := [name for name, rule in ruling.rules.items() if rule.sex_ratio]):
        yield f"After {year}, the limit of {' and '.join(names)} also changes with the sex ratio of later catches."
    if (sums := ruling.management.newest) is not None and (sums.ends < year).any():
        yield "For a rule that uses the latest estimate, that is the sum of each part's last survey within the period."


def _steps(rule: Rule, found: Workings, units: list[str], management: Management) -> Iterator[tuple[str, str, float]]:
    yield from (("", name, float(value)) for name, value in rule.settings.items())
    for i, unit in enumerate(units):
        yield from ((unit, name, float(values[i])) for name, values in found.of_rule.items() if name != EDGE_WEIGHT)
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
    if management.log_ses is not None:
        log_ses = np.where(management.log_ses == real.cvs, np.sqrt(np.log1p(real.cvs**2)), management.log_ses)
        table["log_se"] = np.where(real.estimates > 0, log_ses, np.nan)[real.ends < year]
    return table.assign(cv=table["cv"].where(table["estimate"] > 0))


def _cautions(model: Model, surveys: pd.DataFrame, year: int) -> Iterator[str]:
    ruling = ruling_of(model)
    excluded = ruling.management.excluded
    on_record = np.zeros(0) if excluded is None else model.years[0] + np.flatnonzero(excluded.later.any((0, 1)))
    if gap := [later for later in range(model.years[-1] + 1, year) if later not in on_record]:
        yield f"The study ends in {model.years[-1]}, so the rules are told of no catch in {year_ranges(gap)}."
    for area in ruling.management.areas:
        own = surveys[surveys["area"] == area]
        if not len(seen := own[own["estimate"] > 0]):
            yield f"No survey before {year} saw whales in {area}, so the built-in rules give it no catch."
            continue
        if (age := year - seen["year"].max()) > _OLD:
            yield f"The last survey that saw whales in {area} is {age} years old."
        for name, rule in ruling.rules.items():
            if age > getattr(rule, "window", np.inf):
                yield f"The window of {name} holds no survey of {area}, so its limit there is 0."
    if any(rule.combine != "separate" for rule in ruling.rules.values()) and TOGETHER not in set(surveys["area"]):
        yield f"Before {year} the areas were never all surveyed in one period, so their joint limit is 0."
    others = [name for name, rule in ruling.rules.items() if not isinstance(rule, CatchLimitAlgorithm)]
    if others and (surveys["estimate"] == 0).any():
        yield f"For {', '.join(others)}, a zero counts only as the latest estimate. Averages and the phase-out skip it."
