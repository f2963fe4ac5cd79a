"""Run posterior draws on under future catches."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxwhale.advice.objectives import Objective
from jaxwhale.advice.schedules import Label
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import Setting, Values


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


@pytree
class _Projections(Job):
    model: Assessment
    horizon: Horizon = static()
    landed: np.ndarray  # [year, sex, ground]

    def one(self, item: Points) -> Projected:
        model, horizon, landed, values = self.model, self.horizon, self.landed, item.values
        past = horizon.first_year - model.first_year
        afterwards = jnp.zeros((1 + max(model.last_year - horizon.last_year, 0), *landed.shape[1:]))
        catches = [model.removals(values)[:past], horizon.factor(values) * landed, afterwards]
        trajectory = model.run_catches(values, jnp.asarray(item.effects), jnp.concatenate(catches))
        abundance = trajectory.series[model.dynamics.main_component][past : past + len(landed) + 1]
        return Projected._make((abundance, measure(dict(horizon.derived), trajectory), trajectory.shortfall > 0))


def project_draws(model: Assessment, horizon: Horizon, landed: np.ndarray, points: Points, seed: int) -> Projected:
    """Future process errors depend on the seed alone, so catches are compared on the same luck."""
    if model.effect_count:
        more = np.random.default_rng(seed).standard_normal(
            (len(points.effects), max(horizon.last_year - model.last_year, 0))
        )
        points = points._replace(effects=np.hstack([points.effects, more]))
    return run_batch(_Projections(model=model, horizon=horizon, landed=landed), points)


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
