"""Process errors drawn given the parameters, from the Laplace approximation to their posterior.

Where a variance is free, the errors' spread depends on it: at a large process sigma the data hold them tightly. One
proposal for all values of sigma then hardly ever lands there, and its weights look sound while that tail is missing.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxwhale.model.assessment import CRASH_NLL, Assessment
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.newton import newton_minimum

MOST_EFFECTS = 150  # the cost of a draw grows with the cube of their number
_STEPS, _TOLERANCE = 15, 0.05  # any rough mode makes a valid proposal


def has_funnel(model: Assessment) -> bool:
    """Whether the spread of the process errors' posterior depends on a free variance."""
    free = model.process_sigma in model.parameters.free or any(o.free_variance for o in model.observations)
    return bool(model.effect_count) and free


def _place(model: Assessment, points: Array) -> tuple[Array, Array]:
    """Turn the standard draws in `points` into effects. Also gives the log determinant of the way back."""
    free, origin = len(model.parameters.free), jnp.zeros(model.effect_count)

    def one(z: Array) -> tuple[Array, Array]:
        theta = model.parameters.from_unbounded(z[:free])[0]

        def joint(effects: Array) -> Array:
            evaluation = model.evaluate(theta, effects)
            return evaluation.nll + model.integration(evaluation) + 0.5 * (effects**2).sum()

        mode = newton_minimum(joint, origin, origin - jnp.inf, origin + jnp.inf, _TOLERANCE, _STEPS)
        factor = jnp.linalg.cholesky(mode.hessian)
        found = (mode.value < CRASH_NLL / 2) & jnp.isfinite(factor.sum() + mode.x.sum())
        factor = jnp.where(found, factor, jnp.eye(len(origin)))
        effects = jnp.where(found, mode.x, 0.0) + solve_triangular(factor.T, z[free:])
        return jnp.concatenate([z[:free], effects]), jnp.log(jnp.diagonal(factor)).sum()

    return lax.map(one, points)


place = compiled(_place, optimisation=1)
