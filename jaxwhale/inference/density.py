"""The posterior density in unbounded coordinates z: the free parameters, then the random effects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from jaxwhale.model.assessment import Assessment, Evaluation, Status
from jaxwhale.model.parameters import Parameters
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.workers import map_rows

_VECTOR_WIDTH = 64
_SMALL_STATE = 8


class Weighed(NamedTuple):
    log_likelihood: np.ndarray  # complete with its constants; -inf unless the status is valid
    integration: np.ndarray  # what that loses when closed forms are integrated out
    log_prior: np.ndarray
    status: np.ndarray


def dimension(model: Assessment) -> int:
    return len(model.parameters.free) + model.effect_count


def evaluate(model: Assessment, z: Array) -> tuple[Evaluation, Array]:
    """The model at z, and the log prior density there."""
    free = len(model.parameters.free)
    theta, log_prior = model.parameters.from_unbounded(z[:free])
    return model.evaluate(theta, z[free:]), log_prior + norm.logpdf(z[free:]).sum()


def _weigh(model: Assessment, points: Array) -> Weighed:
    def one(z: Array) -> Weighed:
        evaluation, log_prior = evaluate(model, z)
        valid = evaluation.status == Status.VALID
        log_likelihood = jnp.where(valid, -evaluation.nll - model.constant(evaluation), -jnp.inf)
        integration = jnp.where(valid, model.integration(evaluation), 0.0)
        return Weighed._make((log_likelihood, integration, log_prior, evaluation.status))

    # A small state leaves the vector units idle unless draws share them; a large one runs faster draw by draw.
    # So do nested searches, where each draw would wait for the slowest at every level.
    states = jax.eval_shape(lambda z: evaluate(model, z)[0].trajectory.states, points[0])
    small = sum(leaf.size for leaf in jax.tree.leaves(states)) <= _SMALL_STATE * model.year_count
    if jax.default_backend() != "cpu":
        return jax.vmap(one)(points)
    return lax.map(one, points, batch_size=_VECTOR_WIDTH if small and not model.nested else None)


weigh = compiled(_weigh)


@jax.jit
def _to_unbounded(parameters: Parameters, thetas: Array) -> Array:
    return jax.vmap(parameters.to_unbounded)(thetas)


def draw_prior(model: Assessment, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draws of z, from the priors as the bounds cut them."""
    parameters = np.asarray(_to_unbounded(model.parameters, model.parameters.draw(rng, count)))
    return np.hstack([parameters, rng.standard_normal((count, model.effect_count))])


@jax.jit
def _to_natural(parameters: Parameters, points: Array) -> Array:
    return jax.vmap(lambda z: parameters.from_unbounded(z)[0])(points)


def split_draws(model: Assessment, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The thetas and the effects of draws of z."""
    free = len(model.parameters.free)
    return map_rows(_to_natural, (model.parameters,), points[:, :free], 2000), points[:, free:]
