"""The sex ratio of the catch. These data are also the catches, so they feed back into the dynamics."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.trajectory import Feedback, Trajectory
from jaxwhale.numerics.hypergeometric import hypergeometric_quantile
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Values
from jaxwhale.observations.base import Observation
from jaxwhale.observations.noise import Normal
from jaxwhale.observations.selectivity import Selectivity


@pytree
class SexRatio(Observation):
    """Rows are the sampled years of the fitted fisheries, in the order of `labels`; `observed` is their females."""

    likelihood: Literal["schweder", "brandao"] = static()
    selectivities: tuple[Selectivity, ...] = static()
    row_counts: tuple[int, ...] = static()
    first_year: int = static()
    # [year, fishery], the fitted fisheries first:
    catch: Array
    sampled: Array
    sampled_female: Array
    places: Array  # [fishery, area]

    @property
    def estimated_variances(self) -> int:
        return len(self.labels)

    def measure(self, unit: str) -> str:
        return "Females in the sample"

    def noise(self, trajectory: Trajectory, values: Values) -> Normal:
        expected, unit_variance = self._moments(trajectory, values)
        sigmas = jnp.stack(list(self._sigmas(expected, unit_variance, values).values()))
        return Normal(expected, self._by_row(sigmas**2) * unit_variance)

    def closed_forms(self, trajectory: Trajectory, values: Values) -> dict[str, Array]:
        return self._sigmas(*self._moments(trajectory, values), values)

    def removals(self) -> Array:
        """Catches [year, sex, area], split by the year's sample, or else by the fishery's pooled sample."""
        return self._by_sex_and_area(self.catch, self._females_caught())

    def generator(self, key: Array, values: Scope) -> Feedback:
        """Draws each year's females in the fitted fisheries from that year's stock. `values` holds the sigmas."""
        fitted = len(self.labels)
        years = self.first_year + jnp.arange(len(self.catch))
        scopes = (values.in_years(years, weights=self.places[i], wanted=self.catch[:, i] > 0) for i in range(fitted))
        selectivity = jnp.stack([pick(years, scope) for pick, scope in zip(self.selectivities, scopes, strict=True)], 1)
        errors = jax.random.normal(key, selectivity.shape)
        sigmas = jnp.stack([values[f"sigma_{label}"] for label in self.labels]) / jnp.sqrt(self.weight)
        recorded = self._females_caught()

        def draw(position: Array, abundance: dict[str, Array]) -> tuple[Array, Array]:
            female, male = (
                (self.places[:fitted] * abundance[name][None, :]).sum(1)
                for name in ("recruited_female", "recruited_male")
            )
            catch = self.catch[position, :fitted]
            whales = _whole(catch)
            expected, unit_variance = self._binomial(whales, female, male, selectivity[position])
            drawn = jnp.clip(jnp.round(expected + sigmas * jnp.sqrt(unit_variance) * errors[position]), 0, whales)
            females = jnp.concatenate([drawn * catch / whales, recorded[position, fitted:]])
            return self._by_sex_and_area(self.catch[position][None], females[None])[0], drawn

        return draw

    def subsample(self, key: Array, females_caught: Array) -> Array:
        """The females in each row's sample, drawn without replacement from the generated catch."""
        cells = self._cells
        sampled, whales = self.sampled[cells], _whole(self.catch[cells])
        chance = jax.random.uniform(key, sampled.shape)
        return (
            hypergeometric_quantile(chance, whales, females_caught[cells], _whole(sampled)) * sampled / _whole(sampled)
        )

    @property
    def _cells(self) -> tuple[Array, Array]:
        return self.years - self.first_year, self.series

    def _females_caught(self) -> Array:
        female = self.sampled_female.at[self._cells].set(self.observed)
        pooled = female.sum(0) / self.sampled.sum(0)
        return self.catch * jnp.where(self.sampled > 0, female / jnp.maximum(self.sampled, TINY), pooled[None, :])

    def _by_sex_and_area(self, catch: Array, females: Array) -> Array:
        return (jnp.stack([females, catch - females], 1)[..., None] * self.places[None, None]).sum(2)

    def _moments(self, trajectory: Trajectory, values: Values) -> tuple[Array, Array]:
        places = self.places[self.series]
        female, male = (trajectory.at(name, self.years, places) for name in ("recruited_female", "recruited_male"))
        years = self._by_fishery(self.years)
        scopes = [trajectory.scope(values).in_years(own, weights=self.places[i]) for i, own in enumerate(years)]
        selectivity = jnp.concatenate([pick(years[i], scopes[i]) for i, pick in enumerate(self.selectivities)])
        return self._binomial(self.sampled[self._cells], female, male, selectivity)

    def _binomial(self, size: Array, female: Array, male: Array, selectivity: Array) -> tuple[Array, Array]:
        """Expected females, and their variance before overdispersion."""
        share = 1 / (1 + selectivity * ((male + TINY) / (female + TINY)))
        expected = size * share
        return expected, (expected * (1 - share) if self.likelihood == "schweder" else expected) + 1e-12

    def _sigmas(self, expected: Array, unit_variance: Array, values: Values) -> dict[str, Array]:
        squares = self._by_fishery(self.used * (self.observed - expected) ** 2 / unit_variance)
        sizes = self._by_fishery(self.used)
        means = jnp.stack([rows.sum() / jnp.maximum(used.sum(), 1) for rows, used in zip(squares, sizes, strict=True)])
        return self.held("sigma", jnp.sqrt(self.sharpness * means + 1e-12), values)

    def _by_fishery(self, rows: Array) -> list[Array]:
        return jnp.split(rows, np.cumsum(self.row_counts)[:-1])

    def _by_row(self, by_fishery: Array) -> Array:
        return jnp.concatenate([jnp.full(count, by_fishery[i]) for i, count in enumerate(self.row_counts)])


def _whole(whales: Array) -> Array:
    """A fishery that is shared between strata has fractional numbers; draws are made on whole whales."""
    return jnp.maximum(jnp.round(whales), 1.0)
