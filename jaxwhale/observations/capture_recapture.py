"""Matrices of resightings of living whales."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Note, Scope, packed
from jaxwhale.numerics.values import TINY, Setting, Values, resolve
from jaxwhale.observations.base import Observation
from jaxwhale.observations.noise import Poisson


@pytree
class CaptureRecapture(Observation):
    """Expected recaptures are n(y)·n(y′)·exp(−M·(y′ − y))/(share·N(y′)). A missing cell has no row."""

    component: str = static()
    areas: Array  # [row, area]
    pairs: Array  # n(y)·n(y′)
    lags: Array
    uniforms: Array  # for the residuals
    mortality: Setting = static()
    share: Setting = static()  # of the component that can be captured

    @property
    def counts(self) -> bool:
        return True

    def noise(self, trajectory: Trajectory, values: Values) -> Poisson:
        scope = self.of_rows(trajectory, values, self.areas)
        abundance = resolve(self.share, scope) * trajectory.at(self.component, self.years, self.areas) + TINY
        return Poisson(self.pairs * jnp.exp(-self._hazard(trajectory, scope)) / abundance + 1e-12)

    def _hazard(self, trajectory: Trajectory, scope: Scope) -> Array:
        if not isinstance(self.mortality, Expression):
            return resolve(self.mortality, scope) * self.lags

        def in_year(year: Array) -> tuple[Array, dict[str, Note]]:
            between = (self.years - self.lags <= year) & (year < self.years)
            then = scope.at(year=year, wanted=between, notes={})
            return jnp.where(between, resolve(self.mortality, then), 0.0), packed(then.notes)

        by_year, notes = jax.vmap(in_year)(trajectory.first_year + jnp.arange(len(trajectory.uncaught)))
        scope.keep(notes)
        return by_year.sum(0)
