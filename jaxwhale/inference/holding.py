"""Hold a derived quantity at a value.

A profile that left the random effects at their mode would miss their share of its uncertainty. So they move the
cheapest way that reaches the value, and the rise in their joint NLL with the data is added to the marginal NLL.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.inference.extremes import compares_years
from jaxwhale.inference.modes import Hold, Mode, Point, find_mode, joint_at, outcome_of
from jaxwhale.model.assessment import CRASH_NLL, Assessment, Evaluation
from jaxwhale.model.quantities import Quantity, measure
from jaxwhale.model.stages import Outcome, Stages
from jaxwhale.numerics.optimiser import Minimisation
from jaxwhale.numerics.riccati import product

_FIRMLY = 1e4  # per squared standard error; a profile then lies about 0.0002 too low


class Goal(NamedTuple):
    value: Any
    scale: Any
    # Of a minimum or a maximum:
    outwards: Any  # whether the value is more extreme than the estimate, so that one year must go to it
    year: Any  # the position of that year, or -1 to have it chosen


class Moved(NamedTuple):
    """Where the effects stand, as u and the log q."""

    free: tuple[Array, Array]
    held: tuple[Array, Array]
    stalled: Array  # whether they have a mode, but the search that holds the quantity did not converge
    miss: Array  # of an extreme, in standard errors

    @classmethod
    def nowhere(cls, point: Point) -> "Moved":
        return cls((point.u, point.log_qs), (point.u, point.log_qs), jnp.array(False), jnp.zeros(()))


def extreme_of(model: Assessment, name: str | None) -> Quantity | None:
    quantity = dict(model.derived).get(name or "")
    return quantity if quantity is not None and quantity.is_extreme else None


def for_holding(model: Assessment, name: str) -> Assessment:
    """The sweep holds an extreme only if each year's value depends on that year's stage alone."""
    quantity = extreme_of(model, name)
    if model.effect_count and not model.staging.coupling and quantity is not None and compares_years(model, quantity):
        return replace(model, staging=model.staging._replace(coupling=f"{name} compares different years"))
    return model


def constraints_of(model: Assessment, evaluation: Evaluation, name: str, goal: Goal) -> Array:
    """Without random effects. The last must be zero, and any others must not be negative.

    A minimum has a kink where two years tie, which is where a rising minimum ends up. So each year is a constraint.
    """
    if (quantity := extreme_of(model, name)) is None:
        reached = model.with_derived(evaluation.values, evaluation.trajectory, {name})[name]
        return ((reached - goal.value) / goal.scale)[None]
    path = measure({name: quantity._replace(by_year=True)}, evaluation.trajectory, evaluation.values)[name]
    heights = (-1 if quantity.kind == "maximum" else 1) * (path - goal.value) / goal.scale + jnp.zeros(model.year_count)
    lowest = jnp.where(goal.year < 0, heights.min(), heights[goal.year])
    spared = goal.outwards & ((goal.year < 0) | (jnp.arange(len(heights)) == goal.year))
    return jnp.append(jnp.where(spared, 1.0, heights), jnp.where(goal.outwards, lowest, 0.0))


def held_at(stages: Stages, mode: Mode, name: str, goal: Goal, search: Minimisation) -> tuple[Array, Array, Moved]:
    """The rise, the miss that is left for the parameters to close, and where the effects went.

    The effects minimise the very merit that `search` does, so its gradient needs none of theirs.
    """
    frozen, level, (value, scale) = lax.stop_gradient(stages), jnp.zeros_like(mode.point.log_qs), goal[:2]
    quantity = dict(stages.model.derived).get(name)
    extreme = quantity is not None and quantity.is_extreme

    def distance(outcome: Outcome) -> Array:
        # Nearly logarithmic, as the states are: a product or a ratio of abundances then has little curvature.
        derived = {} if quantity is None else {name: quantity._replace(by_year=extreme)}
        reached = (outcome.values | measure(derived, outcome.trajectory, outcome.values))[name]
        return (jnp.arcsinh(reached / scale) - jnp.arcsinh(value / scale)) * jnp.hypot(value / scale, 1)

    free = find_mode(frozen, mode.point, level) if len(level) else mode
    if quantity is not None and extreme:
        sign = -1 if quantity.kind == "maximum" else 1
        hold = _of_minimum(frozen, free, lambda outcome: sign * distance(outcome), goal.year)
    else:
        hold = Hold(distance, search.multipliers[-1], search.stiffness)
    held = find_mode(frozen, free.point, level, hold)

    def rise_and_miss() -> tuple[Array, Array, Array]:
        rise, miss = (
            joint_at(stages, held.point) - joint_at(stages, free.point),
            hold.miss(outcome_of(stages, held.point.u)),
        )
        return (
            (rise + hold.penalty(miss), jnp.zeros(()), jnp.abs(miss).max()) if extreme else (rise, miss, jnp.zeros(()))
        )

    failed = jnp.array(CRASH_NLL), jnp.zeros(()), jnp.zeros(())
    rise, miss, own_miss = lax.cond(free.found & held.whole, rise_and_miss, lambda: failed)
    places = ((found.point.u, found.point.log_qs) for found in (free, held))
    return rise, miss, Moved._make((*places, free.found & ~held.found, own_miss))


def _of_minimum(stages: Stages, free: Mode, heights: Callable[[Outcome], Array], year: Array) -> Hold:
    """No year may lie below zero, and one must lie on it: `year`, or that with the fewest standard errors to fall.

    If any lies below zero already, raising those leaves one on it.
    """

    def shifted(shift: Array) -> tuple[Array, Array]:
        return (heights(outcome_of(stages, free.point.u + shift)),) * 2

    slopes, now = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(free.point.u.shape[1]))
    variances = (product(slopes[:, None], free.factor.covariances())[:, 0] * slopes).sum(1)
    nearest = jnp.where((now < 0).any(), -1, jnp.argmin(now * lax.rsqrt(variances + 1 / _FIRMLY)))
    lowest = jnp.arange(len(now)) == jnp.where(year < 0, nearest, year)

    def miss(outcome: Outcome) -> Array:
        above = heights(outcome)
        return jnp.where(lowest | (above < 0), above, 0.0)

    return Hold(miss, 0.0, _FIRMLY)
