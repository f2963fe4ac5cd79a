"""Matrices of resightings of living whales."""

import jax.numpy as jnp
from jax import Array

from jaxwhale.dynamics.base import Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import TINY, Setting, Values, resolve
from jaxwhale.observations.base import Observation
from jaxwhale.observations.noise import Poisson


@pytree
class CaptureRecapture(Observation):
    """Expected recaptures are n(y)·n(y′)·exp(−M·(y′ − y))/N(y′). A missing cell has no row."""

    component: str = static()
    areas: Array  # [row, area]
    pairs: Array  # n(y)·n(y′)
    lags: Array
    mortality: Setting = static()

    @property
    def counts(self) -> bool:
        return True

    def noise(self, trajectory: Trajectory, values: Values) -> Poisson:
        abundance = trajectory.at(self.component, self.years, self.areas) + TINY
        return Poisson(self.pairs * jnp.exp(-resolve(self.mortality, values) * self.lags) / abundance + 1e-12)
