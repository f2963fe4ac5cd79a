"""The posterior density in unbounded coordinates z: the free parameters, then the random effects."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxwhale.model.assessment import Assessment, Evaluation, Status
from jaxwhale.model.parameters import Parameters
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static

CHUNK = 4096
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


@pytree
class Weights(Job):
    chunk: ClassVar[int] = CHUNK
    optimisation: ClassVar[int] = 2

    model: Assessment

    def one(self, item: Array) -> Weighed:
        evaluation, log_prior = evaluate(self.model, item)
        valid = evaluation.status == Status.VALID
        log_likelihood = jnp.where(valid, -evaluation.nll - self.model.constant(evaluation), -jnp.inf)
        integration = jnp.where(valid, self.model.integration(evaluation), 0.0)
        return Weighed._make((log_likelihood, integration, log_prior, evaluation.status))

    def abreast(self, item: Array) -> int | None:
        """A small state leaves the vector units idle unless draws share them; a large one runs faster draw by draw.

        So do nested searches, where each draw would wait for the slowest at every level.
        """
        states = jax.eval_shape(lambda z: evaluate(self.model, z)[0].trajectory.states, item)
        small = sum(leaf.size for leaf in jax.tree.leaves(states)) <= _SMALL_STATE * self.model.year_count
        return _VECTOR_WIDTH if small and not self.model.nested else None


def log_posterior(model: Assessment, z: Array) -> Array:
    """Its integral is the evidence."""
    weighed = Weights(model=model).one(z)
    possible = (weighed.status == Status.VALID) & jnp.isfinite(weighed.log_prior)
    return jnp.where(possible, weighed.log_likelihood - weighed.integration + weighed.log_prior, -jnp.inf)


@pytree
class FewWeights(Weights):
    chunk: ClassVar[int] = 256


@pytree
class _Coordinates(Job):
    chunk: ClassVar[int] = CHUNK
    optimisation: ClassVar[int] = 2
    evaluations: ClassVar[int] = 0

    parameters: Parameters
    to_unbounded: bool = static()

    def one(self, item: Array) -> Array:
        return self.parameters.to_unbounded(item) if self.to_unbounded else self.parameters.from_unbounded(item)[0]

    def abreast(self, item: Array) -> int:
        return CHUNK


def to_unbounded(model: Assessment, thetas: np.ndarray) -> np.ndarray:
    """The free parameters' part of z, for each row of `thetas`."""
    return run_batch(_Coordinates(parameters=model.parameters, to_unbounded=True), thetas)


def draw_prior(model: Assessment, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draws of z, from the priors as the bounds cut them."""
    parameters = to_unbounded(model, model.parameters.draw(rng, count))
    return np.hstack([parameters, rng.standard_normal((count, model.effect_count))])


def split_draws(model: Assessment, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The thetas and the effects of draws of z."""
    free = len(model.parameters.free)
    return run_batch(_Coordinates(parameters=model.parameters, to_unbounded=False), points[:, :free]), points[:, free:]
