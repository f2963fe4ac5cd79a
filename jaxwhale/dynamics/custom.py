"""Dynamics from a user's own functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxwhale.dynamics.base import Dynamics, Step
from jaxwhale.errors import InputError
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import TINY, Values


@pytree
class Custom(Dynamics):
    """The state is numbers of whales, so a negative entry is a crash: it is floored and counted as uncaught."""

    first_state: Callable[[Values], Any] = static()
    next_state: Callable[[Any, Array, Values], Any] = static()
    components: Callable[[Any, Values], dict[str, Array]] | None = static()
    unfished_state: Callable[[Values], Any] | None = static()
    by_sex: bool = static()

    @property
    def sexed(self) -> bool:
        return self.by_sex

    def rates(self, values: Values) -> Values:
        return values

    def initial(self, rates: Values) -> Any:
        return _as_floats(self.first_state(rates))

    def unfished(self, rates: Values) -> Any:
        return _as_floats((self.unfished_state or self.first_state)(rates))

    def step(self, rates: Values, state: Any, catch: Array) -> Step:
        catch = catch[:, 0] if len(self.areas) == 1 else catch
        following = _as_floats(self.next_state(state, catch if self.by_sex else catch[0], rates))
        if jax.tree.map(jnp.shape, following) != jax.tree.map(jnp.shape, state):
            raise InputError("step must return next year's state, with the same parts and shapes as initial gives.")
        uncaught = sum(self._by_area(jnp.maximum(-numbers, 0)) for numbers in jax.tree.leaves(following))
        floored = jax.tree.map(lambda numbers: jnp.maximum(numbers, TINY), following)
        return Step(floored, jnp.asarray(uncaught), {})

    def abundance(self, rates: Values, state: Any) -> dict[str, Array]:
        total = {"total": jnp.asarray(sum(self._by_area(numbers) for numbers in jax.tree.leaves(state)))}
        named = {} if self.components is None else self.components(state, rates)
        return total | {name: jnp.reshape(numbers, len(self.areas)) for name, numbers in named.items()}

    def _by_area(self, numbers: Array) -> Array:
        return numbers.reshape(-1, len(self.areas)).sum(0)


def _as_floats(state: Any) -> Any:
    return jax.tree.map(lambda numbers: jnp.asarray(numbers, float), state)
