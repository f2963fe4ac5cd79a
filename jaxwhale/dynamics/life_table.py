"""Survival, maturity and selectivity by age, and the equilibrium that they imply."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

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
    kept: int = 0  # where something is stated by age, no age below this is merged
    selective: bool = False  # a selectivity is stated by age, so a whale of any age may be caught

    def first_caught(self, sex: int) -> int:
        return 0 if self.selective else 1 if self.ramp else self.recruitment[sex]

    def plus_group(self, sex: int) -> int:
        return max(self.recruitment[sex], self.last_juvenile + 1, self.maturity if sex == 0 else 0, self.kept)

    @property
    def oldest(self) -> int:
        return max(self.plus_group(0), self.plus_group(1))

    def selectivity(self, sex: int) -> np.ndarray:
        """From age 0 to `oldest`."""
        ages = np.arange(self.oldest + 1)
        return np.minimum(ages / self.recruitment[sex], 1) if self.ramp else 1.0 * (ages >= self.recruitment[sex])

    def survival(self, adult: Array, juvenile: Array, calf: Array | None) -> Array:
        """By age. Unless its own survival is given, a calf must survive as a juvenile, and so must its mother."""
        ages = np.arange(self.oldest + 1)
        survival = adult + np.zeros(len(ages))
        if self.last_juvenile:
            survival = jnp.where(ages <= self.last_juvenile, juvenile * jnp.where(ages == 0, survival[-1], 1), survival)
        return survival if calf is None else jnp.where(ages == 0, calf, survival)


def numbers_per_birth(survival: Array) -> Array:
    """Equilibrium numbers at age; the last age is a plus group."""
    ages = np.arange(len(survival))
    reached = jnp.exp(((ages[None, :] < ages[:, None]) * jnp.log(survival)[None, :]).sum(1))
    return reached / jnp.where(ages == ages[-1], 1 - survival[-1], 1.0)


class LifeTable(NamedTuple):
    """Arrays are [age]."""

    survival: Array
    mature: Any
    bearing: Any  # the share that is mature, times its fecundity
    selectivity: tuple[Any, Any]  # female, male

    def weights(self, component: str, sex: int) -> Any:
        """How much of each age belongs to the component."""
        if component == "recruited":
            return self.selectivity[sex]
        return (np.arange(len(self.survival)) >= (1 if component == "1+" else 0)).astype(float)

    def per_birth(self, rate: Array | float, harvested: Component, sex: int = 0) -> Array:
        return numbers_per_birth(self.survival * (1 - rate * self.weights(harvested, sex)))

    def birth_rate(self, rate: Array | float, harvested: Component) -> Array:
        """The calves a mature female must bear to balance this harvest rate."""
        return 2 / (self.per_birth(rate, harvested) * self.bearing).sum()

    def birth_rate_for_growth(self, factor: Array, delayed: bool) -> Array:
        """By the Euler-Lotka equation. `delayed` calves are born to last year's mothers."""
        return self._replace(survival=self.survival / factor).birth_rate(0.0, "total") * (factor if delayed else 1)


class Equilibrium(NamedTuple):
    """Both sexes are harvested at one rate."""

    life: LifeTable
    harvested: Component
    density: Component
    sexes: tuple[int, ...] = (0,)  # the females stand for both, unless the males change the yield

    def birth_rate(self, rate: Array | float) -> Array:
        return self.life.birth_rate(rate, self.harvested)

    def ratio(self, rate: Array | float, upper: Component, lower: Component) -> Array:
        numbers = {sex: self.life.per_birth(rate, self.harvested, sex) for sex in self.sexes}

        def count(component: Component) -> Array:
            return jnp.asarray(sum((numbers[sex] * self.life.weights(component, sex)).sum() for sex in self.sexes))

        return count(upper) / count(lower)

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

    def resilience(self, msyr: Array, z: Array) -> Array:
        excess, slope = self.excess_and_slope(msyr)
        return excess * (z + slope) / z

    def exponent(self, resilience: Array, msyl: Array) -> tuple[Array, dict[str, Array]]:
        wanted = jnp.maximum(resilience, TINY)
        msyr = harvest_rate_where(lambda rate: self.resilience_and_exponent(rate, msyl)[0] - wanted)
        return self.resilience_and_exponent(msyr, msyl)[1:]

    def msyr_and_msyl(self, resilience: Array, z: Array) -> tuple[Array, Array]:
        resilience = jnp.maximum(resilience, TINY)
        msyr = harvest_rate_where(lambda rate: self.resilience(rate, z) - resilience)
        return msyr, power(1 - self.excess_and_slope(msyr)[0] / resilience, 1 / z)


def harvest_rate_where(rising: Callable[[Array], Array]) -> Array:
    """The root of a function that rises with the rate."""
    return lax.custom_root(
        rising,
        jnp.array(0.01),
        lambda f, _: bisect(lambda rate: f(rate) < 0, jnp.array(1e-12), jnp.array(0.99), 55),
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )
