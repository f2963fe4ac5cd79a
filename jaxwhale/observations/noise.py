"""The distributions of observations. Each array is [row]."""

import math
from typing import NamedTuple, Protocol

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

    def sharpened(self, weight: Array) -> "Noise":
        """With the variance divided by `weight`."""

    def spread_term(self, observed: Array) -> Array:
        """The part of `nll` that dividing the variance does not multiply."""


class Correlation(NamedTuple):
    """Rows of each year's Cholesky factor and its inverse, as weights [row, series] on that year's other rows."""

    partners: Array
    colour: Array
    whiten: Array
    # Generalised least squares for ln q: its shift is q_colour @ q_whiten @ errors, and q_colour factors its variance.
    q_whiten: Array  # [series, row]
    q_colour: Array  # [series, series], triangular


class LogNormal(NamedTuple):
    log_median: Array
    variance: Array
    known_variance: Array  # the part that is data, or 1
    correlation: Correlation | None = None

    @property
    def centre(self) -> Array:
        return jnp.exp(self.log_median)

    def nll(self, observed: Array) -> Array:
        return 0.5 * self.errors(observed) ** 2 + self.spread_term(observed)

    def errors(self, observed: Array) -> Array:
        """Residuals that are independent of each other."""
        error = self.residual(observed)
        if self.correlation is None:
            return error
        return (self.correlation.whiten * error[self.correlation.partners]).sum(1)

    def spread_term(self, observed: Array) -> Array:
        if self.variance is self.known_variance:
            return jnp.zeros(())
        return 0.5 * jnp.log(self.variance / self.known_variance)

    def sharpened(self, weight: Array) -> "LogNormal":
        return self._replace(variance=self.variance / weight, known_variance=self.known_variance / weight)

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
    """With a weight, weight × value is the Poisson count."""

    centre: Array
    weight: Array | float = 1.0

    def nll(self, observed: Array) -> Array:
        return self.centre - observed * jnp.log(self.centre)

    def constant(self, observed: Array) -> Array:
        return gammaln(observed + 1)

    def residual(self, observed: Array) -> Array:
        return (observed - self.centre) / jnp.sqrt(self.centre / self.weight)

    def sample(self, key: Array) -> Array:
        return jax.random.poisson(key, self.weight * self.centre).astype(float) / self.weight

    def sharpened(self, weight: Array) -> "Poisson":
        return self._replace(weight=weight)

    def spread_term(self, observed: Array) -> Array:
        return jnp.zeros(())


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

    def sharpened(self, weight: Array) -> "Normal":
        return self._replace(variance=self.variance / weight)

    def spread_term(self, observed: Array) -> Array:
        return 0.5 * jnp.log(self.variance)
