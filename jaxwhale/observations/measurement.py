"""Observations of anything that an expression can say, with a distribution chosen by name."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import Setting, Values, resolve
from jaxwhale.observations.base import Observation
from jaxwhale.observations.distributions import Beta, Binomial, Gamma, Multinomial, NegativeBinomial, PoissonCounts
from jaxwhale.observations.noise import LogNormal, Noise, Normal, YearLinks

SPREADS = ("sd", "log_sd", "cv", "size", "precision")
_NEVER_QUITE = 1e-12


@pytree
class Measurement(Observation):
    """Its NLL is the whole negative log density."""

    distribution: str = static()
    settings: tuple[tuple[str, Setting], ...] = static()
    title: str = static()
    areas: Array  # [row, area]
    ages: Array | None
    columns: dict[str, Array]
    uniforms: Array  # for the residuals of counts
    trials: Array | None
    samples: Array | None  # of a composition: the number of each row's sample
    year_links: YearLinks | None

    @property
    def variance_settings(self) -> tuple[Setting, ...]:
        linking = (self.year_links.correlation or 0.0,) if self.year_links else ()
        return (*(setting for key, setting in self.settings if key in SPREADS), *linking)

    def measure(self, unit: str) -> str:
        return self.title

    def nll(self, trajectory: Trajectory, values: Values) -> Array:
        return super().nll(trajectory, values) + super().constant(trajectory, values)

    def constant(self, trajectory: Trajectory, values: Values) -> Array:
        """Under a known variance this completes the density of the weighted rows, which have variance/weight."""
        if self.spread_weight is not None or self.distribution not in ("normal", "lognormal"):
            return jnp.zeros(())
        sharp = self.noise(trajectory, values).sharpened(self.weight)
        return self.total(sharp.nll(self.observed) + sharp.constant(self.observed)) - self.nll(trajectory, values)

    def noise(self, trajectory: Trajectory, values: Values) -> Noise:
        scope = self.of_rows(trajectory, values, self.areas)
        scope = scope.at(parameters={**scope.parameters, **self.columns}, columns=tuple(self.columns), age=self.ages)
        given = {key: resolve(setting, scope) + jnp.zeros(len(self.years)) for key, setting in self.settings}
        if self.distribution not in ("normal", "lognormal"):
            return self._other(given)
        variance = self._variance(given)
        links = self.year_links.of(variance, scope) if self.year_links else None
        if self.distribution == "normal":
            return Normal(given["mean"], variance, links)
        log_median = jnp.log(given["median"]) if "median" in given else jnp.log(given["mean"]) - variance / 2
        return LogNormal(log_median, variance, jnp.ones_like(variance), links)

    def _variance(self, given: dict[str, Array]) -> Array:
        """Beside a covariance between years, the stated spread is additional."""
        tabled = self.year_links.covariance if self.year_links else None
        stated = jnp.log1p(given["cv"] ** 2) if "cv" in given else given.get("sd", given.get("log_sd", 0.0)) ** 2
        return jnp.asarray(stated if tabled is None else stated + jnp.diagonal(tabled))

    def _other(self, given: dict[str, Array]) -> Noise:
        if self.distribution == "poisson":
            return PoissonCounts(given["mean"] + _NEVER_QUITE, self.uniforms)
        if self.distribution == "negative-binomial":
            return NegativeBinomial(given["mean"] + _NEVER_QUITE, given["size"], self.uniforms)
        if self.distribution == "beta":
            return Beta(given["mean"], given["precision"])
        if self.distribution == "gamma":
            return Gamma(given["mean"], given["cv"] ** -2)
        trials = jnp.asarray(self.trials)
        if self.samples is None:
            return Binomial(trials, _NEVER_QUITE + (1 - 2 * _NEVER_QUITE) * given["probability"], self.uniforms)

        def normalised(shares: Array, samples: Array) -> Array:
            return shares / (jax.ops.segment_sum(shares, samples, len(shares))[samples] + 1e-300)

        chance = normalised(normalised(given["share"], self.samples) + _NEVER_QUITE, self.samples)
        return Multinomial(trials, chance, self.samples, self.uniforms)
