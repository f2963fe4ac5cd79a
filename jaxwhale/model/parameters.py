"""Named parameters, and the coordinates that optimisers and samplers see them in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm

from jaxwhale.model.priors import CutPrior
from jaxwhale.numerics.pytree import pytree, static


@pytree
class Parameters:
    """A vector `theta` holds the free parameters in the order of `free`. Arrays here are [free]."""

    free: tuple[str, ...] = static()
    lower: Array
    upper: Array
    start: Array
    scale: Array  # the optimiser's coordinate is linear below this size and logarithmic above
    open_ended: Array  # whether the upper bound stands in for infinity
    fixed: dict[str, Array]
    priors: tuple[Any, ...]  # NumPyro distributions; None where there is no proper one
    log_prior_mass: Array  # between the bounds
    supports: tuple[str, ...] = static()  # interval, log-interval, above, below or real

    def values(self, theta: Array) -> dict[str, Array]:
        return self.fixed | {name: theta[i] for i, name in enumerate(self.free)}

    def to_search(self, theta: Array) -> Array:
        return jnp.arcsinh(theta / self.scale)

    def from_search(self, x: Array) -> Array:
        return self.scale * jnp.sinh(x)

    def from_unbounded(self, z: Array) -> tuple[Array, Array]:
        """theta, and the log prior density of z. A uniform prior makes z standard normal."""
        thetas, log_density = [], -self.log_prior_mass.sum()
        for i, support in enumerate(self.supports):
            lower, upper = self.lower[i], self.upper[i]
            if support == "interval":
                theta = lower + (upper - lower) * ndtr(z[i])
                log_slope = jnp.log(upper - lower) + norm.logpdf(z[i])
            elif support == "log-interval":
                theta = lower * jnp.exp(jnp.log(upper / lower) * ndtr(z[i]))
                log_slope = jnp.log(theta * jnp.log(upper / lower)) + norm.logpdf(z[i])
            elif support == "real":
                theta, log_slope = z[i], jnp.zeros(())
            else:
                theta, log_slope = lower + jnp.exp(z[i]) if support == "above" else upper - jnp.exp(z[i]), z[i]
            thetas.append(theta)
            log_density += self.priors[i].log_prob(theta) + log_slope
        return jnp.array(thetas), log_density

    def to_unbounded(self, theta: Array) -> Array:
        columns = []
        for i, support in enumerate(self.supports):
            lower, upper = self.lower[i], self.upper[i]
            if support == "interval":
                columns.append(_probit((theta[i] - lower) / (upper - lower)))
            elif support == "log-interval":
                columns.append(_probit(jnp.log(theta[i] / lower) / jnp.log(upper / lower)))
            elif support == "real":
                columns.append(theta[i])
            else:
                columns.append(
                    jnp.log(jnp.clip(theta[i] - lower if support == "above" else upper - theta[i], 1e-300, 1e300))
                )
        return jnp.array(columns)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Thetas [draw, free] from the priors as the bounds cut them. This runs on the host."""
        ends = zip(self.priors, np.asarray(self.lower), np.asarray(self.upper), strict=True)
        return np.stack([CutPrior(prior, lower, upper).draw(rng, count) for prior, lower, upper in ends], 1)


def _probit(share: Array) -> Array:
    """Finite even on a bound, where rounding can put a draw."""
    return ndtri(jnp.clip(share, 1e-300, 1 - 2e-16))
