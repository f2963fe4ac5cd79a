"""What every kind of observation provides."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import Values
from jaxwhale.observations.noise import Noise


@pytree
class Observation:
    name: str = static()
    labels: tuple[str, ...] = static()  # of the series
    series: Array  # [row]: a position in `labels`
    years: Array
    observed: Array
    used: Array  # 1, or 0 for a row that is held out
    weight: Array

    @property
    def counts(self) -> bool:
        """Whether rows are small counts, best judged by their running total."""
        return False

    def measure(self, unit: str) -> str:
        """What the rows hold, for the axis of a plot. `unit` is that of abundance."""
        return "Recaptures, running total" if self.counts else "Value"

    @property
    def estimated_variances(self) -> int:
        """How many variances are estimated in closed form. They count in the AIC."""
        return 0

    @property
    def closed_form_names(self) -> list[str]:
        return [f"sigma_{label}" for label in self.labels if self.estimated_variances]

    def noise(self, trajectory: Trajectory, values: Values) -> Noise:
        raise NotImplementedError

    def closed_forms(self, trajectory: Trajectory, values: Values) -> dict[str, Array]:
        """Nuisance parameters at their closed-form estimates. One that is named in `values` is held there."""
        return {}

    def nll(self, trajectory: Trajectory, values: Values) -> Array:
        return self._total(self.noise(trajectory, values).nll(self.observed))

    def constant(self, trajectory: Trajectory, values: Values) -> Array:
        return self._total(self.noise(trajectory, values).constant(self.observed))

    def series_mean(self, rows: Array, weights: Array | float = 1.0) -> Array:
        """The weighted mean of each series over the rows in use; 0 for a series without any."""
        member = (self.series[None, :] == np.arange(len(self.labels))[:, None]) * (self.used * weights)[None, :]
        total = member.sum(1)
        return (member * rows[None, :]).sum(1) / jnp.where(total > 0, total, 1.0)

    def held(self, prefix: str, estimates: Array, values: Values) -> dict[str, Array]:
        names = [f"{prefix}_{label}" for label in self.labels]
        return {name: values.get(name, estimates[i]) for i, name in enumerate(names)}

    def _total(self, rows: Array) -> Array:
        return self.weight * jnp.where(self.used > 0, rows, 0.0).sum()
