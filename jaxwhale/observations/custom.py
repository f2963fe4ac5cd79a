"""Observations with a user's own distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.numerics.frozen import Frozen
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import Values
from jaxwhale.observations.base import Observation, fixed_uniforms
from jaxwhale.observations.distributions import normal_quantile

_LARGEST_SUMMED = 200  # count


class FromNumPyro(NamedTuple):
    distribution: Frozen
    arguments: tuple[dict[str, Array], dict[str, Array], Values]
    rows: Array  # any array of their shape
    luck: Any  # for the residuals of counts

    @property
    def centre(self) -> Array:
        return self.distribution.through(_mean, (self.rows,), *self.arguments)

    def nll(self, observed: Array) -> Array:
        return -self.distribution.through(_log_density, (observed,), *self.arguments)

    def constant(self, observed: Array) -> Array:
        return jnp.zeros_like(observed)

    def chances(self, observed: Array) -> tuple[Array, Array] | None:
        """The probabilities of a smaller count and of this one. None if the distribution is continuous."""
        return self.distribution.through(_chances, (observed,), *self.arguments)

    def residual(self, observed: Array) -> Array:
        """Small counts get quantile residuals."""
        variance = self.distribution.through(_variance, (self.rows,), *self.arguments)
        standardised = (observed - self.centre) / jnp.sqrt(variance)
        if (chances := self.chances(observed)) is None:
            return standardised
        small = (observed.min() >= 0) & (observed.max() <= _LARGEST_SUMMED)
        return jnp.where(small, normal_quantile(chances[0] + self.luck * chances[1]), standardised)

    def sample(self, key: Array) -> Array:
        typed = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
        return self.distribution.through(_sample, (self.rows, typed), *self.arguments)

    def sharpened(self, weight: Array) -> "FromNumPyro":
        """Nothing says how a distribution of any kind would change, so it does not."""
        return self

    def spread_term(self, observed: Array) -> Array:
        return self.nll(observed)


@pytree
class Custom(Observation):
    distribution: Any = static()  # a Frozen function of abundance, the row's columns and the parameters
    areas: Array  # [row, area]
    columns: dict[str, Array]

    @property
    def scalable(self) -> bool:
        return False

    def noise(self, trajectory: Trajectory, values: Values) -> FromNumPyro:
        abundance = {name: trajectory.at(name, self.years, self.areas) for name in trajectory.series}
        arguments = abundance, self.columns | {"year": self.years}, self.of_rows(trajectory, values, self.areas)
        return FromNumPyro(self.distribution, arguments, self.observed, fixed_uniforms(self.name, len(self.years)))


def _mean(distribution: Any, rows: Array) -> Array:
    return distribution.expand(rows.shape).mean


def _variance(distribution: Any, rows: Array) -> Array:
    return distribution.expand(rows.shape).variance


def _log_density(distribution: Any, rows: Array) -> Array:
    return distribution.expand(rows.shape).log_prob(rows)


def _chances(distribution: Any, rows: Array) -> tuple[Array, Array] | None:
    """Of a smaller count, and of this one. Few of NumPyro's counts have a distribution function, so this adds up."""
    if not getattr(distribution.support, "is_discrete", False):
        return None

    def add(count: Array, below: Array) -> Array:
        counts = jnp.full_like(rows, count)
        wanted = (counts < rows) & distribution.support(counts)
        return below + jnp.where(wanted, jnp.exp(_log_density(distribution, counts)), 0.0)

    below = lax.fori_loop(0, jnp.minimum(rows.max(), _LARGEST_SUMMED).astype(int), add, jnp.zeros_like(rows))
    return lax.stop_gradient((below, jnp.exp(_log_density(distribution, rows))))


def _sample(distribution: Any, rows: Array, key: Array) -> Array:
    return distribution.expand(rows.shape).sample(key).astype(float)
