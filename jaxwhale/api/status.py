"""The state of the stock in one year: its abundance, its depletion and its recent trend, each with an interval."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import compress
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxwhale.api import frames
from jaxwhale.api.model import scenario_of
from jaxwhale.api.sample import Posterior, points_of
from jaxwhale.io.study.fields import ALL
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.observations.sex_ratio import SexRatio

COLUMNS = [
    "area",
    "component",
    "quantity",
    "year",
    "against",
    "estimate",
    "lower",
    "upper",
    "level",
    "method",
    "at_least",
]
_TREND_YEARS = 10
_MOST_AREAS = 12
_SCOUTS = 8


class Wanted(NamedTuple):
    area: str
    quantity: str  # abundance, depletion or trend
    measured: Quantity


@pytree
class _Measuring(Job):
    sparse: ClassVar[bool] = True
    optimisation: ClassVar[int] = 0

    model: Assessment
    quantities: tuple[Quantity, ...] = static()

    def one(self, item: tuple[dict[str, Array], Array]) -> list[Array]:
        named = {str(i): quantity for i, quantity in enumerate(self.quantities)}
        return [*measure(named, self.model.run(*item), item[0]).values()]


def status_year(scenario: Scenario) -> int:
    """The model's last year, unless the projection begins before that."""
    stated = scenario.settings.run.status_year
    return min(scenario.years[-1], scenario.plan.horizon.first_year) if stated is None else stated


def status_of_posterior(posterior: Posterior) -> pd.DataFrame:
    scenario = scenario_of(posterior.model)
    wanted, model, points = wanted_of(scenario), bare(scenario.assessment), points_of(posterior)

    def measured(points: Points) -> list[np.ndarray]:
        return run_batch(_Measuring(model=model, quantities=tuple(one.measured for one in wanted)), tuple(points))

    # The search for an equilibrium that does not exist is long, so a few draws go first.
    wanted = list(compress(wanted, (np.isfinite(draws).all() for draws in measured(points.thinned(_SCOUTS)))))
    bands = (frames.band(draws, posterior.level, "estimate") for draws in measured(points))
    return status_table(wanted, ({**band, "level": posterior.level, "method": "posterior"} for band in bands))


def wanted_of(scenario: Scenario) -> list[Wanted]:
    dynamics, year, first = scenario.assessment.dynamics, status_year(scenario), scenario.years[0]
    members = frames.by_area(scenario, np.eye(len(dynamics.areas)))
    whole = {ALL: np.ones(len(dynamics.areas))}
    wanted = []
    for area, weights in (whole | (members if 1 < len(members) <= _MOST_AREAS else {})).items():
        now = Quantity("depletion", dynamics.main_component, tuple(map(float, weights)), year)
        wanted += [Wanted(area, "abundance", now._replace(kind="abundance"))]
        wanted += [Wanted(area, "depletion", now)] * dynamics.has_unfished_size
        if year > first:  # the first of these stands in if the equations turn out to have no equilibrium
            wanted += [Wanted(area, "depletion", now._replace(relative_to=first))]
            wanted += [Wanted(area, "trend", now._replace(relative_to=max(year - _TREND_YEARS, first)))]
    return wanted


def bare(model: Assessment, derived: tuple[tuple[str, Quantity], ...] = ()) -> Assessment:
    """Only what decides the trajectory, so that scenarios which differ in their data share the compiled code."""
    catching = tuple(o for o in model.observations if isinstance(o, SexRatio))
    return replace(model, observations=catching, derived=derived, limits=(), yearly=())


def status_table(wanted: list[Wanted], figures: Iterable[Mapping[str, object]]) -> pd.DataFrame:
    """A trend is the mean yearly rate of change since the year `against`."""
    rows = [
        {
            "area": area,
            "component": quantity.component,
            "quantity": name,
            "year": quantity.year,
            "against": quantity.relative_to,
            **found,
        }
        for (area, name, quantity), found in zip(wanted, figures, strict=True)
    ]
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"against": "Int64"})
    trend, numbers = table["quantity"] == "trend", ["estimate", "lower", "upper", "at_least"]
    table[numbers] = table[numbers].astype(float)
    spans = (table["year"] - table["against"])[trend].to_numpy(float)
    table.loc[trend, numbers] = table.loc[trend, numbers].to_numpy() ** (1 / spans[:, None]) - 1
    return table[np.isfinite(table["estimate"])].drop_duplicates(["area", "quantity"]).reset_index(drop=True)
