"""Survival, maturity and selectivity by age, and the equilibrium that they imply."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.dynamics.shape import exponent_for, exponent_margin
from jaxwhale.numerics.roots import bisect
from jaxwhale.numerics.values import TINY, power

Component = Literal["total", "1+", "recruited"]


class Ages(NamedTuple):
    """Ages from `oldest` on behave alike, so one plus group holds them exactly."""

    maturity: int
    recruitment: tuple[int, int]  # female, male: the age of full recruitment
    ramp: bool  # selectivity rises as age/recruitment; else it is knife-edged
    last_juvenile: int  # 0 where adult survival applies from birth

    def first_caught(self, sex: int) -> int:
        return 1 if self.ramp else self.recruitment[sex]

    def plus_group(self, sex: int) -> int:
        return max(self.recruitment[sex], self.last_juvenile + 1, self.maturity if sex == 0 else 0)

    @property
    def oldest(self) -> int:
        return max(self.plus_group(0), self.plus_group(1))

    def weights(self, component: Component, sex: int) -> np.ndarray:
        """How much of each age, 0 to `oldest`, belongs to the component."""
        ages = np.arange(self.oldest + 1)
        if component != "recruited":
            return (ages >= (1 if component == "1+" else 0)).astype(float)
        return np.minimum(ages / self.recruitment[sex], 1) if self.ramp else 1.0 * (ages >= self.recruitment[sex])

    def survival(self, adult: Array, juvenile: Array) -> Array:
        """By age. A calf must survive, and so must its mother."""
        ages = np.arange(self.oldest + 1)
        if self.last_juvenile == 0:
            return jnp.full(len(ages), adult)
        return jnp.where(ages == 0, juvenile * adult, jnp.where(ages <= self.last_juvenile, juvenile, adult))


def numbers_per_birth(survival: Array) -> Array:
    """Equilibrium numbers at age; the last age is a plus group."""
    ages = np.arange(len(survival))
    reached = jnp.exp(((ages[None, :] < ages[:, None]) * jnp.log(survival)[None, :]).sum(1))
    return reached / jnp.where(ages == ages[-1], 1 - survival[-1], 1.0)


class Equilibrium(NamedTuple):
    """Both sexes are harvested at one rate, with the females' ages."""

    ages: Ages
    survival: Array
    harvested: Component
    density: Component

    def per_birth(self, rate: Array | float) -> Array:
        return numbers_per_birth(self.survival * (1 - rate * self.ages.weights(self.harvested, 0)))

    def birth_rate(self, rate: Array | float) -> Array:
        """The calves a mature female must bear to balance this harvest rate."""
        return 2 / self.per_birth(rate)[self.ages.maturity :].sum()

    def ratio(self, rate: Array | float, upper: Component, lower: Component) -> Array:
        numbers = self.per_birth(rate)
        return (numbers * self.ages.weights(upper, 0)).sum() / (numbers * self.ages.weights(lower, 0)).sum()

    def excess_and_slope(self, rate: Array) -> tuple[Array, Array]:
        """Births needed above the unfished rate, and the z·D^z/(1 − D^z) at which the yield peaks at this rate."""

        def logs(rate: Array) -> Array:
            excess = self.birth_rate(rate) - self.birth_rate(0.0)
            return jnp.log(jnp.stack([excess, rate * self.ratio(rate, self.harvested, self.density)]))

        (log_excess, _), (excess_slope, yield_slope) = jax.jvp(logs, (rate,), (jnp.ones_like(rate),))
        return jnp.exp(log_excess), excess_slope / yield_slope

    def resilience_and_exponent(self, msyr: Array, msyl: Array) -> tuple[Array, Array, dict[str, Array]]:
        excess, slope = self.excess_and_slope(msyr)
        z = exponent_for(msyl, slope)
        return excess / (1 - power(msyl, z)), z, exponent_margin(msyl, slope)

    def msyr_and_msyl(self, resilience: Array, z: Array) -> tuple[Array, Array]:
        resilience = jnp.maximum(resilience, TINY)

        def condition(rate: Array) -> Array:
            excess, slope = self.excess_and_slope(rate)
            return excess * (z + slope) / z - resilience

        msyr = lax.custom_root(
            condition,
            jnp.array(0.01),
            lambda f, _: bisect(lambda rate: f(rate) < 0, jnp.array(1e-12), jnp.array(0.99), 55),
            lambda linear, y: y / linear(jnp.ones_like(y)),
        )
        return msyr, power(1 - self.excess_and_slope(msyr)[0] / resilience, 1 / z)
