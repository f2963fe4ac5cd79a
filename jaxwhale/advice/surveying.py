"""The surveys that a trial draws from the true stock."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.numerics.rows import take
from jaxwhale.numerics.scope import Field, Scope
from jaxwhale.numerics.values import TINY, Setting, resolve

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


class Stratum(NamedTuple):
    """A part of a small area whose whales are counted with one catchability."""

    small_area: int
    counted: tuple[float, ...]  # 1 for each of its areas
    covered: tuple[float, ...]  # and for each area of the real surveys, for which the settings are written
    q: Setting
    additional_variance: Setting
    reads_stock: bool

    def settings(self, scope: Scope) -> Array:
        """q and the additional variance, on a last axis."""
        scope = scope.at(weights=np.array(self.covered), spanning=sum(self.covered) > 1)
        each = (resolve(one, scope) + jnp.zeros(jnp.shape(scope.year)) for one in (self.q, self.additional_variance))
        return jnp.stack(list(each), -1)


class Surveying(NamedTuple):
    years: range
    delay: int  # until a rule knows the result
    component: str
    errors: Literal["lognormal", "iwc"]
    deterministic: bool
    cv: Setting
    true_cv: Setting
    strata: tuple[Stratum, ...]

    @property
    def has_additional_variance(self) -> bool:
        return any(stratum.additional_variance != 0 for stratum in self.strata)

    def surveyor(self, scope: Scope, unfished: Array, luck: SurveyLuck) -> Callable[[Array, dict], Estimates]:
        """A function from a survey's number and that year's abundance to its estimates for every unit."""
        years = np.array(self.years)
        yearly, counted = scope.in_years(years), np.array([stratum.counted for stratum in self.strata])
        cvs = [resolve(setting, yearly) + np.zeros(len(years)) for setting in (self.cv, self.true_cv)]
        known = [None if stratum.reads_stock else stratum.settings(yearly) for stratum in self.strata]
        member = np.arange(len(unfished))[:, None] == [stratum.small_area for stratum in self.strata]

        def drawn(number: Array, abundance: dict[str, Array]) -> Estimates:
            year, (cv, true_cv), given, own = take(jax.tree.map(jnp.asarray, (years, cvs, known, luck)), number)
            stock = {
                name.replace("1+", "one_plus"): Field(values=numbers, axes=("area",), whales=True)
                for name, numbers in abundance.items()
            }
            now = scope.at(year=year, fields={**scope.fields, **stock}, notes={})
            pairs = zip(self.strata, given, strict=True)
            q, variance = jnp.stack([stratum.settings(now) if row is None else row for stratum, row in pairs], 1)
            whales = jnp.maximum((counted * abundance[self.component][None, :]).sum(1), TINY)
            present, expected = ((member * numbers[None, :]).sum(1) for numbers in (whales, q * whales))
            if self.has_additional_variance:  # independent between strata, as between the real surveys
                spread = (member * ((q * whales) ** 2 * jnp.expm1(variance))[None, :]).sum(1)
                true_cv = jnp.sqrt((1 + true_cv**2) * (1 + spread / jnp.maximum(expected, TINY) ** 2) - 1)
            seen = self.seen(present, unfished, cv, true_cv, expected / present, own)
            return seen.with_total() if len(present) > 1 else seen

        return drawn

    def seen(self, whales: Array, unfished: Any, cv: Array, true_cv: Array, bias: Array, luck: SurveyLuck) -> Estimates:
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
