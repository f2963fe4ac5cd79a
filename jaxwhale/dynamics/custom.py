"""Dynamics from a user's own functions."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Catch, Dynamics, Step
from jaxwhale.dynamics.crashes import in_whales
from jaxwhale.dynamics.equilibrium_checks import stated_equilibrium
from jaxwhale.dynamics.failures import Checked, first_failure
from jaxwhale.errors import InputError
from jaxwhale.numerics.expressions import Expression, Node
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Values


@pytree
class Custom(Dynamics):
    """The state is numbers of whales, so a negative entry is a crash: it is floored and counted as uncaught."""

    written_by_user: ClassVar[bool] = True

    first_state: Callable[[Values], Any] = static()
    next_state: Callable[[Any, Array, Values], Any] = static()
    components: Callable[[Any, Values], dict[str, Array]] | None = static()
    unfished_state: Callable[[Values], Any] | None = static()
    by_sex: bool = static()
    names: tuple[str, ...] = static(default=("total",))  # of the components
    reads: tuple[tuple[str, tuple[str, ...]], ...] = static(default=())  # names other than parameters, with their axes

    @property
    def sexed(self) -> bool:
        return self.by_sex

    @property
    def has_unfished_size(self) -> bool:
        return self.unfished_state is not None

    @property
    def component_names(self) -> tuple[str, ...]:
        return self.names

    def rates(self, values: Scope) -> Values:
        def read(name: str, axes: tuple[str, ...]) -> Array:
            scope = values
            for axis in reversed(axes):
                scope = scope.along(axis)
            return scope.resolve(Expression(name, Node("name", name), "dynamics")) + np.zeros(
                list(map(scope.size, axes))
            )

        return (
            {**values.parameters, **{name: read(name, axes) for name, axes in self.reads}}
            if self.reads
            else values.parameters
        )

    def initial(self, rates: Values) -> Any:
        return _as_floats(self.first_state(rates))

    def stated_unfished(self, rates: Values) -> Any:
        return _as_floats((self.unfished_state or self.first_state)(rates))

    def unfished(self, rates: Values) -> Any:
        return self.equilibrium(rates).value

    def equilibrium(self, rates: Values) -> Checked:
        state = self.stated_unfished(rates)
        return stated_equilibrium(self, rates, state) if self.has_unfished_size else Checked(state, first_failure())

    def step(self, rates: Values, state: Any, catch: Catch) -> Step:
        taken = jnp.asarray(catch.total[:, 0] if len(self.areas) == 1 else catch.total)
        following = _as_floats(self.next_state(state, taken if self.by_sex else taken[0], rates))
        if jax.tree.map(jnp.shape, following) != jax.tree.map(jnp.shape, state):
            raise InputError("step must return next year's state, with the same parts and shapes as initial gives.")
        deficits = jax.tree.map(lambda numbers: jnp.maximum(-numbers, 0), following)
        uncaught = jnp.asarray(sum(map(self._by_area, jax.tree.leaves(deficits))))
        floored = jax.tree.map(lambda numbers: jnp.maximum(numbers, TINY), following)
        if self.components is not None:
            uncaught = in_whales(lambda state: self.abundance(rates, state)["total"], floored, deficits, uncaught)
        return Step(floored, uncaught, {})

    def abundance(self, rates: Values, state: Any) -> dict[str, Array]:
        total = {"total": jnp.asarray(sum(self._by_area(numbers) for numbers in jax.tree.leaves(state)))}
        named = {} if self.components is None else self.components(state, rates)
        return total | {name: jnp.reshape(numbers, len(self.areas)) for name, numbers in named.items()}

    def perturb(self, state: Any, factor: Array) -> Any:
        return super().perturb(state, factor.reshape(()) if len(self.areas) == 1 else factor)

    def _by_area(self, numbers: Array) -> Array:
        return numbers.reshape(-1, len(self.areas)).sum(0)


def _as_floats(state: Any) -> Any:
    return jax.tree.map(lambda numbers: jnp.asarray(numbers, float), state)
