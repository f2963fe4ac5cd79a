"""The unfished equilibrium of any dynamics: the stable fixed point that they reach from their start without a catch."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxwhale.dynamics.base import Dynamics
from jaxwhale.dynamics.equilibrium_checks import EMPTY, rest_and_stability
from jaxwhale.dynamics.failures import Checked, Failure, first_failure
from jaxwhale.numerics.fixed_points import settle, stepped_to_rest

VANISHED = 1e-6  # as a share of the whales at the start
_NEAR = 1e-4  # a path that is relatively shorter than this is as good as straight


@dataclass(frozen=True)
class Balance:
    """The parts of a state that must come to rest, as one vector. The other parts stay as they start."""

    dynamics: Dynamics
    rates: Any
    start: Any
    is_whales: Any  # a flag for each part of the state
    settles: Any  # likewise

    @cached_property
    def positive(self) -> np.ndarray:
        parts = zip(self._chosen(self.is_whales), self._chosen(self.start), strict=True)
        return np.concatenate([np.full(np.size(part), flag) for flag, part in parts])

    def vector(self, state: Any) -> Array:
        return ravel_pytree(self._chosen(state))[0]

    def state(self, vector: Array) -> Any:
        parts = iter(ravel_pytree(self._chosen(self.start))[1](vector))
        return jax.tree.map(lambda settles, part: next(parts) if settles else part, self.settles, self.start)

    def whales(self, state: Any) -> Array:
        return self.dynamics.abundance(self.rates, state)["total"]

    def following(self, state: Any) -> Array:
        """Next year's state as a vector. A part that starts empty does not grow from the trace that stands for zero."""
        first, vector = lax.stop_gradient(self.vector(self.start)), self.vector(state)
        stocked = jnp.where(self.positive, first, 0.0).max() > EMPTY
        return jnp.where(self.positive & stocked & (first < EMPTY) & (vector < EMPTY), first, vector)

    def rested(self, vector: Array) -> Array:
        return self.following(self.dynamics.step(self.rates, self.state(vector), self.dynamics.no_catch).state)

    def frozen(self) -> "Balance":
        return replace(self, rates=lax.stop_gradient(self.rates), start=lax.stop_gradient(self.start))

    def _chosen(self, tree: Any) -> list[Any]:
        pairs = zip(jax.tree.leaves(self.settles), jax.tree.leaves(tree), strict=True)
        return [part for settles, part in pairs if settles]


def unfished_state(balance: Balance, *, sub_stocks: bool) -> Checked:
    """Its first derivatives are exact. `sub_stocks` says whether it may have parts that each breed by themselves."""
    still, origin = balance.frozen(), balance.vector(balance.start)
    least = VANISHED * still.whales(still.start).sum()

    def year(vector: Array) -> Array:
        return jnp.append(still.rested(vector), still.whales(still.state(vector)).sum())

    point = settle(year, lax.stop_gradient(origin), jnp.zeros(0), balance.positive, least)
    vector = point.x + point.response(tangent(balance.rested(point.x)), tangent(origin))
    # Where sub-stocks share one capacity, say, any split of it is at rest, and the path decides which is reached.
    by_path = point.found & point.depends_on_path & ~jnp.allclose(point.x, lax.stop_gradient(origin), _NEAR, EMPTY)
    if sub_stocks:

        def plain_year(inputs: tuple[Any, Any], vector: Array) -> Array:
            return replace(balance, rates=inputs[0], start=inputs[1]).rested(vector)

        reached = stepped_to_rest(plain_year, (balance.rates, still.start), origin, balance.positive, by_path)
        vector = jnp.where(by_path, reached, vector)

    def without_catch(state: Any) -> Any:
        return still.dynamics.step(still.rates, state, still.dynamics.no_catch).state

    state = still.state(lax.stop_gradient(vector))
    at_rest, stable = rest_and_stability(without_catch, state, still.is_whales, still.settles)
    failure = first_failure(
        (~(point.size <= jnp.maximum(least, EMPTY)), Failure.DIES_OUT),
        (point.found & at_rest, Failure.NEVER_SETTLES),
        (stable, Failure.UNSTABLE),
        (sub_stocks or ~by_path, Failure.NOT_UNIQUE),
    )
    return Checked(balance.state(vector), failure)


def tangent(values: Array) -> Array:
    """Zero, with the derivatives of `values`."""
    return values - lax.stop_gradient(values)
