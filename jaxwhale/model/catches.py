"""Recorded catches, and what is uncertain about them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import Setting, resolve_all, resolve_by_row


@pytree
class CatchSeries:
    """multiplier(year) × (low + position × (high − low)); arrays are [year, sex, ground].

    With an `amount`, `low` only says where and when that many whales are landed.
    """

    name: str = static()
    low: Array
    high: Array | None
    position: Setting | None = static()
    amount: Setting | None = static()
    multipliers: tuple[Setting, ...] = static()
    periods: Array  # [year]: 0 for no multiplier, else 1 + its place in `multipliers`
    by_area: bool = static()  # whether the grounds are the areas
    skipped: Array | None = None  # the model's years before the first one here

    @property
    def settings(self) -> tuple[Setting, ...]:
        return tuple(setting for setting in (self.position, self.amount, *self.multipliers) if setting is not None)

    @property
    def nominal(self) -> np.ndarray:
        """The most that is recorded, for checks. An amount that is not a plain number counts as 1."""
        factor = self.amount if isinstance(self.amount, int | float) else 1.0
        return factor * np.asarray(self.low if self.high is None else self.high)

    def in_year(self, position: Array) -> "CatchSeries":
        low, high, periods = jax.tree.map(lambda rows: rows[position][None], (self.low, self.high, self.periods))
        return replace(self, low=low, high=high, periods=periods, skipped=position)

    def recorded(self, scope: Scope) -> Array:
        if self.amount is not None:
            return self.low * self._by_year((self.amount,), jnp.zeros_like(self.periods), scope)
        if self.high is None or self.position is None:
            return self.low
        return self.low + self._by_year((self.position,), jnp.zeros_like(self.periods), scope) * (self.high - self.low)

    def removals(self, scope: Scope) -> Array:
        if not self.multipliers:
            return self.recorded(scope)
        return self.recorded(scope) * jnp.maximum(self._by_year((1.0, *self.multipliers), self.periods, scope), 0)

    def lost(self, scope: Scope) -> Array:
        """Whales that were killed but never landed."""
        return jnp.maximum(self.removals(scope) - self.recorded(scope), 0)

    def _by_year(self, settings: tuple[Setting, ...], choice: Array, scope: Scope) -> Array:
        """An expression need only have a value where there is a catch."""
        if not any(isinstance(setting, Expression) for setting in settings):
            return resolve_all(settings, scope)[choice, None, None]
        caught = (self.low if self.high is None else self.high).sum(1).T > 0
        first = scope.language.first_year + (0 if self.skipped is None else self.skipped)
        scope = scope.in_years(first + np.arange(len(choice)), wanted=caught)
        values = resolve_by_row(settings, choice, scope.along("area") if self.by_area else scope)
        return jnp.where(caught, values, 1.0).T[:, None, :]
