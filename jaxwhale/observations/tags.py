"""Marks that follow the recruited whales and come back in the catch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.dynamics.base import SEXES
from jaxwhale.dynamics.trajectory import Trajectory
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
        start, years = self.first_year - trajectory.first_year, self.first_year + np.arange(len(self.released))
        scope, grid = (
            trajectory.scope(values).in_years(years).along("area"),
            (len(trajectory.dynamics.areas), len(years)),
        )
        detection, loss = (jnp.broadcast_to(resolve(rate, scope), grid).T for rate in (self.detection, self.loss))

        def by_sex(prefix: str) -> Array:
            return jnp.stack(
                [trajectory.series[f"{prefix}_{sex}"][start : start + len(self.released)] for sex in SEXES], 1
            )

        harvest, recruited = by_sex("harvest"), by_sex("recruited") + TINY
        placed = np.eye(harvest.shape[-1])[list(self.release_areas)]
        marks = (
            jnp.maximum(self.released - self.same_season / detection[:, list(self.release_areas)], 0)[:, :, None]
            * placed[None]
        )
        new = marks[:, None] * (recruited / recruited.sum(1, keepdims=True))[:, :, None, :]
        kept = (1 - harvest) * jnp.exp(-loss)[:, None, :]

        def advance(at_large: Array, year: tuple[Array, Array, Any]) -> tuple[Array, Array]:
            new, kept, own = year
            rates = trajectory.rates if own is None else own
            return trajectory.dynamics.carry_marks(rates, at_large + new) * kept[:, None, :], at_large

        yearly = jax.tree.map(lambda rates: rates[start : start + len(years)], trajectory.yearly_rates)
        _, at_large = lax.scan(advance, jnp.zeros(new.shape[1:]), (new, kept, yearly))
        landed = harvest * trajectory.landed_share(slice(start, start + len(self.released))) * detection[:, None, :]
        return Poisson((at_large * landed[:, :, None, :]).reshape(-1)[self.cells] + 1e-12)
