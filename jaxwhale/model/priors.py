"""Priors by name. NumPyro is imported only when one is used, which spares plain fits its start-up time."""

from typing import Any

from jax import Array

from jaxwhale.numerics.pytree import pytree, static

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


@pytree
class NamedPrior:
    family: str = static()
    arguments: Array

    def distribution(self) -> Any:
        import numpyro.distributions

        return getattr(numpyro.distributions, FAMILIES[self.family][0])(*self.arguments, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self.distribution().log_prob(value)

    def sample(self, key: Array) -> Array:
        return self.distribution().sample(key)
