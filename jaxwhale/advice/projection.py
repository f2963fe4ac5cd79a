"""Run posterior draws on under future catches."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.advice.objectives import Objective
from jaxwhale.advice.schedules import Label
from jaxwhale.dynamics.base import Catch
from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.model.assessment import LIMIT_TOLERANCE, Assessment
from jaxwhale.model.points import Points
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.model.random_effects import PROCESS_ERROR
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import Setting, Values, resolve

_TOLERATED = 0.01  # the share of draws that may leave a range


class Horizon(NamedTuple):
    """Catches are taken from `first_year` up to the start of `last_year`."""

    first_year: int
    last_year: int
    derived: tuple[tuple[str, Quantity], ...]
    multiplier: Setting | None  # None if the study does not say

    @property
    def catch_years(self) -> range:
        return range(self.first_year, self.last_year)

    def factor(self, scope: Scope, by_area: bool) -> Array:
        """The whales killed for each one that is landed, [year, 1, ground]."""
        scope = scope.in_years(np.array(self.catch_years))
        factor = resolve(1.0 if self.multiplier is None else self.multiplier, scope.along("area") if by_area else scope)
        return (jnp.maximum(factor, 0) + np.zeros((1, len(self.catch_years)))).T[:, None, :]


class Plan(NamedTuple):
    horizon: Horizon
    shares: Catch  # of a projected catch
    unclear: str  # why no catch can be projected, if so
    impossible: tuple[str, ...]  # why nothing can be
    schedules: dict[Label, np.ndarray]
    objectives: dict[str, Objective]
    shown: tuple[str, ...]  # the derived quantities that the study named


class Projected(NamedTuple):
    abundance: np.ndarray  # [draw, year, area] of the main component, from the horizon's first year
    quantities: dict[str, np.ndarray]
    crashed: np.ndarray
    killed: np.ndarray  # [draw, year]
    out_of_range: dict[str, np.ndarray]


def future_shapes(model: Assessment, horizon: Horizon) -> dict[str, tuple[int, int]]:
    """A process error acts on the following year, so the last year needs none."""
    return {r.name: r.future_shape(horizon.last_year - (r.name == PROCESS_ERROR)) for r in model.randoms}


def projected_run(
    model: Assessment, horizon: Horizon, landed: Catch, values: Values, effects: Array, future: dict[str, Array]
) -> Trajectory:
    scope, past = model.conditions(values, effects, future), horizon.first_year - model.first_year
    factor = horizon.factor(scope, model.dynamics.grounds == model.dynamics.areas)
    afterwards = jnp.zeros((1 + max(model.last_year - horizon.last_year, 0), *model.dynamics.catch_shape))

    def joined(recorded: Array, landed: Array) -> Array:
        return jnp.concatenate([recorded[:past], factor * landed, afterwards])

    return model.run_catches(scope, jax.tree.map(joined, model.removals(scope), landed))


@pytree
class _Projections(Job):
    model: Assessment
    horizon: Horizon = static()
    landed: Catch

    def one(self, item: tuple[Points, dict[str, Array]]) -> Projected:
        model, horizon, ((values, effects), future) = self.model, self.horizon, item
        trajectory = projected_run(model, horizon, self.landed, values, jnp.asarray(effects), future)
        years = slice(horizon.first_year - model.first_year, horizon.last_year - model.first_year)
        margins = model.range_margins(trajectory.notes) | (trajectory.margins if model.dynamics.varying else {})
        return Projected._make(
            (
                trajectory.series[model.dynamics.main_component][years.start : years.stop + 1],
                measure(dict(horizon.derived), trajectory, values),
                trajectory.shortfall > 0,
                trajectory.catches[years].sum((1, 2)),
                {text: (margin < -LIMIT_TOLERANCE).any() for text, margin in margins.items()},
            )
        )


def projections_of(model: Assessment, plan: Plan, landed: np.ndarray) -> Job:
    """`landed` is by year."""
    catch = jax.tree.map(lambda shares: landed[:, None, None] * shares, plan.shares)
    return _Projections(model=model, horizon=plan.horizon, landed=catch)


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


def doubts(projected: Projected) -> tuple[list[str], list[str]]:
    """Problems and cautions."""
    problems, cautions = range_doubts(projected.out_of_range)
    undefined = {"abundance": projected.abundance, **projected.quantities}
    if names := [name for name, values in undefined.items() if not np.isfinite(values).all()]:
        problems.append(f"In some draws the projection gives no value for {', '.join(names)}. Check the expressions.")
    return problems, cautions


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
