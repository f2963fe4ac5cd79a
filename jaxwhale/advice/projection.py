"""Run posterior draws on under future catches."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.advice.future import Horizon, Outlook, fixed_hunt, future_shapes
from jaxwhale.advice.objectives import Objective
from jaxwhale.advice.schedules import Label
from jaxwhale.dynamics.base import Catch
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static

_TOLERATED = 0.01  # the share of draws that may leave a range


class Plan(NamedTuple):
    horizon: Horizon
    shares: Catch  # of a projected catch
    unclear: str  # why no catch can be projected, if so
    impossible: tuple[str, ...]  # why nothing can be
    schedules: dict[Label, np.ndarray]
    objectives: dict[str, Objective]
    shown: tuple[str, ...]  # the derived quantities that the study named
    other_deaths: Catch  # a year
    refusals: tuple[str, ...]  # as `impossible`. They wait for a projection, so that saved results still open.


class Projected(NamedTuple):
    abundance: np.ndarray  # [draw, year, area] of the main component, from the horizon's first year
    quantities: dict[str, np.ndarray]
    crashed: np.ndarray
    crashed_before: np.ndarray
    killed: np.ndarray  # [draw, year]
    out_of_range: dict[str, np.ndarray]


@pytree
class _Projections(Job):
    model: Assessment
    horizon: Horizon = static()
    landed: Catch
    other_deaths: Catch

    def one(self, item: tuple[Points, dict[str, Array]]) -> Projected:
        model, horizon, ((values, effects), innovations) = self.model, self.horizon, item
        outlook = Outlook(model, horizon, model.conditions(values, jnp.asarray(effects), innovations))
        future = outlook.run(fixed_hunt(model, horizon, self.landed), self.other_deaths)
        return Projected._make(
            (
                future.abundance(model.dynamics.main_component),
                future.quantities(values),
                future.crashed,
                future.crashed_before,
                future.killed,
                future.out_of_range(model),
            )
        )


def projections_of(model: Assessment, plan: Plan, landed: np.ndarray) -> Job:
    """`landed` is by year."""
    catch = jax.tree.map(lambda shares: landed[:, None, None] * shares, plan.shares)
    return _Projections(model=model, horizon=plan.horizon, landed=catch, other_deaths=plan.other_deaths)


def project_draws(model: Assessment, plan: Plan, landed: np.ndarray, points: Points, seed: int) -> Projected:
    """Future random effects depend on the seed alone, so catches are compared on the same luck."""
    rng, shapes = np.random.default_rng(seed), future_shapes(model, plan.horizon)
    future = {name: rng.standard_normal((len(points.effects), *shape)) for name, shape in shapes.items()}
    return run_batch(projections_of(model, plan, landed), (points, future))


def range_doubts(out_of_range: Mapping[str, np.ndarray]) -> tuple[list[str], list[str]]:
    problems, cautions = list[str](), list[str]()
    for text, broken in out_of_range.items():
        if share := broken.mean():
            said = f"In {share:.1%} of draws a projected year breaks the condition '{text}', and is held at its edge."
            (problems if share > _TOLERATED else cautions).append(said)
    return problems, cautions


def without_value(found: Mapping[str, np.ndarray], horizon: Horizon, rows: str) -> list[str]:
    """A problem for each array that is not finite in every one of its `rows`, which are draws or replicates."""
    problems, quantities = [], dict(horizon.derived)
    for name, values in found.items():
        if count := (~np.isfinite(values)).reshape(len(values), -1).any(1).sum():
            remedy = "Check the expressions."
            if name in quantities and any(part.needs_equilibrium for part in quantities[name].parts):
                remedy = (
                    "It rests on the unfished equilibrium or on MSY, which the dynamics may not have there. "
                    "A depletion can be set against a year instead, with relative_to."
                )
            problems.append(f"In {count:,} of {len(values):,} {rows} there is no value for {name}. {remedy}")
    return problems


def crashed_already(crashed: np.ndarray, rows: str) -> list[str]:
    if not crashed.any():
        return []
    return [f"In {crashed.sum():,} of {len(crashed):,} {rows} the past catches had crashed the stock already."]


def doubts(projected: Projected, horizon: Horizon) -> tuple[list[str], list[str]]:
    """Problems and cautions."""
    problems, cautions = range_doubts(projected.out_of_range)
    problems += without_value(
        {"the projected abundance": projected.abundance, **projected.quantities}, horizon, "draws"
    )
    return problems + crashed_already(projected.crashed_before, "draws"), cautions


def ended_effects(model: Assessment, horizon: Horizon) -> list[str]:
    """An effect that acts up to the last data may well be meant to go on."""
    latest = max((int(np.asarray(o.years).max()) for o in model.observations), default=model.last_year)
    return [
        f"The random effect '{random.name}' ends in {random.last_year}, so the projection is without it from then on. "
        "To carry it on, let its years reach the projection's last."
        for random in model.randoms
        if random.last_year is not None and latest - 1 <= random.last_year < horizon.last_year - 1
    ]


def slips(model: Assessment, horizon: Horizon, values: Mapping[Any, Any]) -> list[str]:
    """What a user who projects a catch should know."""
    cautions, settings = [], [setting for series in model.catches for setting in series.multipliers]
    past = [setting for setting in settings if np.any(values.get(setting, setting) != 1)]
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
