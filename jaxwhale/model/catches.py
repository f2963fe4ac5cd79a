"""Recorded catches, and what is uncertain about them."""

import jax.numpy as jnp
from jax import Array

from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import Setting, Values, resolve, resolve_all


@pytree
class CatchSeries:
    """multiplier(year) × (low + position × (high − low)); arrays are [year, sex, ground]."""

    low: Array
    high: Array | None
    position: Setting | None = static()
    multipliers: tuple[Setting, ...] = static()
    periods: Array  # [year]: 0 for no multiplier, else 1 + its place in `multipliers`

    def recorded(self, values: Values) -> Array:
        if self.high is None or self.position is None:
            return self.low
        return self.low + resolve(self.position, values) * (self.high - self.low)

    def removals(self, values: Values) -> Array:
        if not self.multipliers:
            return self.recorded(values)
        factors = jnp.maximum(resolve_all((1.0, *self.multipliers), values), 0)
        return self.recorded(values) * factors[self.periods, None, None]

    def lost(self, values: Values) -> Array:
        """Whales that were killed but never landed."""
        return jnp.maximum(self.removals(values) - self.recorded(values), 0)
