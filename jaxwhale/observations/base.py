"""What every kind of observation provides."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import Setting, Values
from jaxwhale.observations.noise import LogNormal, Noise, Normal, log_density_given_the_rest

LEAST_FOR_SIGMA = 3  # rows


def fixed_uniforms(name: str, count: int) -> np.ndarray:
    """For the quantile residuals of an observation's counts. They are the same in every run."""
    return np.random.default_rng(list(name.encode())).random(count)


@pytree
class Observation:
    """A weight multiplies the log-likelihood, which is to divide the variance by it.

    Where the variance is estimated, the two part: the real data scatter by the estimate, whatever their weight.
    Simulated data always have the divided variance, and `spread_weight` lets them be fitted as what they are.
    """

    name: str = static()
    labels: tuple[str, ...] = static()  # of the series
    series: Array  # [row]: a position in `labels`
    years: Array
    observed: Array
    used: Array  # 1, or 0 for a row that is held out
    weight: Array
    free_variance: bool = static(default=False)  # whether a free parameter enters the variance
    spread_weight: Array | None = None  # the weight for real data and 1 for simulated; None where the two agree
    spanning: bool = static(default=False)  # whether a row covers several areas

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

    @property
    def variance_settings(self) -> tuple[Setting, ...]:
        return ()

    @property
    def scalable(self) -> bool:
        """Whether the variance can be divided by a weight."""
        return True

    @property
    def sharpness(self) -> Array:
        """What the variance of the rows at hand is divided by."""
        return self.weight if self.spread_weight is None else self.weight / self.spread_weight

    def of_rows(self, trajectory: Trajectory, values: Values, areas: Array | None) -> Scope:
        """In which expressions have a value for each row. `areas` are weights [row, area]."""
        return trajectory.scope(values).in_years(self.years, weights=areas, spanning=self.spanning)

    def noise(self, trajectory: Trajectory, values: Values) -> Noise:
        """The distribution before any weight."""
        raise NotImplementedError

    def scatter(self, trajectory: Trajectory, values: Values) -> Noise:
        """The distribution that the rows at hand are taken to follow."""
        return self.noise(trajectory, values).sharpened(self.sharpness)

    def mask_up_to(self, year: int) -> np.ndarray:
        """A series goes whole if so few rows remain that the stock could pass through them and its sigma vanish."""
        kept = (np.asarray(self.years) <= year) * np.asarray(self.used)
        least = LEAST_FOR_SIGMA if self.estimated_variances else 0
        return kept * (np.bincount(self.series, kept) >= np.minimum(least, np.bincount(self.series)))[self.series]

    def simulated(self, rows: Array) -> Self:
        """With simulated rows in place of the real ones."""
        spread_weight = None if self.spread_weight is None else self.spread_weight / self.spread_weight
        return replace(self, observed=rows, spread_weight=spread_weight)

    def closed_forms(self, trajectory: Trajectory, values: Values) -> dict[str, Array]:
        """Nuisance parameters at their closed-form estimates. One that is named in `values` is held there."""
        return {}

    def nll(self, trajectory: Trajectory, values: Values) -> Array:
        noise = self.noise(trajectory, values)
        total = self.weight * self.total(noise.nll(self.observed))
        if self.spread_weight is None:
            return total
        return total + (self.spread_weight - self.weight) * self.total(noise.spread_term(self.observed))

    def constant(self, trajectory: Trajectory, values: Values) -> Array:
        return self.weight * self.total(self.noise(trajectory, values).constant(self.observed))

    def log_densities(self, trajectory: Trajectory, values: Values) -> Array:
        """Of each row given the others, with its weight. Independent rows add up to −(nll + constant)."""
        noise = self.noise(trajectory, values)
        if self.spread_weight is None and isinstance(noise, LogNormal | Normal):
            return log_density_given_the_rest(noise.sharpened(self.weight), self.observed)
        return self.weight * log_density_given_the_rest(noise, self.observed)

    def integration(self, trajectory: Trajectory, values: Values) -> Array:
        """What `nll` gains when the closed forms are integrated out, under flat priors on their logarithms.

        For a sigma alone that is a constant.
        """
        return jnp.zeros(())

    def degrees_of_freedom(self) -> np.ndarray:
        """Behind each series' closed-form sigma. Its posterior exists only if they are positive."""
        return self._spread_rows()

    def luck(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        """The random numbers that `draw_closed_forms` needs for `count` draws."""
        return {
            f"sigma_{label}": np.sqrt(size / np.maximum(rng.chisquare(degrees, count), 1e-200))
            for label, size, degrees in zip(self.labels, self._spread_rows(), self.degrees_of_freedom(), strict=True)
            if self.estimated_variances
        }

    def draw_closed_forms(self, trajectory: Trajectory, values: Values, luck: Values) -> dict[str, Array]:
        """From their posterior, given all else."""
        estimates = self.closed_forms(trajectory, values)
        return {name: estimates[name] * luck[name] for name in estimates if name.startswith("sigma_")}

    def series_sum(self, rows: Array) -> Array:
        """Over each series' rows in use."""
        member = self.series[None, :] == np.arange(len(self.labels))[:, None]
        return (member * (self.used * rows)[None, :]).sum(1)

    def series_mean(self, rows: Array, weights: Array | float = 1.0) -> Array:
        """The weighted mean of each series over the rows in use; 0 for a series without any."""
        total = self.series_sum(jnp.asarray(weights))
        return self.series_sum(weights * rows) / jnp.where(total > 0, total, 1.0)

    def held(self, prefix: str, estimates: Array, values: Values) -> dict[str, Array]:
        names = [f"{prefix}_{label}" for label in self.labels]
        return {name: values.get(name, estimates[i]) for i, name in enumerate(names)}

    def total(self, rows: Array) -> Array:
        return jnp.where(self.used > 0, rows, 0.0).sum()

    def _spread_rows(self) -> np.ndarray:
        """How many rows each series counts as, for its variance."""
        weight = 1.0 if self.spread_weight is None else np.asarray(self.spread_weight)
        return weight * np.bincount(self.series, self.used, len(self.labels))
