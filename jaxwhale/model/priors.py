"""Priors, and what is left of one between bounds.

NumPyro and SciPy's distributions are imported only when one is used, which spares plain fits their start-up time.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.roots import bisect

# The name in a study file: NumPyro's class, and the keys of its arguments.
FAMILIES = {
    "uniform": ("Uniform", ()),
    "log-uniform": ("LogUniform", ()),
    "normal": ("Normal", ("mean", "sd")),
    "lognormal": ("LogNormal", ("log_mean", "log_sd")),
    "half-normal": ("HalfNormal", ("scale",)),
    "half-cauchy": ("HalfCauchy", ("scale",)),
    "exponential": ("Exponential", ("rate",)),
    "gamma": ("Gamma", ("shape", "rate")),
    "inverse-gamma": ("InverseGamma", ("shape", "scale")),
    "beta": ("Beta", ("a", "b")),
}
FLAT = ("uniform", "log-uniform")  # the bounds are their arguments
_HUGE = 1e300
_RESOLUTION = 1e-10  # a smaller share of a probability is lost to rounding
_VAGUE = 1e6  # the ratio of a prior's quartiles


@pytree
class NamedPrior:
    family: str = static()
    arguments: Array

    def distribution(self) -> Any:
        import numpyro.distributions

        return getattr(numpyro.distributions, FAMILIES[self.family][0])(*self.arguments, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self.distribution().log_prob(value)

    def on_host(self) -> Any:
        """The same distribution in SciPy, whose tails can be inverted."""
        from scipy import stats

        a, *rest = np.asarray(self.arguments).tolist()
        b = rest[0] if rest else math.nan
        return {
            "normal": lambda: stats.norm(a, b),
            "lognormal": lambda: stats.lognorm(b, scale=math.exp(a)),
            "half-normal": lambda: stats.halfnorm(scale=a),
            "half-cauchy": lambda: stats.halfcauchy(scale=a),
            "exponential": lambda: stats.expon(scale=1 / a),
            "gamma": lambda: stats.gamma(a, scale=1 / b),
            "inverse-gamma": lambda: stats.invgamma(a, scale=b),
            "beta": lambda: stats.beta(a, b),
        }[self.family]()


class CutPrior:
    """A prior between two bounds, on the host. `prior` is a `NamedPrior` or a NumPyro distribution."""

    def __init__(self, prior: Any, lower: float, upper: float) -> None:
        self.prior, self.named = prior, isinstance(prior, NamedPrior)
        self.flat = self.named and prior.family in FLAT
        if self.flat:
            self.least, self.most = lower, upper
        elif self.named:
            self.host = prior.on_host()
            self.least, self.most = map(float, self.host.support())
        else:
            self.least = float(getattr(prior.support, "lower_bound", -math.inf))
            self.most = float(getattr(prior.support, "upper_bound", math.inf))
        self.lower, self.upper = float(max(lower, self.least)), float(min(upper, self.most))
        self.whole = (self.lower, self.upper) == (self.least, self.most)

    @property
    def mass(self) -> float:
        """Between the bounds. A NumPyro distribution without a cdf raises NotImplementedError if it is cut."""
        if self.whole:
            return 1.0
        start, end = self._levels()[:2]
        mass = abs(end - start) if self.lower < self.upper else 0.0
        return mass if mass > _RESOLUTION * max(start, end) else 0.0

    @property
    def overflows(self) -> bool:
        """Whether more than a sliver of it lies beyond what a float holds."""
        sizes = np.abs(self.quantile(np.array([0.001, 0.999])))
        return bool(((sizes <= 1 / _HUGE) | (sizes >= _HUGE)).any())

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.whole and not self.named:
            return np.asarray(_sample(self.prior, rng.integers(2**62), count))
        return self.quantile((rng.integers(2**52, size=count) + 0.5) / 2**52)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        if self.flat and self.prior.family == "uniform":
            return self.lower + shares * (self.upper - self.lower)
        if self.flat:
            return self.lower * (self.upper / self.lower) ** shares
        if self.whole and not self.named:
            return np.quantile(self.draw(np.random.default_rng(0), 2001), shares, method="nearest")
        start, end, inverse = self._levels()
        with np.errstate(all="ignore"):
            values = np.asarray(inverse(start + shares * (end - start)))
        return np.clip(values, max(self.lower, -_HUGE), min(self.upper, _HUGE))

    def typical(self) -> float:
        """The median; or, for a prior so vague that its median is absurd, the likely value that is nearest to 1."""
        low, median, high = self.quantile(np.array([0.25, 0.5, 0.75]))
        if self.lower < 0 or (high / _VAGUE < low and 1e-100 < median < 1e100):
            return float(median)
        values = np.geomspace(1e-12, 1e12, 481)
        values = values[(values > self.lower) & (values < self.upper)]
        if not len(values):
            return float(median)
        density = np.asarray(self.prior.log_prob(values)) + np.log(values)
        plateau = values[density >= np.nanmax(density) - 0.5]
        return float(plateau[np.argmin(np.abs(np.log(plateau)))])

    def _levels(self) -> tuple[float, float, Callable[[np.ndarray], Any]]:
        """The probabilities at the bounds and the function that inverts them, from the side that keeps their digits."""
        if not self.named:
            start = float(self.prior.cdf(self.lower)) if self.lower > self.least else 0.0
            end = float(self.prior.cdf(self.upper)) if self.upper < self.most else 1.0
            return start, end, lambda levels: _invert(self.prior, levels, self.lower, self.upper)
        if self.host.cdf(self.lower) > 0.5:
            return float(self.host.sf(self.lower)), float(self.host.sf(self.upper)), self.host.isf
        return float(self.host.cdf(self.lower)), float(self.host.cdf(self.upper)), self.host.ppf


@partial(jax.jit, static_argnames="count")
def _sample(prior: Any, seed: Array, count: int) -> Array:
    return prior.sample(jax.random.key(seed), (count,))


@jax.jit
def _invert(prior: Any, levels: Array, lower: Array, upper: Array) -> Array:
    """Bisection of the cdf, on a scale that is logarithmic on both sides of zero."""
    low, high = [jnp.full_like(levels, jnp.arcsinh(jnp.clip(end, -1e150, 1e150) * 1e150)) for end in (lower, upper)]
    return jnp.sinh(bisect(lambda x: prior.cdf(jnp.sinh(x) / 1e150) < levels, low, high, 56)) / 1e150
