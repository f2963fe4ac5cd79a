"""Process errors drawn given the parameters, from the Laplace approximation to their posterior.

Where a variance is free, the errors' spread depends on it: at a large process sigma the data hold them tightly. One
proposal for all values of sigma then hardly ever lands there, and its weights look sound while that tail is missing.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxwhale.inference.density import FewWeights
from jaxwhale.model.assessment import CRASH_NLL, Assessment
from jaxwhale.model.random_effects import PROCESS_ERROR
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.newton import newton_minimum
from jaxwhale.numerics.pytree import pytree

MOST_EFFECTS = 150  # the cost of a draw grows with the cube of their number
_STEPS, _TOLERANCE = 15, 0.05  # any rough mode makes a valid proposal


def has_funnel(model: Assessment) -> bool:
    """Whether the spread of the random effects' posterior may depend on a free variance."""
    plain = [(random.name, random.correlation) for random in model.randoms] == [(PROCESS_ERROR, None)]
    free = isinstance(model.process_sigma, Expression) or model.process_sigma in model.parameters.free
    return bool(model.effect_count) and (free or not plain or any(o.free_variance for o in model.observations))


@pytree
class Placing(Job):
    """Turns the standard draws in a z into effects. Also gives the log determinant of the way back."""

    chunk: ClassVar[int] = FewWeights.chunk

    model: Assessment

    def one(self, item: Array) -> tuple[Array, Array]:
        model, free, origin = self.model, len(self.model.parameters.free), jnp.zeros(self.model.effect_count)
        theta = model.parameters.from_unbounded(item[:free])[0]

        # No derivative shows a jump. So the effects that cause one keep their draws, and the others follow them.
        jumping = np.concatenate([np.full(r.size, r.name in model.staging.compared) for r in model.randoms])

        def joint(effects: Array) -> Array:
            evaluation = model.evaluate(theta, jnp.where(jumping, item[free:], effects))
            return evaluation.nll + model.integration(evaluation) + 0.5 * (effects**2).sum()

        mode = newton_minimum(joint, origin, origin - jnp.inf, origin + jnp.inf, _TOLERANCE, _STEPS)
        factor = jnp.linalg.cholesky(mode.hessian)
        found = (mode.value < CRASH_NLL / 2) & jnp.isfinite(factor.sum() + mode.x.sum())
        factor = jnp.where(found, factor, jnp.eye(len(origin)))
        effects = jnp.where(found, mode.x, 0.0) + solve_triangular(factor.T, item[free:])
        return jnp.concatenate([item[:free], effects]), jnp.log(jnp.diagonal(factor)).sum()
