"""Run posterior draws on under a constant yearly catch."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice.objectives import Objective
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.workers import map_rows


class Horizon(NamedTuple):
    """Catches are taken from `first_year` up to the start of `last_year`."""

    first_year: int
    last_year: int
    derived: tuple[tuple[str, Quantity], ...]


class Plan(NamedTuple):
    horizon: Horizon
    shares: np.ndarray | None  # [sex, ground]; None if the study does not say where catches fall
    catches: tuple[float, ...]
    objectives: dict[str, Objective]
    shown: tuple[str, ...]  # the derived quantities that the study named


class Projected(NamedTuple):
    abundance: np.ndarray  # [draw, year, area] of the main component, from the horizon's first year
    quantities: dict[str, np.ndarray]
    crashed: np.ndarray


def _project_rows(model: Assessment, horizon: Horizon, catch: Array, rows: tuple[dict[str, Array], Array]) -> Projected:
    past, future = horizon.first_year - model.first_year, horizon.last_year - horizon.first_year

    def one(row: tuple[dict[str, Array], Array]) -> Projected:
        values, effects = row
        catches = [model.removals(values)[:past], jnp.tile(catch[None], (future, 1, 1)), jnp.zeros_like(catch)[None]]
        trajectory = model.run_catches(values, effects, jnp.concatenate(catches))
        abundance = trajectory.series[model.dynamics.main_component][past:]
        return Projected._make((abundance, measure(dict(horizon.derived), trajectory), trajectory.shortfall > 0))

    return lax.map(one, rows)


project_rows = compiled(_project_rows, "horizon", optimisation=1)


def project_draws(
    model: Assessment,
    horizon: Horizon,
    catch: np.ndarray,
    values: dict[str, np.ndarray],
    effects: np.ndarray,
    seed: int,
) -> Projected:
    """Future process errors depend on the seed alone, so catches are compared on the same luck."""
    if model.effect_count:
        more = max(horizon.last_year - model.last_year, 0)
        effects = np.hstack([effects, np.random.default_rng(seed).standard_normal((len(effects), more))])
    return map_rows(project_rows, (model, horizon, catch), (values, effects), 250)
