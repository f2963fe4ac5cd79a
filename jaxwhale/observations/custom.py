"""Observations with a user's own distribution."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxwhale.dynamics.base import Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import Values
from jaxwhale.observations.base import Observation
from jaxwhale.observations.noise import FromNumPyro


@pytree
class Custom(Observation):
    distribution: Callable[[dict[str, Array], dict[str, Array], Values], Any] = static()
    areas: Array  # [row, area]
    columns: dict[str, Array]

    def noise(self, trajectory: Trajectory, values: Values) -> FromNumPyro:
        abundance = {name: trajectory.at(name, self.years, self.areas) for name in trajectory.series}
        distribution = self.distribution(abundance, self.columns | {"year": self.years}, values)
        return FromNumPyro(distribution.expand(self.observed.shape))
