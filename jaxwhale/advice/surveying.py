"""The surveys that a trial draws from the true stock."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.numerics.values import TINY, Setting

_MANY_SIGHTINGS, _MOST_SIGHTINGS = 70, 160  # from the first on, the count is its mean; the second is then out of reach
_MOST_DEGREES = 25


class SurveyLuck(NamedTuple):
    """Arrays are [survey, small area, ...]."""

    error: np.ndarray  # standard normal
    sightings: np.ndarray  # uniform
    squares: np.ndarray  # running sums of squared standard normals, for a chi-squared

    @classmethod
    def draw(cls, rng: np.random.Generator, surveys: int, areas: int, with_sightings: bool) -> "SurveyLuck":
        """A later survey never changes an earlier one's luck."""
        error, rest = (np.random.default_rng(seed) for seed in rng.integers(2**63, size=2))
        normals = rest.standard_normal((surveys, areas, 2 + _MOST_DEGREES * with_sightings))
        uniform = np.exp(-(normals[..., :2] ** 2).sum(2) / 2)
        return cls(error.standard_normal((surveys, areas)), uniform, np.cumsum(normals[..., 2:] ** 2, 2))


class Estimates(NamedTuple):
    estimates: Array
    cvs: Array
    one_sighting: Array

    def with_total(self) -> "Estimates":
        """Of the small areas, and then of all together."""
        total = self.estimates.sum()
        variance = jnp.where(
            total > 0, ((self.estimates / jnp.where(total > 0, total, 1.0) * self.cvs) ** 2).sum(), 1.0
        )
        return Estimates._make(map(jnp.append, self, (total, jnp.sqrt(variance), self.one_sighting.mean())))


class Surveying(NamedTuple):
    years: range
    delay: int  # until a rule knows the result
    component: str
    errors: Literal["lognormal", "iwc"]
    deterministic: bool
    cv: Setting
    true_cv: Setting
    bias: Setting

    def seen(self, whales: Array, unfished: Any, cv: Array, true_cv: Array, bias: Array, luck: SurveyLuck) -> Estimates:
        whales = jnp.maximum(whales, TINY)
        if self.errors == "iwc":
            return self._by_sightings(whales, unfished, cv, bias, luck)
        variance = jnp.log1p(true_cv**2)
        error = 0.0 if self.deterministic else jnp.sqrt(variance) * luck.error - variance / 2
        return Estimates(bias * whales * jnp.exp(error), cv + 0 * whales, jnp.ones_like(whales))

    def _by_sightings(self, whales: Array, unfished: Array, cv: Array, bias: Array, luck: SurveyLuck) -> Estimates:
        """As in the IWC's trials: a count of sightings, and further error that the reported CV leaves out."""
        scale = cv**2 / 0.04
        further, per_sighting = 0.02 * scale + 0.1, 0.012 * scale + 0.013
        expected = whales / (per_sighting * unfished)
        if self.deterministic:
            count, one_sighting, scatter = expected, bias * per_sighting * unfished, jnp.ones(())
        else:
            # The count is whole, so it would hide the stock from a derivative. Its ratio to its mean is the luck.
            mean = lax.stop_gradient(expected)
            count = jnp.where(mean < _MANY_SIGHTINGS, _poisson(mean, luck.sightings) / mean, 1.0) * expected
            one_sighting = bias * per_sighting * unfished * jnp.exp(jnp.sqrt(jnp.log1p(further)) * luck.error)
            degrees = jnp.clip(jnp.round(2.9 / (further + per_sighting) - 1), 5, _MOST_DEGREES)
            scatter = jnp.asarray(luck.squares)[:, degrees.astype(int) - 1] / degrees
        variance = jnp.log1p(scale * (0.02 + 0.012 / (per_sighting * jnp.where(count > 0, count, 1.0)))) * scatter
        return Estimates(one_sighting * count, jnp.sqrt(variance), one_sighting)


def _poisson(mean: Array, chance: Any) -> Array:
    """By inversion, so that rules which leave different stocks still meet the same luck."""
    counts = np.arange(_MOST_SIGHTINGS)
    factorials = np.array([math.lgamma(count + 1) for count in counts])
    chances = jnp.exp(counts[:, None] * jnp.log(mean) - mean - factorials[:, None])

    def add(total: Array, one: Array) -> tuple[Array, Array]:
        return total + one, total + one < chance

    return lax.scan(add, jnp.zeros_like(mean), chances)[1].sum(0)
