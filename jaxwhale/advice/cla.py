"""The posterior behind the IWC's Catch Limit Algorithm, by quadrature. docs/rules.md has the equations.

Productivity takes Gauss-Legendre nodes. For each, K takes a grid that closes in on the least K to survive the
catches, because depletion rises very steeply just above it. The bias of the surveys is integrated out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice.history import History
from jaxwhale.numerics.logarithms import log_normal_cdf, quick_log
from jaxwhale.numerics.roots import bisect

PROTECTION_LEVEL = 0.54
_MOST_PRODUCTIVITY, _GROWTH = 0.05, 1.4184
_LOG_MOST_BIAS = float(np.log(1.6667))
_DATA_WEIGHT = 1 / 16
_BIAS_NODES = 40


class Grid(NamedTuple):
    productivities: int
    sizes: int
    nearest: float  # the log of how far the first K lies above the least, as a share of it
    furthest: float  # the last K, as a multiple of the largest estimate or of all catches


FINE, QUICK = Grid(96, 3000, -18.0, 1e4), Grid(16, 128, -10.0, 100.0)


class Posterior(NamedTuple):
    """Arrays are [productivity, K]; `weights` are of the cells between two K, and add up to 1."""

    productivity: Array
    K: Array
    depletion: Array
    weights: Array

    @property
    def catch_for_unit_slope(self) -> Array:
        """It goes on below zero under the protection level, which keeps the cell that holds that level right."""
        above = self.depletion - PROTECTION_LEVEL
        return self.productivity * self.K * jnp.maximum(self.depletion, PROTECTION_LEVEL) * above

    def chance_below(self, values: Array, level: Array | float) -> Array:
        """For values that rise with K, wherever they are near the level."""
        low, width = values[:, :-1], jnp.maximum(jnp.diff(values), 1e-300)
        return (self.weights * jnp.clip((level - low) / width, 0, 1)).sum()

    def quantile(self, values: Array, chance: Array | float) -> Array:
        """0 if it would be negative."""
        low, density = values[:, :-1], self.weights / jnp.maximum(jnp.diff(values), 1e-100)

        def below(level: Array) -> Array:
            return jnp.clip((level - low) * density, 0, self.weights).sum()

        top = lax.stop_gradient(jnp.log(values.max()))
        rough = lax.stop_gradient(jnp.exp(bisect(lambda log: below(jnp.exp(log)) < chance, top - 32, top, 18)))
        # Within a cell the distribution is a straight line, so a Newton step ends the search, and carries derivatives.
        slope = lax.stop_gradient(jnp.where((low <= rough) & (rough < values[:, 1:]), density, 0.0).sum())
        step = jnp.clip((chance - below(rough)) / jnp.maximum(slope, 1e-300), -rough, rough)
        return jnp.where(below(jnp.zeros(())) < chance, rough + step, 0.0)


def posterior(history: History, grid: Grid) -> Posterior:
    last = (history.year - history.years[0]).astype(int)
    catches = jnp.asarray(history.catches)
    catches = jnp.where((jnp.arange(len(catches)) == last - 1) & (catches.sum() <= 0), 1.0, catches)
    first, (nodes, spans) = jnp.argmax(catches > 0), np.polynomial.legendre.leggauss(grid.productivities)
    productivity = (nodes + 1) / 2 * _MOST_PRODUCTIVITY
    least = _least_K(lax.stop_gradient(catches), first, last, _GROWTH * productivity)[:, None]
    most = grid.furthest * jnp.maximum(jnp.where(history.known, history.estimates, 0.0).max(), catches.sum())
    step = lax.stop_gradient(jnp.log(most / least) - grid.nearest) / (grid.sizes - 1)
    above = jnp.exp(grid.nearest + step * np.arange(grid.sizes))
    K = least * (1 + above)
    depletion, slope, log_likelihood = _fit(history, catches, first, last, _GROWTH * productivity[:, None], K)
    density = jnp.exp(log_likelihood - lax.stop_gradient(log_likelihood.max())) * slope * above / (1 + above)
    weights = (density[:, 1:] + density[:, :-1]) * step * spans[:, None]
    return Posterior(jnp.asarray(productivity[:, None]), K, depletion, weights / weights.sum())


def _least_K(catches: Array, first: Array, last: Array, growth: np.ndarray) -> Array:
    def survives(log_K: Array) -> Array:
        per_whale = jnp.exp(-log_K)

        def year(t: Array, depletion: Array) -> Array:
            return jnp.maximum(depletion + growth * depletion * (1 - depletion**2) - catches[t] * per_whale, 0)

        return lax.fori_loop(first, last, year, jnp.ones(len(growth))) > 0

    ends = (jnp.full(len(growth), jnp.log(end)) for end in (1.01 * catches.sum(), catches.max() / 2))
    return jnp.exp(bisect(survives, next(ends), next(ends), 30))


def _fit(
    history: History, catches: Array, first: Array, last: Array, growth: np.ndarray, K: Array
) -> tuple[Array, ...]:
    """Depletion in the limit's year, its slope in ln K, and the log of the likelihood with the bias integrated out."""
    per_whale = 1 / K

    def run(state: tuple[Array, Array], start: Array, stop: Array) -> tuple[Array, Array]:
        def year(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (depletion, slope), taken = state, catches[t] * per_whale
            crowding = growth * depletion**2
            return depletion * (1 + growth - crowding) - taken, slope * (1 + growth - 3 * crowding) + taken

        return lax.fori_loop(start, stop, year, state)

    def survey(carry: tuple, row: tuple[Array, ...]) -> tuple[tuple, Array | None]:
        (state, now, sums), (year, known, positive, log_estimate, precision, one_sighting) = carry, row
        then = jnp.where(known, jnp.clip(year - history.years[0], now, last), now).astype(int)
        state = run(state, now, then)
        miss = lax.cond(positive, lambda: log_estimate - quick_log(jnp.maximum(state[0] * K, 1e-300)), lambda: 0 * K)
        seen = jnp.where(known & ~positive, 1 / one_sighting, 0.0)
        sums = sums[0] + precision * miss**2, sums[1] + precision * miss, sums[2] + seen * state[0] * K
        return (state, then, sums), None if history.whitening is None else miss

    precision = jnp.where(history.positive, history.cvs**-2, 0.0)
    rows = history.survey_years, history.known, history.positive, history.logs, precision, history.one_sighting
    start = (jnp.ones_like(K), 0 * K), jnp.minimum(first, last), (0 * K,) * 3
    (state, now, (squares, linear, sightings)), misses = lax.scan(survey, start, rows)
    total = precision.sum()
    if misses is not None:
        whitening = history.positive[:, None] * history.whitening * jnp.where(history.positive, 1 / history.cvs, 0.0)
        errors, ones = jnp.tensordot(whitening, misses, 1), whitening.sum(1)
        squares, linear, total = (errors**2).sum(0), jnp.tensordot(ones, errors, 1), (ones**2).sum()
    total = jnp.maximum(total, 1e-300)
    centre, variance = linear / total, 1 / (_DATA_WEIGHT * total)
    over_bias = lax.cond(
        (history.known & ~history.positive).any(),
        lambda: _over_bias_with_zeros(centre, variance, _DATA_WEIGHT * sightings),
        lambda: centre + log_normal_cdf((_LOG_MOST_BIAS - centre - variance) / jnp.sqrt(variance)),
    )
    return (*run(state, now, last), over_bias - _DATA_WEIGHT * (squares - linear * centre) / 2)


def _over_bias_with_zeros(centre: Array, variance: Array, expected: Array) -> Array:
    """The log of the integral over x = ln b of exp(x − (x − centre)²/2v − expected·eˣ), about its own peak."""

    def height(x: Array) -> Array:
        return x - (x - centre) ** 2 / (2 * variance) - expected * jnp.exp(x)

    def newton(_: Array, x: Array) -> Array:
        rate = expected * jnp.exp(x)
        return jnp.minimum(x + (1 - (x - centre) / variance - rate) / (1 / variance + rate), _LOG_MOST_BIAS)

    # From above the peak, Newton's steps fall to it without passing it.
    start = jnp.minimum(centre + variance, _LOG_MOST_BIAS)
    start = jnp.minimum(start, jnp.log((50 + jnp.abs(centre) / variance) / (expected + 1e-300)))
    peak = lax.stop_gradient(lax.fori_loop(0, 12, newton, start))
    rate = lax.stop_gradient(expected * jnp.exp(peak))
    falling = jnp.maximum(1 - (peak - centre) / variance - rate, 0)
    low = peak - lax.stop_gradient(jnp.minimum(7 * jnp.sqrt(variance), jnp.minimum(25, 25 / (falling + 1e-9))))
    high = jnp.minimum(peak + 7 * lax.stop_gradient(1 / variance + rate) ** -0.5, _LOG_MOST_BIAS)
    nodes, spans = map(jnp.asarray, np.polynomial.legendre.leggauss(_BIAS_NODES))

    def add(i: Array, total: Array) -> Array:
        return total + spans[i] * jnp.exp(height(low + (high - low) * (nodes[i] + 1) / 2) - height(peak))

    return height(peak) + jnp.log(lax.fori_loop(0, _BIAS_NODES, add, 0 * centre) * (high - low))
