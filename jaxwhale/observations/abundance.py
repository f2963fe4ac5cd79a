"""Lognormal observations of abundance: surveys (q = 1) and indices."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import TINY, Setting, Values, resolve_by_row
from jaxwhale.observations.base import Observation
from jaxwhale.observations.noise import BetweenYears, Correlation, LogNormal, YearLinks


@pytree
class Abundance(Observation):
    """The variance is `variance` (data), else `sigma` squared (parameters), else estimated in closed form."""

    component: str = static()
    areas: Array  # [row, area]
    q: tuple[Setting, ...] | None = static()  # by series; None for the closed form
    variance: Array | None
    sigma: tuple[Setting, ...] | None = static()
    additional_variance: tuple[Setting, ...] | None = static()
    correlation: Correlation | None  # between series
    year_links: YearLinks | None

    @property
    def estimated_variances(self) -> int:
        return len(self.labels) if self.variance is None and self.sigma is None else 0

    @property
    def closed_form_names(self) -> list[str]:
        return [f"q_{label}" for label in self.labels if self.q is None] + super().closed_form_names

    @property
    def variance_settings(self) -> tuple[Setting, ...]:
        linking = (self.year_links.correlation or 0.0,) if self.year_links else ()
        return (*(self.sigma or ()), *(self.additional_variance or ()), *linking)

    @property
    def absolute(self) -> bool:
        return self.q == (1.0,) * len(self.labels)

    def measure(self, unit: str) -> str:
        return f"Abundance ({unit})" if self.absolute else "Index"

    def noise(self, trajectory: Trajectory, values: Values) -> LogNormal:
        return self._noise_and_closed_forms(trajectory, values)[0]

    def closed_forms(self, trajectory: Trajectory, values: Values) -> dict[str, Array]:
        return self._noise_and_closed_forms(trajectory, values)[1]

    def constant(self, trajectory: Trajectory, values: Values) -> Array:
        """Under a known variance this completes the density of the weighted rows, which have variance/weight."""
        if self.spread_weight is not None:
            return super().constant(trajectory, values)
        noise = self.noise(trajectory, values)
        unweighted = (1 - self.weight) * noise.spread_term(self.observed)
        return self.total(noise.sharpened(self.weight).constant(self.observed) + unweighted)

    def integration(self, trajectory: Trajectory, values: Values) -> Array:
        """After Walters and Ludwig (1994): the likelihood is normal in ln q."""
        if self.q is not None:
            return jnp.zeros(())
        shift, colour = self._posterior_of_log_q(self.noise(trajectory, values))
        return -0.5 * (shift**2).sum() - jnp.log(jnp.sqrt(2 * jnp.pi) * jnp.diagonal(colour)).sum()

    def degrees_of_freedom(self) -> np.ndarray:
        return super().degrees_of_freedom() - (self.q is None)

    def luck(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        of_q = {f"q_{label}": rng.standard_normal(count) for label in self.labels if self.q is None}
        return super().luck(rng, count) | of_q

    def draw_closed_forms(self, trajectory: Trajectory, values: Values, luck: Values) -> dict[str, Array]:
        sigmas = super().draw_closed_forms(trajectory, values, luck)
        if self.q is not None:
            return sigmas
        noise, estimates = self._noise_and_closed_forms(trajectory, {**values, **sigmas})
        names = [f"q_{label}" for label in self.labels]
        shift, colour = self._posterior_of_log_q(noise)
        factors = jnp.exp((colour * (shift + jnp.stack([luck[name] for name in names]))[None, :]).sum(1))
        return sigmas | {name: estimates[name] * factors[i] for i, name in enumerate(names)}

    def _posterior_of_log_q(self, noise: LogNormal) -> tuple[Array, Array]:
        """About the closed form, ln q is colour @ (shift + standard normals)."""
        root = jnp.sqrt(self.weight)
        if self.correlation is None:
            precision = self.series_sum(
                _whitened(jnp.ones_like(noise.variance), noise.variance, noise.correlation) ** 2
            )
            return jnp.zeros(len(self.labels)), jnp.diag(precision**-0.5 / root)
        shift = root * (self.correlation.q_whiten * noise.errors(self.observed)[None, :]).sum(1)
        return shift, self.correlation.q_colour / root

    def _noise_and_closed_forms(self, trajectory: Trajectory, values: Values) -> tuple[LogNormal, dict[str, Array]]:
        known = jnp.ones_like(self.observed) if self.variance is None else self.variance
        scope = self.of_rows(trajectory, values, self.areas)
        variance = known if self.sigma is None else resolve_by_row(self.sigma, self.series, scope, jnp.square)
        if self.additional_variance is not None:
            variance = variance + resolve_by_row(self.additional_variance, self.series, scope)
        links = self.year_links.of(variance, scope) if self.year_links else None
        log_abundance = jnp.log(trajectory.at(self.component, self.years, self.areas) + TINY)
        log_ratio = jnp.log(self.observed) - log_abundance
        closed_forms: dict[str, Array] = {}
        if self.q is None:
            if links is None:
                log_q = self.series_mean(log_ratio, 1 / variance)
            else:
                design, seen = (_whitened(rows, variance, links) for rows in (jnp.ones_like(variance), log_ratio))
                log_q = self.series_sum(design * seen) / jnp.maximum(self.series_sum(design**2), 1e-300)
            closed_forms |= self.held("q", jnp.exp(log_q), values)
            if closed_forms.keys() & values.keys():
                log_q = jnp.log(jnp.stack(list(closed_forms.values())))
            log_q = log_q[self.series]
        else:
            log_q = resolve_by_row(self.q, self.series, scope, jnp.log)
        if self.estimated_variances:
            spread = jnp.sqrt(self.sharpness * self.series_mean((log_ratio - log_q) ** 2) + 1e-20)
            sigmas = self.held("sigma", spread, values)
            variance = (jnp.stack(list(sigmas.values())) ** 2)[self.series]
            closed_forms |= sigmas
        return LogNormal(log_abundance + log_q, variance, known, self.correlation or links), closed_forms


def _whitened(rows: Array, variance: Array, links: Correlation | BetweenYears | None) -> Array:
    return rows / jnp.sqrt(variance) if links is None else links.whitened(rows / jnp.sqrt(variance))


def correlation_by_year(covariance: np.ndarray, years: np.ndarray, series: np.ndarray) -> Correlation:
    """Factor, for each year, the correlations of the series present in it."""
    deviation = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviation, deviation)
    partners = np.zeros((len(years), len(covariance)), int)
    colour, whiten = np.zeros(partners.shape), np.zeros(partners.shape)
    for year in np.unique(years):
        rows = np.flatnonzero(years == year)
        factor = np.linalg.cholesky(correlation[np.ix_(series[rows], series[rows])])
        partners[rows, : len(rows)] = rows
        colour[rows, : len(rows)] = factor
        whiten[rows, : len(rows)] = np.linalg.inv(factor)
    design = (whiten[:, :, None] * (np.eye(len(covariance)) / deviation)[series][partners]).sum(1)
    inverse = np.linalg.inv(np.linalg.cholesky(design.T @ design))
    return Correlation._make((partners, colour, whiten, inverse @ design.T, inverse.T))
