"""The distributions of observations. Each array is [row]."""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import Setting, resolve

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

    def whitened(self, errors: Array) -> Array:
        return (self.whiten * errors[self.partners]).sum(1)

    def coloured(self, errors: Array) -> Array:
        return (self.colour * errors[self.partners]).sum(1)

    def precision(self, errors: Array) -> tuple[Array, Array]:
        """The inverse of the correlations times `errors`, and its diagonal."""
        none = jnp.zeros_like(errors).at[self.partners]
        return none.add(self.whiten * self.whitened(errors)[:, None]), none.add(self.whiten**2)

    @property
    def log_pivots(self) -> tuple[Array | float, Array | float]:
        """Each row's share of half the log determinant: what parameters can change, and what they cannot."""
        return 0.0, jnp.log((self.colour * (self.partners == jnp.arange(len(self.partners))[:, None])).sum(1))


class BetweenYears(NamedTuple):
    """Rows are in order of year within a series, so holding out the last ones leaves the others as they were."""

    factor: Array  # Cholesky's, of the correlations of all rows

    def whitened(self, errors: Array) -> Array:
        return solve_triangular(self.factor, errors, lower=True)

    def coloured(self, errors: Array) -> Array:
        return (self.factor * errors[None, :]).sum(1)

    def precision(self, errors: Array) -> tuple[Array, Array]:
        inverse = self.whitened(jnp.eye(len(errors)))
        return (inverse * self.whitened(errors)[:, None]).sum(0), (inverse**2).sum(0)

    @property
    def log_pivots(self) -> tuple[Array | float, Array | float]:
        return jnp.log(jnp.diagonal(self.factor)), 0.0


@pytree
class YearLinks:
    """How the errors of different years go together: as a table says, or with a correlation that fades year by year."""

    covariance: Array | None  # [row, row]
    correlation: Setting | None = static()
    apart: Array  # [row, row], in years; −1 between series

    def of(self, variance: Array, scope: Scope) -> BetweenYears:
        """`variance` is the whole of each row's."""
        own = np.eye(len(variance), dtype=bool)
        if self.covariance is not None:
            linked = self.covariance / jnp.sqrt(variance[:, None] * variance[None, :])
        else:
            rho = resolve(self.correlation or 0.0, scope.at(year=None, weights=None, age=None, rank=0))
            linked = jnp.where(self.apart > 0, rho ** jnp.maximum(self.apart, 1), 0.0)
        return BetweenYears(jnp.linalg.cholesky(jnp.where(own, 1.0, linked)))


class LogNormal(NamedTuple):
    log_median: Array
    variance: Array
    known_variance: Array  # the part that is data, or 1
    correlation: Correlation | BetweenYears | None = None

    @property
    def centre(self) -> Array:
        return jnp.exp(self.log_median)

    def nll(self, observed: Array) -> Array:
        return 0.5 * self.errors(observed) ** 2 + self.spread_term(observed)

    def errors(self, observed: Array) -> Array:
        """Residuals that are independent of each other."""
        error = (jnp.log(observed) - self.log_median) / jnp.sqrt(self.variance)
        return error if self.correlation is None else self.correlation.whitened(error)

    def spread_term(self, observed: Array) -> Array:
        pivots = self.correlation.log_pivots[0] if isinstance(self.correlation, BetweenYears) else jnp.zeros(())
        if self.variance is self.known_variance:
            return jnp.asarray(pivots)
        return 0.5 * jnp.log(self.variance / self.known_variance) + pivots

    def sharpened(self, weight: Array) -> "LogNormal":
        return self._replace(variance=self.variance / weight, known_variance=self.known_variance / weight)

    def constant(self, observed: Array) -> Array:
        constant = _HALF_LOG_TWO_PI + 0.5 * jnp.log(self.known_variance) + jnp.log(observed)
        return constant if self.correlation is None else constant + self.correlation.log_pivots[1]

    def residual(self, observed: Array) -> Array:
        """Errors that are linked between years would fail every test of pattern, so those are made independent."""
        return (self if isinstance(self.correlation, BetweenYears) else self._replace(correlation=None)).errors(
            observed
        )

    def sample(self, key: Array) -> Array:
        error = jax.random.normal(key, self.log_median.shape)
        if self.correlation is not None:
            error = self.correlation.coloured(error)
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
    correlation: BetweenYears | None = None

    def nll(self, observed: Array) -> Array:
        if self.correlation is not None:
            return 0.5 * self.residual(observed) ** 2 + self.spread_term(observed)
        return 0.5 * ((observed - self.centre) ** 2 / self.variance + jnp.log(self.variance))

    def constant(self, observed: Array) -> Array:
        return jnp.full(observed.shape, _HALF_LOG_TWO_PI)

    def residual(self, observed: Array) -> Array:
        error = (observed - self.centre) / jnp.sqrt(self.variance)
        return error if self.correlation is None else self.correlation.whitened(error)

    def sample(self, key: Array) -> Array:
        error = jax.random.normal(key, self.centre.shape)
        return self.centre + jnp.sqrt(self.variance) * (self.correlation.coloured(error) if self.correlation else error)

    def sharpened(self, weight: Array) -> "Normal":
        return self._replace(variance=self.variance / weight)

    def spread_term(self, observed: Array) -> Array:
        return 0.5 * jnp.log(self.variance) + (self.correlation.log_pivots[0] if self.correlation else 0.0)


def log_density_given_the_rest(noise: Noise, observed: Array) -> Array:
    """Of each row, with its constants. For correlated rows see Bürkner, Gabry and Vehtari (2021)."""
    if not isinstance(noise, LogNormal | Normal) or noise.correlation is None:
        return -noise.nll(observed) - noise.constant(observed)
    logged = isinstance(noise, LogNormal)
    miss = jnp.log(observed) - noise.log_median if isinstance(noise, LogNormal) else observed - noise.centre
    pull, precision = noise.correlation.precision(miss / jnp.sqrt(noise.variance))
    density = -0.5 * (pull**2 / precision + jnp.log(noise.variance / precision)) - _HALF_LOG_TWO_PI
    return density - jnp.log(observed) if logged else density
