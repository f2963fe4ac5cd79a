"""The distributions of observations. Each array is [row]."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Noise(Protocol):
    @property
    def centre(self) -> Array:
        """The prediction."""

    def nll(self, observed: Array) -> Array:
        """The negative log density, less `constant`."""

    def constant(self, observed: Array) -> Array:
        """The terms that no parameter enters. The field's papers leave them out; comparisons of models need them."""

    def residual(self, observed: Array) -> Array:
        """In standard deviations."""

    def sample(self, key: Array) -> Array: ...


class Correlation(NamedTuple):
    """Rows of each year's Cholesky factor and its inverse, as weights [row, series] on that year's other rows."""

    partners: Array
    colour: Array
    whiten: Array


class LogNormal(NamedTuple):
    log_median: Array
    variance: Array
    known_variance: Array  # the part that is data, or 1
    correlation: Correlation | None = None

    @property
    def centre(self) -> Array:
        return jnp.exp(self.log_median)

    def nll(self, observed: Array) -> Array:
        error = self.residual(observed)
        if self.correlation is not None:
            error = (self.correlation.whiten * error[self.correlation.partners]).sum(1)
        if self.variance is self.known_variance:
            return 0.5 * error**2
        return 0.5 * (error**2 + jnp.log(self.variance / self.known_variance))

    def constant(self, observed: Array) -> Array:
        constant = _HALF_LOG_TWO_PI + 0.5 * jnp.log(self.known_variance) + jnp.log(observed)
        if self.correlation is None:
            return constant
        own = self.correlation.partners == jnp.arange(len(observed))[:, None]
        return constant + jnp.log((self.correlation.colour * own).sum(1))

    def residual(self, observed: Array) -> Array:
        return (jnp.log(observed) - self.log_median) / jnp.sqrt(self.variance)

    def sample(self, key: Array) -> Array:
        error = jax.random.normal(key, self.log_median.shape)
        if self.correlation is not None:
            error = (self.correlation.colour * error[self.correlation.partners]).sum(1)
        return jnp.exp(self.log_median + jnp.sqrt(self.variance) * error)


class Poisson(NamedTuple):
    centre: Array

    def nll(self, observed: Array) -> Array:
        return self.centre - observed * jnp.log(self.centre)

    def constant(self, observed: Array) -> Array:
        return gammaln(observed + 1)

    def residual(self, observed: Array) -> Array:
        return (observed - self.centre) / jnp.sqrt(self.centre)

    def sample(self, key: Array) -> Array:
        return jax.random.poisson(key, self.centre).astype(float)


class Normal(NamedTuple):
    centre: Array
    variance: Array

    def nll(self, observed: Array) -> Array:
        return 0.5 * ((observed - self.centre) ** 2 / self.variance + jnp.log(self.variance))

    def constant(self, observed: Array) -> Array:
        return jnp.full(observed.shape, _HALF_LOG_TWO_PI)

    def residual(self, observed: Array) -> Array:
        return (observed - self.centre) / jnp.sqrt(self.variance)

    def sample(self, key: Array) -> Array:
        return self.centre + jnp.sqrt(self.variance) * jax.random.normal(key, self.centre.shape)


class FromNumPyro(NamedTuple):
    distribution: Any

    @property
    def centre(self) -> Array:
        return self.distribution.mean

    def nll(self, observed: Array) -> Array:
        return -self.distribution.log_prob(observed)

    def constant(self, observed: Array) -> Array:
        return jnp.zeros_like(observed)

    def residual(self, observed: Array) -> Array:
        return (observed - self.centre) / jnp.sqrt(self.distribution.variance)

    def sample(self, key: Array) -> Array:
        return self.distribution.sample(key).astype(float)
