"""Projections of a posterior, and the decision table."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.advice.objectives import judge
from jaxwhale.advice.projection import project_draws
from jaxwhale.api import frames
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.api.sample import Posterior, points_of
from jaxwhale.errors import InputError
from jaxwhale.io.export import number_key
from jaxwhale.limits import require_seed
from jaxwhale.numerics.workers import progress

_HISTORY_SHOWN = 40  # years


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Projection(Result):
    """Plots: abundance, objectives."""

    level: float
    probabilities: dict[str, dict[float, float]]  # by objective, then by catch
    crashed: dict[float, float]  # by catch: the share of draws in which it cannot be taken
    quantities: pd.DataFrame
    abundance: pd.DataFrame
    _history: pd.DataFrame

    def _headline(self) -> str:
        return ": probabilities by yearly catch"

    def _summary(self) -> pd.DataFrame:
        rows = [*self.probabilities.values(), self.crashed]
        table = pd.DataFrame(rows, pd.Index([*self.probabilities, "(stock crashes)"], name="objective"))
        return table.rename(columns=number_key)

    def _details(self) -> list[pd.DataFrame | str]:
        return [self.quantities]

    def _json(self) -> dict[str, Any]:
        def keyed(by_catch: dict[float, float]) -> dict[str, float]:
            return {number_key(catch): chance for catch, chance in by_catch.items()}

        probabilities = {name: keyed(by_catch) for name, by_catch in self.probabilities.items()}
        return {
            "probabilities": probabilities,
            "crashed": keyed(self.crashed),
            "quantities": self.quantities,
            "level": self.level,
        }

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import trajectories

        plots: dict[str, Callable[[], Any]] = {
            "abundance": lambda: trajectories.projection(self._history, self.abundance, self._unit, self.level)
        }
        if self.probabilities:
            plots["objectives"] = lambda: trajectories.objectives(self.probabilities, self._unit)
        return plots


def project(posterior: Posterior, *, catch: float | Iterable[float] | None = None, seed: int = 0) -> Projection:
    """Take each yearly catch from every draw over the study's projection years, and judge its objectives."""
    if not isinstance(posterior, Posterior):
        raise InputError(f"project() takes a posterior, as made by sample(), but got {type(posterior).__name__}.")
    require_seed(seed)
    return announced(project_quietly(posterior, checked_catches(posterior.model, catch), seed))


def checked_catches(model: Model, catch: Any) -> list[float]:
    plan = scenario_of(model).plan
    catches = list(plan.catches if catch is None else catch if isinstance(catch, Iterable) else [catch])
    if not catches or not all(isinstance(amount, Real) and 0 <= float(amount) < np.inf for amount in catches):
        raise InputError(f"Each catch must be a finite number, zero or more, but found {catches}.")
    if plan.shares is None and any(catches):
        raise InputError(
            f"{scenario_of(model).recipe.source}, projection.area: say which area the future catch is taken from."
        )
    return list(dict.fromkeys(map(float, catches)))


def project_quietly(posterior: Posterior, catches: list[float], seed: int) -> Projection:
    model, level, points = posterior.model, posterior.level, points_of(posterior)
    assessment, plan = scenario_of(model).assessment, scenario_of(model).plan
    shares = np.zeros(assessment.dynamics.catch_shape) if plan.shares is None else plan.shares
    known = points.values | {name: draws.ravel() for name, draws in posterior.draws.items()}
    years = np.arange(plan.horizon.first_year, plan.horizon.last_year + 1)
    probabilities: dict[str, dict[float, float]] = {name: {} for name in plan.objectives}
    crashed, quantities, paths = {}, [], []
    with progress("projecting", len(catches), "catches") as bar:
        for catch in catches:
            projected = project_draws(assessment, plan.horizon, catch * shares, *points, seed)
            for name, met in judge(plan.objectives, known | projected.quantities, catch).items():
                probabilities[name][catch] = float(met.mean())
            crashed[catch] = float(projected.crashed.mean())
            areas = frames.by_area(scenario_of(model), projected.abundance)
            named = {name: projected.quantities[name] for name in plan.shown}
            final = {f"abundance in {years[-1]}, {area}": numbers[:, -1] for area, numbers in areas.items()}
            quantities.append(frames.quantity_table(named | final, level).assign(catch=catch))
            paths += [
                {"catch": catch, "area": area, "year": years} | frames.band(n, level) for area, n in areas.items()
            ]
            bar.update()
    cautions = [
        f"A catch of {number_key(catch)} crashes the stock in {share:.2%} of draws. They count in every figure."
        for catch, share in crashed.items()
        if share
    ]
    past = posterior.abundance
    recent = past["year"].between(years[0] - _HISTORY_SHOWN, years[0]) & (
        past["component"] == assessment.dynamics.main_component
    )
    return Projection(
        level=level,
        probabilities=probabilities,
        crashed=crashed,
        quantities=pd.concat(quantities, ignore_index=True)[["name", "catch", "median", "lower", "upper"]],
        abundance=frames.stacked(paths, []),
        _history=past[recent].reset_index(drop=True),
        **common(model, seed, posterior.problems, [*posterior.warnings, *cautions]),
    )
