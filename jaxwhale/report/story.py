"""What the report's first figure shows: the whole stock, its data, its catches and its projections."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxwhale.api import frames
from jaxwhale.api.fit import Fit
from jaxwhale.api.model import scenario_of
from jaxwhale.api.result import curves_of
from jaxwhale.api.sample import Posterior
from jaxwhale.io.study.fields import ALL
from jaxwhale.model import descriptions
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.expressions import Expression
from jaxwhale.observations.abundance import Abundance
from jaxwhale.observations.base import Observation
from jaxwhale.observations.measurement import Measurement
from jaxwhale.plots.status import Story
from jaxwhale.plots.trajectories import with_bands
from jaxwhale.report.steps import Outcome

_PROPORTIONAL = 0.1  # how much a measurement's prediction may vary, as a share of the stock


def story_of(outcome: Outcome, main: Fit | Posterior) -> Story:
    scenario, level = scenario_of(outcome.model), scenario_of(outcome.model).settings.run.level
    component = scenario.assessment.dynamics.main_component
    history = with_bands(_whole(main.abundance[main.abundance["component"] == component]), True, level)
    history = history.rename(columns={"median": "centre", "estimate": "centre"})
    data, other_years = _data(scenario.assessment, main, history.set_index("year")["centre"])
    future = pd.DataFrame(columns=["catch", "year", "median", "lower", "upper"]).astype({"median": float})
    if outcome.projection is not None:
        future = _whole(outcome.projection.abundance)
        junction = future[future["year"] == future["year"].min()][:1].rename(columns={"median": "centre"})
        history = pd.concat([history[history["year"] < future["year"].min()], junction], ignore_index=True)
    if outcome.status is not None and outcome.status["estimate"][:1].isna().all():
        history, data = history[:0], data[data["kind"] == "survey"]
    return Story(
        history=history,
        floor=_floor(outcome, main, component),
        data=data,
        other_years=other_years,
        catches=main.catches.groupby("year", as_index=False)["catch"].sum(),
        future=future,
        quantity="Abundance" if component == "total" else f"Abundance of the {descriptions.stock(component)}",
        unit=scenario.settings.unit,
        level=level,
        centre="median" if isinstance(main, Posterior) else "estimate",
    )


def _whole(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["area"] == ALL] if (table["area"] == ALL).any() else table


def _floor(outcome: Outcome, main: Fit | Posterior, component: str) -> pd.DataFrame:
    """A bound gives a path only if its parameter alone drives the stock."""
    model, bounds = scenario_of(outcome.model).assessment, outcome.bounds
    alone = bounds is not None and model.drivers == (bounds.name,) and not model.effect_count
    if not (
        bounds and alone and bounds.trusted and isinstance(main, Fit) and np.isfinite(bounds.bounds[0.05][bounds.name])
    ):
        return pd.DataFrame({"year": [], "centre": []})
    values = {name: main.estimates[name] for name in outcome.model.free} | {
        bounds.name: bounds.bounds[0.05][bounds.name]
    }
    return pd.DataFrame({"year": outcome.model.years, "centre": np.sum(outcome.model.abundance(values)[component], 1)})


def _data(model: Assessment, main: Fit | Posterior, stock: pd.Series) -> tuple[pd.DataFrame, np.ndarray]:
    """A value that is not of the whole stock is drawn as far from it, in proportion, as it lies from its prediction."""
    parts, others = [], set[int]()
    for observation, rows, direct in _series(model, main):
        years, observed = rows["year"].to_numpy(), rows["observed"].to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = stock[years].to_numpy() / rows["predicted"].to_numpy()
        if direct:
            bars = curves_of(main).dropna(subset="observed")
            bars = bars[(bars["observation"] == observation.name) & (bars["series"] == rows["series"].iloc[0])]
            ends = {end: bars[f"observed_{end}"].to_numpy() for end in ("lower", "upper")}
            parts.append({"year": years, "value": observed, "kind": "survey"} | ends)
        elif isinstance(observation, Abundance) or _follows_the_stock(model, observation, scale):
            kind = "survey" if getattr(observation, "absolute", False) else "index"
            parts.append({"year": years, "value": observed * scale, "kind": f"scaled {kind}"})
        else:
            others.update(years.tolist())
    table = frames.stacked(parts, ["year", "value", "lower", "upper", "kind"])
    return table, np.array(sorted(others))


def _series(model: Assessment, main: Fit | Posterior) -> Iterator[tuple[Observation, pd.DataFrame, bool]]:
    """With whether it is a survey of the very stock that is drawn."""
    for o in jax.device_get(model.observations):
        fitted = main.fitted[main.fitted["observation"] == o.name]
        for number in range(len(o.labels)):
            own = o.series == number
            same = isinstance(o, Abundance) and o.absolute and o.component == model.dynamics.main_component
            yield o, fitted[own], same and bool((np.asarray(getattr(o, "areas", 0))[own] == 1).all())


def _follows_the_stock(model: Assessment, observation: Observation, scale: np.ndarray) -> bool:
    if not isinstance(observation, Measurement) or len(scale) < 2 or not (np.isfinite(scale) & (scale > 0)).all():
        return False
    settings: Any = dict(observation.settings)
    centre = settings.get("mean", settings.get("median"))
    whales = {name.replace("1+", "one_plus") for name in model.dynamics.whale_names}
    named = isinstance(centre, Expression) and bool(whales & set(centre.tree.names))
    return named and np.ptp(scale) < _PROPORTIONAL * scale.mean()
