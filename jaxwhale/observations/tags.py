"""Marks that follow the recruited whales and come back in the catch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.dynamics.base import SEXES, Dynamics
from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Setting, Values, resolve
from jaxwhale.observations.base import Observation
from jaxwhale.observations.noise import Poisson


class Marking(NamedTuple):
    """What becomes of marks whatever the stock does. Arrays are [year, ...], or of one year."""

    marks: Array  # [release area, area]: new, and still at large after their first season
    kept: Array  # [area]: the share that is not shed
    detection: Array  # [area]

    def spanning(self, before: int, years: int) -> "Marking":
        return jax.tree.map(lambda rows: jnp.pad(rows, [(before, years), *[(0, 0)] * (rows.ndim - 1)])[:years], self)

    def changes(self, series: dict[str, Array]) -> tuple[Array, Array]:
        """The new marks [sex, release area, area], and the share of all marks that outlasts the catch and stays on."""
        harvest, recruited = _by_sex(series, "harvest"), _by_sex(series, "recruited") + TINY
        new = self.marks[..., None, :, :] * (recruited / recruited.sum(-2, keepdims=True))[..., None, :]
        return new, ((1 - harvest) * self.kept[..., None, :])[..., None, :]

    def carried(self, at_large: Array, series: dict[str, Array], dynamics: Dynamics, rates: Any) -> Array:
        new, kept = self.changes(series)
        return dynamics.carry_marks(rates, at_large + new) * kept


def _by_sex(series: dict[str, Array], prefix: str) -> Array:
    return jnp.stack([series[f"{prefix}_{sex}"] for sex in SEXES], -2)


@pytree
class Tags(Observation):
    """Expected recaptures are detection × marks at large before movement × the share of the whales that is landed."""

    first_year: int = static()
    release_areas: tuple[int, ...] = static()
    released: Array  # [year, release area], from `first_year`
    same_season: Array
    cells: Array  # [row]: a flat position in [year, sex, release area, area]
    uniforms: Array  # for the residuals
    loss: Setting = static()
    detection: Setting = static()

    @property
    def counts(self) -> bool:
        return True

    def marking(self, scope: Scope) -> Marking:
        years, areas = self.first_year + np.arange(len(self.released)), len(scope.language.areas)
        scope = scope.in_years(years).along("area")
        detection, loss = (
            jnp.broadcast_to(resolve(rate, scope), (areas, len(years))).T for rate in (self.detection, self.loss)
        )
        marks = jnp.maximum(self.released - self.same_season / detection[:, list(self.release_areas)], 0)
        return Marking(marks[:, :, None] * np.eye(areas)[list(self.release_areas)][None], jnp.exp(-loss), detection)

    def noise(self, trajectory: Trajectory, values: Values) -> Poisson:
        start = self.first_year - trajectory.first_year
        years, marking = slice(start, start + len(self.released)), self.marking(trajectory.scope(values))
        series = {name: rows[years] for name, rows in trajectory.series.items() if name.endswith(SEXES)}

        def advance(at_large: Array, year: tuple[Array, Array, Any]) -> tuple[Array, Array]:
            new, kept, own = year
            rates = trajectory.rates if own is None else own
            return trajectory.dynamics.carry_marks(rates, at_large + new) * kept, at_large

        if trajectory.marks is None:
            (new, kept), yearly = (
                marking.changes(series),
                jax.tree.map(lambda rates: rates[years], trajectory.yearly_rates),
            )
            _, at_large = lax.scan(advance, jnp.zeros(new.shape[1:]), (new, kept, yearly))
        else:
            at_large = trajectory.marks[self.name][years]
        landed = _by_sex(series, "harvest") * trajectory.landed_share(years) * marking.detection[:, None, :]
        return Poisson((at_large * landed[:, :, None, :]).reshape(-1)[self.cells] + 1e-12)
