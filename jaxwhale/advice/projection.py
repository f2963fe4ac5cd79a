"""Run posterior draws on under future catches."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice.objectives import Objective
from jaxwhale.advice.schedules import Label
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.values import Setting, Values
from jaxwhale.numerics.workers import map_rows


class Horizon(NamedTuple):
    """Catches are taken from `first_year` up to the start of `last_year`."""

    first_year: int
    last_year: int
    derived: tuple[tuple[str, Quantity], ...]
    multiplier: Setting | None  # None if the study does not say

    @property
    def catch_years(self) -> range:
        return range(self.first_year, self.last_year)

    def factor(self, values: Values) -> Any:
        """The whales killed for each one that is landed."""
        if isinstance(self.multiplier, str):
            return values[self.multiplier].clip(0)
        return 1.0 if self.multiplier is None else self.multiplier


class Plan(NamedTuple):
    horizon: Horizon
    shares: np.ndarray | None  # [sex, ground]; None if the study does not say where catches fall
    schedules: dict[Label, np.ndarray]
    objectives: dict[str, Objective]
    shown: tuple[str, ...]  # the derived quantities that the study named


class Projected(NamedTuple):
    abundance: np.ndarray  # [draw, year, area] of the main component, from the horizon's first year
    quantities: dict[str, np.ndarray]
    crashed: np.ndarray


def _project_rows(model: Assessment, horizon: Horizon, landed: Array, rows: Points) -> Projected:
    """`landed` is [year, sex, ground]."""
    past = horizon.first_year - model.first_year
    afterwards = jnp.zeros((1 + max(model.last_year - horizon.last_year, 0), *landed.shape[1:]))

    def one(row: tuple[dict[str, Array], Array]) -> Projected:
        values, effects = row
        catches = [model.removals(values)[:past], horizon.factor(values) * landed, afterwards]
        trajectory = model.run_catches(values, effects, jnp.concatenate(catches))
        abundance = trajectory.series[model.dynamics.main_component][past : past + len(landed) + 1]
        return Projected._make((abundance, measure(dict(horizon.derived), trajectory), trajectory.shortfall > 0))

    return lax.map(one, rows)


project_rows = compiled(_project_rows, "horizon", optimisation=1)


def project_draws(model: Assessment, horizon: Horizon, landed: np.ndarray, points: Points, seed: int) -> Projected:
    """Future process errors depend on the seed alone, so catches are compared on the same luck."""
    if model.effect_count:
        more = np.random.default_rng(seed).standard_normal(
            (len(points.effects), max(horizon.last_year - model.last_year, 0))
        )
        points = points._replace(effects=np.hstack([points.effects, more]))
    return map_rows(project_rows, (model, horizon, landed), points, 250)


def slips(model: Assessment, horizon: Horizon, values: Values) -> list[str]:
    """What a user who projects a catch should know."""
    cautions, settings = [], [setting for series in model.catches for setting in series.multipliers]
    past = [setting for setting in settings if np.any((values[setting] if isinstance(setting, str) else setting) != 1)]
    if past and horizon.multiplier is None:
        cautions.append(
            f"Past catches have a multiplier ({', '.join(dict.fromkeys(map(str, past)))}) and projected ones have "
            "none, so each projected catch counts every whale killed. Set projection.multiplier (1 to confirm this)."
        )
    if late := [o.name for o in model.observations if np.asarray(o.years).max() > horizon.first_year]:
        cautions.append(
            f"The data of {', '.join(late)} go on after {horizon.first_year}, and were fitted without the projected "
            "catches. The projection says what these would have done."
        )
    return cautions
