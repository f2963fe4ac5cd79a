"""How readily a fishery takes a male, relative to a female, by year."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxwhale.numerics.values import Setting, Values, resolve


@dataclass(frozen=True)
class Constant:
    level: Setting

    def __call__(self, years: Array, values: Values) -> Array:
        return jnp.full(years.shape, resolve(self.level, values))


@dataclass(frozen=True)
class Linear:
    """A straight line between two years, and level outside them."""

    years: tuple[int, int]
    levels: tuple[Setting, Setting]

    def __call__(self, years: Array, values: Values) -> Array:
        along = jnp.clip((years - self.years[0]) / float(self.years[1] - self.years[0]), 0, 1)
        return (1 - along) * resolve(self.levels[0], values) + along * resolve(self.levels[1], values)


@dataclass(frozen=True)
class Redistributing:
    """The share of each sex in one stratum is logistic in the year; the other stratum holds the rest."""

    level: Setting
    female: tuple[Setting, Setting]  # intercept and slope
    male: tuple[Setting, Setting]
    centre: float
    complement: bool

    def __call__(self, years: Array, values: Values) -> Array:
        def inverse_share(line: tuple[Setting, Setting]) -> Array:
            logit = resolve(line[0], values) + resolve(line[1], values) * (years.astype(float) - self.centre)
            return 1 + jnp.exp(logit if self.complement else -logit)

        return resolve(self.level, values) * inverse_share(self.female) / inverse_share(self.male)


Selectivity = Constant | Linear | Redistributing
