"""How many whales of a catch were not there to take, in dynamics that a user wrote."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxwhale.dynamics.base import Catch, Dynamics, Step
from jaxwhale.numerics.roots import bisect
from jaxwhale.numerics.values import TINY

_LAST_WHALES = 1e-6  # left in a stock that cannot be floored, so that its logarithm stays finite
_HALVINGS = 45
_NO_EFFECT = 1e-6  # whales lost for each one caught


def in_whales(total: Callable[[Any], Array], state: Any, deficits: Any, plain: Array) -> Array:
    """By area, what `deficits` in the state's own units are worth in its `total`; `plain` if that leaves them out."""
    whales = jax.jvp(total, (state,), (deficits,))[1]
    return jnp.where(plain > 0, jnp.where((whales > 0) & jnp.isfinite(whales), whales, plain), 0.0)


def supplied_step(dynamics: Dynamics, rates: Any, state: Any, catch: Catch) -> Step:
    """The step, with `uncaught` counted in whales of the catch, so that a dead stock yields nothing.

    A user's equations show only how far next year's stock falls below zero, after any deaths and births that follow
    the catch. To convert that takes a second step, which a likelihood can do without.
    """
    if not dynamics.written_by_user:
        return dynamics.step(rates, state, catch)

    def total(state: Any) -> Array:
        return dynamics.abundance(rates, state)["total"]

    asked, spared = catch.total.sum(0), dynamics.step(rates, state, dynamics.no_catch)
    there = jnp.maximum(total(state), total(spared.state))
    if dynamics.total_apart:
        return _cut_to_supply(dynamics, rates, state, catch, there)
    step = dynamics.step(rates, state, catch)
    lost = (total(spared.state) - total(step.state) + step.uncaught - spared.uncaught).sum()
    uncaught = step.uncaught * jnp.where(lost > TINY, asked.sum() / jnp.maximum(lost, TINY), 1.0)
    # Equations that clip the stock at zero show no deficit at all.
    beyond = jnp.maximum(asked - there, 0)
    hidden = jnp.maximum(asked.sum() - there.sum() - uncaught.sum(), 0)
    if len(asked) > 1:
        # So may those of one area. Its excess was not taken from another if the stock is the same without it.
        share = 1 - beyond / jnp.maximum(asked, TINY)
        cut = dynamics.step(rates, state, jax.tree.map(lambda whales: whales * share[None, :], catch))
        effect = jnp.abs(total(cut.state) - total(step.state) + step.uncaught - cut.uncaught).sum()
        hidden = jnp.maximum(hidden, jnp.where(effect < _NO_EFFECT * beyond.sum(), beyond.sum() - uncaught.sum(), 0.0))
    return step._replace(uncaught=uncaught + hidden * beyond / jnp.maximum(beyond.sum(), TINY))


def _cut_to_supply(dynamics: Dynamics, rates: Any, state: Any, catch: Catch, there: Array) -> Step:
    """No state can be floored, so each area's catch is cut to the most that leaves a stock."""
    asked = catch.total.sum(0)

    def step_with(share: Array) -> Step:
        return dynamics.step(rates, state, jax.tree.map(lambda whales: whales * share[None, :], catch))

    def supplied(share: Array) -> Array:
        left = dynamics.abundance(rates, step_with(share).state)["total"]
        return (asked == 0) | ((left > _LAST_WHALES) & (share * asked <= there))

    whole = jnp.ones_like(asked)
    enough = supplied(whole)
    share = bisect(supplied, jnp.where(enough, whole, 0.0), whole, jnp.where(enough.all(), 0, _HALVINGS))
    return step_with(share)._replace(uncaught=(1 - share) * asked)
