"""Whether a model's stock starts below the size that it would grow to without catches."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.dynamics.trajectory import first_state, yearly_rates
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.rows import take

_YEARS_TO_RECOVER = 500


def _first_and_recovered(model: Assessment, thetas: Array, solved: Array) -> Array:
    """Whales [point, at the start and in the end, area]. `solved` stands for what the backwards method would find."""
    dynamics = model.dynamics

    def one(point: tuple[Array, Array]) -> Array:
        values = model.parameters.values(point[0])
        values |= dict.fromkeys(model.backwards.unknowns if model.backwards else (), point[1])
        scope = model.conditions(values, jnp.zeros(model.effect_count))
        reference = dynamics.rates(scope.reference)
        yearly = yearly_rates(dynamics, scope, jnp.array([model.first_year])) if dynamics.varying else None
        rates, first = reference if yearly is None else take(yearly, 0), first_state(dynamics, yearly, reference)
        nothing = jax.tree.map(jnp.asarray, dynamics.no_catch)
        last = lax.fori_loop(0, _YEARS_TO_RECOVER, lambda _, state: dynamics.step(rates, state, nothing).state, first)
        return jnp.stack([dynamics.abundance(rates, state)["total"] for state in (first, last)])

    return lax.map(one, (thetas, solved))


first_and_recovered = Compiled(_first_and_recovered, optimisation=0)
