"""Projections of a posterior, and the decision table."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.advice.descriptions import describe_other_deaths
from jaxwhale.advice.objectives import judge
from jaxwhale.advice.projection import doubts, ended_effects, project_draws, slips
from jaxwhale.advice.schedules import Label, read_schedules
from jaxwhale.api import frames
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.api.sample import Posterior, outdated, points_of
from jaxwhale.errors import InputError
from jaxwhale.io.export import number_key
from jaxwhale.io.study.recipe import from_series
from jaxwhale.limits import require_seed, taking_whole_floats
from jaxwhale.numerics.progress import progress

CRASHES = "(stock crashes)"  # the last row of the decision table
_HISTORY_SHOWN = 40  # years


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Projection(Result):
    """Plots: abundance, objectives."""

    level: float
    probabilities: dict[str, dict[Label, float]]  # by objective, then by catch, or by its name if it has one
    crashed: dict[Label, float]  # by catch: the share of draws in which it cannot be taken
    quantities: pd.DataFrame
    abundance: pd.DataFrame
    _history: pd.DataFrame
    schedules: pd.DataFrame = field(default_factory=pd.DataFrame)  # the whales landed each year under each named catch
    other_deaths: float = 0.0  # the whales that die each year besides each catch

    def _headline(self) -> str:
        return f": probabilities by yearly catch{self._besides()}"

    def _besides(self) -> str:
        return f", besides {self.other_deaths:,.4g} other deaths" if self.other_deaths else ""

    def _summary(self) -> pd.DataFrame:
        rows = [*self.probabilities.values(), self.crashed]
        table = pd.DataFrame(rows, pd.Index([*self.probabilities, CRASHES], name="objective"))
        return table.rename(columns=catch_key)

    def _details(self) -> list[pd.DataFrame | str]:
        if not len(self.schedules):
            return [self.quantities]
        return [self.quantities, self.schedules.pivot(index="year", columns="catch", values="landed")]

    def _json(self) -> dict[str, Any]:
        def keyed(by_catch: dict[Label, float]) -> dict[str, float]:
            return {catch_key(catch): chance for catch, chance in by_catch.items()}

        probabilities = {name: keyed(by_catch) for name, by_catch in self.probabilities.items()}
        return {
            "probabilities": probabilities,
            "crashed": keyed(self.crashed),
            "quantities": self.quantities,
            "schedules": self.schedules,
            "other_deaths": self.other_deaths,
            "level": self.level,
        }

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import trajectories

        plots: dict[str, Callable[[], Any]] = {
            "abundance": lambda: trajectories.projection(
                self._history, self.abundance, self._unit, self.level, self._besides()
            )
        }
        if self.probabilities:
            plots["objectives"] = lambda: trajectories.objectives(
                self.probabilities, self._unit, self._labels, self._besides()
            )
        return plots


@taking_whole_floats
def project(posterior: Posterior, *, catch: float | Iterable[Any] | None = None, seed: int = 0) -> Projection:
    """Take each catch from every draw over the study's projection years, and judge its objectives.

    A catch is a number for every year, or a mapping (or Series) by year. Give several in a list, or in a dict by name.
    The study's `management.other_deaths` die besides it. `seed` decides the future random effects.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"project() takes a posterior, as made by sample(), but got {type(posterior).__name__}.")
    require_seed(seed)
    return announced(project_quietly(posterior, checked_catches(posterior.model, catch), seed))


def catch_key(label: Label) -> str:
    return label if isinstance(label, str) else number_key(label)


def checked_catches(model: Model, catch: Any) -> dict[Label, np.ndarray]:
    scenario = scenario_of(model)
    plan = scenario.plan
    years = plan.horizon.catch_years
    schedules = (
        plan.schedules if catch is None else read_schedules(_without_pandas(catch, scenario.years, years), years)
    )
    if plan.impossible or plan.refusals:
        raise InputError(*plan.impossible, *plan.refusals)
    if plan.unclear and any(amounts.any() for amounts in schedules.values()):
        raise InputError(plan.unclear)
    return schedules


def _without_pandas(catch: Any, past: range, future: range) -> Any:
    if isinstance(catch, pd.DataFrame):
        raise InputError("catch: give one column of this table, by year, as in table.set_index('year')['catch'].")
    if isinstance(catch, pd.Series):
        return from_series(catch, range(past[0], future[-1] + 2))
    if isinstance(catch, Mapping):
        return {key: _without_pandas(entry, past, future) for key, entry in catch.items()}
    return [_without_pandas(entry, past, future) for entry in catch] if isinstance(catch, list | tuple) else catch


def project_quietly(posterior: Posterior, schedules: dict[Label, np.ndarray], seed: int) -> Projection:
    scenario, level, points = scenario_of(posterior.model), posterior.level, points_of(posterior)
    assessment, plan = scenario.assessment, scenario.plan
    known = points.values | {name: draws.ravel() for name, draws in posterior.draws.items()}
    years = np.arange(plan.horizon.first_year, plan.horizon.last_year + 1)
    probabilities: dict[str, dict[Label, float]] = {name: {} for name in plan.objectives}
    crashed, quantities, paths = {}, [], []
    problems, cautions = list(posterior.problems), ended_effects(assessment, plan.horizon)
    with progress("projecting", len(schedules), "catches") as bar:
        for catch, amounts in schedules.items():
            projected = project_draws(assessment, plan, amounts, points, seed)
            for found, more in zip((problems, cautions), doubts(projected, plan.horizon), strict=True):
                found += more
            for name, met in judge(plan.objectives, known | projected.quantities, projected.killed).items():
                probabilities[name][catch] = float(met.mean())
            crashed[catch] = float(projected.crashed.mean())
            areas = frames.by_area(scenario, projected.abundance)
            named = {name: projected.quantities[name] for name in plan.shown}
            final = {f"abundance in {years[-1]}, {area}": numbers[:, -1] for area, numbers in areas.items()}
            further = frames.mean_and_percentiles(named | final, posterior.percentiles)
            quantities.append(frames.quantity_table(named | final, level).assign(**further))
            quantities[-1].insert(1, "catch", catch)
            paths += [
                {"catch": catch, "area": area, "year": years} | frames.band(n, level) for area, n in areas.items()
            ]
            bar.update()
    cautions += slips(assessment, plan.horizon, points.values) if any(a.any() for a in schedules.values()) else []
    cautions += [
        f"A catch of {catch_key(catch)} crashes the stock in {share:.2%} of draws. They count in every figure."
        for catch, share in crashed.items()
        if share
    ]
    past = posterior.abundance
    recent = past["year"].between(years[0] - _HISTORY_SHOWN, years[0]) & (
        past["component"] == assessment.dynamics.main_component
    )
    by_name = [{"catch": c, "year": years[:-1], "landed": a} for c, a in schedules.items() if isinstance(c, str)]
    return Projection(
        level=level,
        probabilities=probabilities,
        crashed=crashed,
        quantities=pd.concat(quantities, ignore_index=True),
        abundance=frames.stacked(paths, []),
        schedules=frames.stacked(by_name, []),
        other_deaths=float(plan.other_deaths.total.sum()),
        _history=past[recent].reset_index(drop=True),
        **common(
            posterior.model,
            seed,
            problems,
            [*posterior.warnings, *outdated(posterior), *cautions],
            describe_other_deaths(plan.other_deaths),
        ),
    )
