"""The posterior behind the IWC's Catch Limit Algorithm, by quadrature. docs/rules.md has the equations.

Productivity takes Gauss-Legendre nodes. For each, K takes a grid that closes in on the least K to survive the
catches, because depletion rises very steeply just above it. The bias of the surveys is integrated out.

A stock that was nearly wiped out multiplies any change in K by up to exp(0.07) a year, so after old whaling the K that
matter differ by less than floating point can hold. Each trajectory is therefore carried as its distance d from the
critical one, D*, which has the least K and ends at zero. With g = 1.4184·μ, and without approximation,

    d′ = d·(1 + g − 3g·D*² − 3g·D*·d − g·d²) + C·(1/K_least − 1/K).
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
MOST_GROWTH = _MOST_PRODUCTIVITY * _GROWTH
_LOG_MOST_BIAS = float(np.log(1.6667))
DATA_WEIGHT = 1 / 16
_BIAS_NODES = 40
_SAME_DEPLETION = 1e-5


class Grid(NamedTuple):
    productivities: int
    sizes: int
    nearest: float  # the log of the stock that the first K leaves, as a share of the least K or estimate
    furthest: float  # the last K, as a multiple of the largest estimate or of all catches


FINE, QUICK = Grid(96, 3000, -12.0, 1e4), Grid(16, 128, -4.0, 100.0)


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

    @property
    def weight_at_the_edges(self) -> Array:
        return self.weights[:, 0].sum() + self.weights[:, -1].sum()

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


class _Critical(NamedTuple):
    """For each productivity, the trajectory that just fails to survive."""

    K: Array  # [productivity, 1]
    depletion: Array  # [year, productivity, 1]
    slope: Array  # of the last depletion in ln K


def posterior(history: History, grid: Grid) -> Posterior:
    last = jnp.maximum(history.year - history.years[0], 1).astype(int)
    catches = jnp.asarray(history.catches)
    catches = jnp.where((jnp.arange(len(catches)) == last - 1) & (catches.sum() <= 0), 1.0, catches)
    first, (nodes, spans) = jnp.argmax(catches > 0), np.polynomial.legendre.leggauss(grid.productivities)
    productivity = (nodes[:, None] + 1) / 2 * _MOST_PRODUCTIVITY
    critical = _critical(lax.stop_gradient(catches), first, last, _GROWTH * productivity)
    seen = jnp.where(history.positive, history.estimates, history.one_sighting)
    fewest = jnp.minimum(jnp.where(history.known, seen, jnp.inf).min() / critical.K, 1)
    most = grid.furthest * jnp.maximum(jnp.where(history.known, history.estimates, 0.0).max(), catches.sum())
    nearest = lax.stop_gradient(grid.nearest + jnp.log(fewest / critical.slope))
    step = lax.stop_gradient(jnp.log(most / critical.K) - nearest) / (grid.sizes - 1)
    above = jnp.exp(nearest + step * np.arange(grid.sizes))
    depletion, slope, log_likelihood = _fit(history, catches, first, last, _GROWTH * productivity, critical, above)
    density = jnp.exp(log_likelihood - lax.stop_gradient(log_likelihood.max())) * slope * above / (1 + above)
    # Below the first K the density falls as `above` does, so all that lies there adds up to the density at it.
    below = jnp.where(np.arange(grid.sizes - 1) == 0, density[:, :1], 0.0)
    weights = ((density[:, 1:] + density[:, :-1]) * step / 2 + below) * spans[:, None]
    return Posterior(jnp.asarray(productivity), critical.K * (1 + above), depletion, weights / weights.sum())


def _critical(catches: Array, first: Array, last: Array, growth: np.ndarray) -> _Critical:
    """Rounding errors grow forwards in time while the stock is low, and backwards while it is high.

    So this runs backwards from zero until it meets the forward run at a high stock, and follows that from there.
    """
    least = _least_K(catches, first, last, growth[:, 0])[:, None]

    def grown(depletion: Array) -> Array:
        return depletion + growth * depletion * (1 - depletion**2)

    def forwards(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        depletion, path = state
        return grown(depletion) - catches[t] / least, lax.dynamic_update_index_in_dim(path, depletion, t, 0)

    def backwards(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (later, met, gain, slope, path), t = state, last - 1 - i
        before_catch = depletion = later + catches[t] / least
        for _ in range(3):  # Newton's method
            depletion -= (grown(depletion) - before_catch) / (1 + growth - 3 * growth * depletion**2)
        met |= (depletion > 0.5) & (path[t] - depletion < _SAME_DEPLETION)
        depletion = jnp.where(met, path[t], depletion)
        slope, gain = slope + gain * catches[t] / least, gain * (1 + growth - 3 * growth * depletion**2)
        return depletion, met, gain, slope, lax.dynamic_update_index_in_dim(path, depletion, t, 0)

    ones, zeros = jnp.ones(least.shape), jnp.zeros(least.shape)
    path = lax.fori_loop(first, last, forwards, (ones, jnp.ones((len(catches), *least.shape))))[1]
    *_, slope, path = lax.fori_loop(0, last - first, backwards, (zeros, zeros > 0, ones, zeros, path))
    return _Critical(least, path, slope)


def _least_K(catches: Array, first: Array, last: Array, growth: np.ndarray) -> Array:
    def survives(log_K: Array) -> Array:
        per_whale = jnp.exp(-log_K)

        def year(t: Array, depletion: Array) -> Array:
            return jnp.maximum(depletion + growth * depletion * (1 - depletion**2) - catches[t] * per_whale, 0)

        return lax.fori_loop(first, last, year, jnp.ones(len(growth))) > 0

    ends = (jnp.full(len(growth), jnp.log(end)) for end in (1.01 * catches.sum(), catches.max() / 2))
    return jnp.exp(bisect(survives, next(ends), next(ends), 30))


def _fit(
    history: History, catches: Array, first: Array, last: Array, growth: np.ndarray, critical: _Critical, above: Array
) -> tuple[Array, ...]:
    """Depletion in the limit's year, its slope in ln K, and the log of the likelihood with the bias integrated out."""
    K = critical.K * (1 + above)
    spared = above / K  # 1/K_least − 1/K

    def run(state: tuple[Array, Array], start: Array, stop: Array) -> tuple[Array, Array]:
        def year(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (distance, slope_times_K), base = state, critical.depletion[t]
            gain, bend = 1 + growth - 3 * growth * base**2, 3 * growth * base
            # The critical trajectory is held still, so a catch's derivative comes in here.
            moved = (catches[t] - lax.stop_gradient(catches[t])) / critical.K
            return (
                distance * (gain - distance * (bend + growth * distance)) + catches[t] * spared - moved,
                slope_times_K * (gain - distance * (2 * bend + 3 * growth * distance)) + catches[t],
            )

        return lax.fori_loop(start, stop, year, state)

    def survey(carry: tuple, row: tuple[Array, ...]) -> tuple[tuple, Array | None]:
        (state, now, sums), (year, known, positive, log_estimate, precision, one_sighting) = carry, row
        then = jnp.where(known, jnp.clip(year - history.years[0], now, last), now).astype(int)
        state = run(state, now, then)
        base = jnp.where(then < last, critical.depletion[then], 0.0)
        miss = lax.cond(
            positive, lambda: log_estimate - quick_log(jnp.maximum((base + state[0]) * K, 1e-300)), lambda: 0 * K
        )
        seen = jnp.where(known & ~positive, 1 / one_sighting, 0.0)
        sums = sums[0] + precision * miss**2, sums[1] + precision * miss, sums[2] + seen * (base + state[0]) * K
        return (state, then, sums), None if history.whitening is None else miss

    precision = jnp.where(history.positive, history.log_ses**-2, 0.0)
    rows = history.survey_years, history.known, history.positive, history.logs, precision, history.one_sighting
    start = (0 * K, 0 * K), jnp.minimum(first, last), (0 * K,) * 3
    (state, now, (squares, linear, sightings)), misses = lax.scan(survey, start, rows)
    total = precision.sum()
    if misses is not None:
        scales = jnp.where(history.positive, 1 / history.log_ses, 0.0)
        whitening = history.positive[:, None] * history.whitening * scales
        errors, ones = jnp.tensordot(whitening, misses, 1), whitening.sum(1)
        squares, linear, total = (errors**2).sum(0), jnp.tensordot(ones, errors, 1), (ones**2).sum()
    total = jnp.maximum(total, 1e-300)
    centre, variance = linear / total, 1 / (DATA_WEIGHT * total)
    over_bias = lax.cond(
        (history.known & ~history.positive).any(),
        lambda: _over_bias_with_zeros(centre, variance, DATA_WEIGHT * sightings),
        lambda: centre + log_normal_cdf((_LOG_MOST_BIAS - centre - variance) / jnp.sqrt(variance)),
    )
    depletion, slope_times_K = run(state, now, last)
    return (depletion, slope_times_K / K, over_bias - DATA_WEIGHT * (squares - linear * centre) / 2)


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
