"""Marks that follow the recruited whales and come back in the catch."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.dynamics.base import SEXES, Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import TINY, Setting, Values, resolve
from jaxwhale.observations.base import Observation
from jaxwhale.observations.noise import Poisson


@pytree
class Tags(Observation):
    """Expected recaptures are detection × marks at large before movement × the share of the whales that is landed."""

    first_year: int = static()
    release_areas: tuple[int, ...] = static()
    released: Array  # [year, release area], from `first_year`
    same_season: Array
    cells: Array  # [row]: a flat position in [year, sex, release area, area]
    loss: Setting = static()
    detection: Setting = static()

    @property
    def counts(self) -> bool:
        return True

    def noise(self, trajectory: Trajectory, values: Values) -> Poisson:
        detection = resolve(self.detection, values)
        start = self.first_year - trajectory.first_year

        def by_sex(prefix: str) -> Array:
            return jnp.stack(
                [trajectory.series[f"{prefix}_{sex}"][start : start + len(self.released)] for sex in SEXES], 1
            )

        harvest, recruited = by_sex("harvest"), by_sex("recruited") + TINY
        placed = np.eye(harvest.shape[-1])[list(self.release_areas)]
        marks = jnp.maximum(self.released - self.same_season / detection, 0)[:, :, None] * placed[None]
        new = marks[:, None] * (recruited / recruited.sum(1, keepdims=True))[:, :, None, :]
        kept = (1 - harvest) * jnp.exp(-resolve(self.loss, values))

        def advance(at_large: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            new, kept = year
            return trajectory.dynamics.carry_marks(trajectory.rates, at_large + new) * kept[:, None, :], at_large

        _, at_large = lax.scan(advance, jnp.zeros(new.shape[1:]), (new, kept))
        landed = harvest * trajectory.landed_share(slice(start, start + len(self.released)))
        return Poisson(detection * (at_large * landed[:, :, None, :]).reshape(-1)[self.cells] + 1e-12)
