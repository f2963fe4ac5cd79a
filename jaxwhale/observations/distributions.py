"""The further distributions of measurements. Each array is [row], and each residual a quantile residual.

That is the normal quantile of the chance of a smaller value (Dunn and Smyth 1996). A count spans a range of
chances, and `luck`, a fixed uniform number for each row, picks one within it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln, ndtri, xlog1py, xlogy

_RAREST = 1e-15
_NEAR_ONE = 1 - 2e-16


def normal_quantile(chance: Array) -> Array:
    return ndtri(jnp.clip(chance, _RAREST, 1 - _RAREST))


def _of_count(at_most: Any, count: Array, luck: Array) -> Array:
    below = jnp.where(count >= 1, at_most(jnp.maximum(count - 1, 0)), 0.0)
    return normal_quantile(below + luck * (at_most(count) - below))


def _binomial_residual(count: Array, trials: Array, chance: Array, luck: Array) -> Array:
    count, trials, chance = lax.stop_gradient((count, trials, chance))

    def at_most(count: Array) -> Array:
        return jnp.where(count < trials - 1e-9, betainc(jnp.maximum(trials - count, 1e-9), count + 1, 1 - chance), 1.0)

    return _of_count(at_most, count, luck)


def _each(trials: Array, drawn: Array) -> Array:
    """What one of the `drawn` trials counts for. Without a weight, exactly 1."""
    return jnp.where(trials == drawn, 1.0, trials / drawn)


class _Plain:
    """For distributions whose `nll` is the whole negative log density."""

    def constant(self, observed: Array) -> Array:
        return jnp.zeros_like(observed)

    def spread_term(self, observed: Array) -> Array:
        return jnp.zeros(())

    def sharpened(self, weight: Array) -> Any:
        """A count with a weight is a count of weight times as many. The other distributions take no weight."""
        return self._replace(weight=weight) if "weight" in self._fields else self  # type: ignore[attr-defined]


class _Counts(NamedTuple):
    centre: Array
    luck: Array
    weight: Array | float = 1.0


class PoissonCounts(_Counts, _Plain):
    def nll(self, observed: Array) -> Array:
        return self.centre - xlogy(observed, self.centre) + gammaln(observed + 1)

    def residual(self, observed: Array) -> Array:
        mean = lax.stop_gradient(self.weight * self.centre)
        return _of_count(lambda count: gammaincc(count + 1, mean), self.weight * observed, self.luck)

    def sample(self, key: Array) -> Array:
        return jax.random.poisson(key, self.weight * self.centre).astype(float) / self.weight


class _Clumped(NamedTuple):
    centre: Array
    size: Array
    luck: Array


class NegativeBinomial(_Clumped, _Plain):
    """The variance is mean + mean²/size."""

    def nll(self, observed: Array) -> Array:
        mean, size = self.centre, self.size
        arrangements = gammaln(observed + size) - gammaln(size) - gammaln(observed + 1)
        return size * jnp.log1p(mean / size) - xlogy(observed, mean / (mean + size)) - arrangements

    def residual(self, observed: Array) -> Array:
        mean, size = lax.stop_gradient((self.centre, self.size))
        return _of_count(lambda count: betainc(size, count + 1, size / (size + mean)), observed, self.luck)

    def sample(self, key: Array) -> Array:
        first, second = jax.random.split(key)
        return jax.random.poisson(second, jax.random.gamma(first, self.size) * self.centre / self.size).astype(float)


class _Trials(NamedTuple):
    trials: Array
    chance: Array
    luck: Array
    weight: Array | float = 1.0


class Binomial(_Trials, _Plain):
    @property
    def centre(self) -> Array:
        return self.trials * self.chance

    def nll(self, observed: Array) -> Array:
        failures = self.trials - observed
        arrangements = gammaln(self.trials + 1) - gammaln(observed + 1) - gammaln(failures + 1)
        return -xlogy(observed, self.chance) - xlog1py(failures, -self.chance) - arrangements

    def residual(self, observed: Array) -> Array:
        return _binomial_residual(self.weight * observed, self.weight * self.trials, self.chance, self.luck)

    def sample(self, key: Array) -> Array:
        whole = jnp.maximum(jnp.round(self.weight * self.trials), 1)
        return jax.random.binomial(key, whole, self.chance) * _each(self.trials, whole)


class _Shares(NamedTuple):
    trials: Array  # of the row's sample
    chance: Array
    samples: Array  # numbered; the rows of one follow each other
    luck: Array
    weight: Array | float = 1.0


class Multinomial(_Shares, _Plain):
    """Each class is binomial given those before it, which makes residuals independent (Trijoulet et al. 2023)."""

    @property
    def centre(self) -> Array:
        return self.trials * self.chance

    def nll(self, observed: Array) -> Array:
        return gammaln(observed + 1) - xlogy(observed, self.chance) - self._opens * gammaln(self.trials + 1)

    def residual(self, observed: Array) -> Array:
        left = self.weight * self._from_here(observed)
        return _binomial_residual(self.weight * observed, left, self._given_earlier, self.luck)

    def sample(self, key: Array) -> Array:
        whole = jnp.maximum(jnp.round(self.weight * self.trials), 1)

        def draw(left: Array, row: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
            key, opens, whole, chance = row
            left = jnp.where(opens, whole, left)
            count = jax.random.binomial(key, left, chance)
            return left - count, count

        rows = jax.random.split(key, len(whole)), self._opens, whole, self._given_earlier
        return lax.scan(draw, jnp.zeros(()), rows)[1] * _each(self.trials, whole)

    @property
    def _opens(self) -> Array:
        return jnp.diff(self.samples, prepend=-1) != 0

    @property
    def _given_earlier(self) -> Array:
        return jnp.clip(self.chance / self._from_here(self.chance), 0, 1)

    def _from_here(self, rows: Array) -> Array:
        """The sum over each row and the later ones of its sample."""

        def add(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(row[1], 0.0, later + row[0]), later + row[0]

        return lax.scan(add, jnp.zeros(()), (rows, self._opens), reverse=True)[1]


class _Shaped(NamedTuple):
    centre: Array
    shape: Array


class Beta(_Shaped, _Plain):
    """`shape` is the precision: the sum of the two usual shapes."""

    def nll(self, observed: Array) -> Array:
        a, b = self._shapes
        return gammaln(a) + gammaln(b) - gammaln(a + b) - (a - 1) * jnp.log(observed) - (b - 1) * jnp.log1p(-observed)

    def residual(self, observed: Array) -> Array:
        return normal_quantile(betainc(*lax.stop_gradient(self._shapes), observed))

    def sample(self, key: Array) -> Array:
        return jnp.clip(jax.random.beta(key, *self._shapes), 1e-300, _NEAR_ONE)

    @property
    def _shapes(self) -> tuple[Array, Array]:
        return self.centre * self.shape, (1 - self.centre) * self.shape


class Gamma(_Shaped, _Plain):
    def nll(self, observed: Array) -> Array:
        scaled = self.shape * observed / self.centre
        return scaled - self.shape * jnp.log(scaled) + gammaln(self.shape) + jnp.log(observed)

    def residual(self, observed: Array) -> Array:
        return normal_quantile(gammainc(*lax.stop_gradient((self.shape, self.shape * observed / self.centre))))

    def sample(self, key: Array) -> Array:
        return jnp.maximum(jax.random.gamma(key, self.shape) * self.centre / self.shape, 1e-300)
