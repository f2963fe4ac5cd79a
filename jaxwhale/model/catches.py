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

    def removals(self, values: Values) -> Array:
        catch = self.low
        if self.high is not None and self.position is not None:
            catch = catch + resolve(self.position, values) * (self.high - self.low)
        if self.multipliers:
            catch = catch * jnp.maximum(resolve_all((1.0, *self.multipliers), values), 0)[self.periods, None, None]
        return catch
