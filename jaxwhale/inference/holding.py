"""Hold a derived quantity at a value, in a model with random effects.

A profile that left the effects at their mode would miss their share of the quantity's uncertainty. So they move the
cheapest way that reaches the value, and the rise in their joint NLL with the data is added to the marginal NLL.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.inference.modes import Hold, Mode, find_mode, joint_at, outcome_of
from jaxwhale.model.assessment import CRASH_NLL
from jaxwhale.model.quantities import measure
from jaxwhale.model.stages import Outcome, Stages
from jaxwhale.numerics.optimiser import Minimisation
from jaxwhale.numerics.riccati import product

_FIRMLY = 1e4  # per squared standard error; a profile then lies about 0.0002 too low


def held_at(stages: Stages, mode: Mode, name: str, goal: Array, search: Minimisation) -> tuple[Array, Array]:
    """The rise, and the miss that is left for the parameters to close. `goal` is the value and its scale.

    The effects minimise the very merit that `search` does, so its gradient needs none of theirs.
    """
    frozen, level, (value, scale) = lax.stop_gradient(stages), jnp.zeros_like(mode.point.log_qs), goal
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
        hold = _of_minimum(frozen, free, lambda outcome: sign * distance(outcome))
    else:
        hold = Hold(distance, search.multipliers[-1], search.stiffness)
    held = find_mode(frozen, free.point, level, hold)

    def rise_and_miss() -> tuple[Array, Array]:
        rise, miss = (
            joint_at(stages, held.point) - joint_at(stages, free.point),
            hold.miss(outcome_of(stages, held.point.u)),
        )
        return (rise + hold.penalty(miss), jnp.zeros(())) if extreme else (rise, miss)

    return lax.cond(free.found & held.whole, rise_and_miss, lambda: (jnp.array(CRASH_NLL), jnp.zeros(())))


def _of_minimum(stages: Stages, free: Mode, heights: Callable[[Outcome], Array]) -> Hold:
    """No year may lie below zero, and one must lie on it: that which has the fewest standard errors to fall."""

    def shifted(shift: Array) -> tuple[Array, Array]:
        return (heights(outcome_of(stages, free.point.u + shift)),) * 2

    slopes, now = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(free.point.u.shape[1]))
    variances = (product(slopes[:, None], free.factor.covariances())[:, 0] * slopes).sum(1)
    lowest = jnp.arange(len(now)) == jnp.argmin(now * lax.rsqrt(variances + 1 / _FIRMLY))

    def miss(outcome: Outcome) -> Array:
        above = heights(outcome)
        return jnp.where(lowest | (above < 0), above, 0.0)

    return Hold(miss, 0.0, _FIRMLY)
