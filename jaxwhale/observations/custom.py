"""Observations with a user's own distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.numerics.frozen import Frozen
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import Values
from jaxwhale.observations.base import Observation


class FromNumPyro(NamedTuple):
    distribution: Frozen
    arguments: tuple[dict[str, Array], dict[str, Array], Values]
    rows: Array  # any array of their shape

    @property
    def centre(self) -> Array:
        return self.distribution.through(_mean, (self.rows,), *self.arguments)

    def nll(self, observed: Array) -> Array:
        return -self.distribution.through(_log_density, (observed,), *self.arguments)

    def constant(self, observed: Array) -> Array:
        return jnp.zeros_like(observed)

    def residual(self, observed: Array) -> Array:
        return (observed - self.centre) / jnp.sqrt(self.distribution.through(_variance, (self.rows,), *self.arguments))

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
        return FromNumPyro(self.distribution, arguments, self.observed)


def _mean(distribution: Any, rows: Array) -> Array:
    return distribution.expand(rows.shape).mean


def _variance(distribution: Any, rows: Array) -> Array:
    return distribution.expand(rows.shape).variance


def _log_density(distribution: Any, rows: Array) -> Array:
    return distribution.expand(rows.shape).log_prob(rows)


def _sample(distribution: Any, rows: Array, key: Array) -> Array:
    return distribution.expand(rows.shape).sample(key).astype(float)
