"""Sampling without replacement, which `jax.random` lacks."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln


def hypergeometric_quantile(chance: Array, total: Array, marked: Array, drawn: Array) -> Array:
    """The marked items among `drawn`, at cumulative probability `chance`. Inversion keeps common random numbers."""
    rest = total - marked
    share = marked / total
    spread = jnp.sqrt(drawn * share * (1 - share) * (total - drawn) / jnp.maximum(total - 1, 1))
    # Starting near the mass keeps the first probability from underflowing in a large sample.
    first = jnp.maximum(jnp.maximum(drawn - rest, 0), jnp.floor(drawn * share - 8 * spread - 8))
    last = jnp.minimum(drawn, marked)
    mass = jnp.exp(_log_choose(marked, first) + _log_choose(rest, drawn - first) - _log_choose(total, drawn))

    def short(state: tuple[Array, Array, Array]) -> Array:
        count, _, cumulative = state
        return (cumulative < chance) & (count < last)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, cumulative = state
        going = short(state)
        mass = mass * (marked - count) * (drawn - count) / ((count + 1) * (rest - drawn + count + 1))
        return count + going, jnp.where(going, mass, 0.0), cumulative + jnp.where(going, mass, 0.0)

    return lax.while_loop(lambda state: short(state).any(), advance, (first, mass, mass))[0]


def _log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
