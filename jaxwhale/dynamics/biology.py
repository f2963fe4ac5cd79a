"""The settings of age-structured dynamics, turned into one area's rates for one year."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.life_table import Ages, Component, Equilibrium, LifeTable, harvest_rate_where
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Setting, power, resolve


class Vitals(NamedTuple):
    life: LifeTable
    usual: LifeTable  # under reference conditions. Births are balanced against it, so a bad year is not made up for.
    birth_rate: Array  # at K
    resilience: Array  # what the birth rate gains in an empty sea
    z: Array
    margins: dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class Biology:
    ages: Ages
    mortality: Setting | None
    survival: Setting | None
    juvenile_survival: Setting | None
    calf_survival: Setting | None
    maturity: Setting | None
    fecundity: Setting | None
    birth_rate: Setting | None  # in place of all that regulates births
    selectivities: tuple[Setting, Setting] | None
    r: Setting | None
    msyr: Setting | None
    lambda_max: Setting | None
    z: Setting | None
    msyl: Setting | None
    initial_depletion: Setting | None
    initial_harvest_rate: Setting | None
    msy_component: Component
    density_component: Component
    calves_from: Literal["previous-year", "same-year"]

    def by_age(self, setting: Setting, scope: Scope) -> Array:
        return self._maybe_by_age(setting, scope) + np.zeros(self.ages.oldest + 1)

    def equilibrium(self, life: LifeTable) -> Equilibrium:
        female, male = self.selectivities or self.ages.recruitment
        alike = str(female) == str(male) or self.msy_component == self.density_component
        return Equilibrium(life, self.msy_component, self.density_component, (0,) if alike else (0, 1))

    def vitals(self, scope: Scope, varying: bool) -> Vitals:
        life = self._life_table(scope)
        usual = self._life_table(scope.reference) if varying else life
        if self.birth_rate is not None:
            return Vitals(life, usual, jnp.ones(()), jnp.zeros(()), jnp.ones(()), {})
        equilibrium = self.equilibrium(usual)
        balance = equilibrium.birth_rate(0.0)
        return Vitals(life, usual, balance, *self._regulation(equilibrium, balance, scope))

    def exploited_start(self, vitals: Vitals, scope: Scope) -> tuple[Array, Array, dict[str, Array]]:
        """The harvest rate on the recruited whales, and the depletion that it has long held the stock at."""
        resilience = jnp.maximum(vitals.resilience, TINY)

        def room(rate: Array) -> Array:
            return (vitals.usual.birth_rate(rate, "recruited") - vitals.birth_rate) / resilience

        if self.initial_depletion is not None:
            depletion = resolve(self.initial_depletion, scope)
            wanted = 1 - power(depletion, vitals.z)
            margins = {"an initial depletion that a harvest can hold": room(jnp.array(0.99)) - wanted}
            return harvest_rate_where(lambda rate: room(rate) - wanted), depletion, margins
        rate = resolve(self.initial_harvest_rate or 0.0, scope)
        left = 1 - room(rate)
        return rate, power(jnp.maximum(left, TINY), 1 / vitals.z), {"an initial harvest rate that can last": left}

    def _maybe_by_age(self, setting: Setting, scope: Scope) -> Array:
        return resolve(setting, scope.along("age") if self.ages.kept and isinstance(setting, Expression) else scope)

    def _life_table(self, scope: Scope) -> LifeTable:
        ages = np.arange(self.ages.oldest + 1)
        # Ages that have a survival of their own need no sense from the general one.
        older = scope.at(wanted=ages > self.ages.last_juvenile) if self.ages.kept and self._young_differ else scope
        if self.survival is None:
            adult = jnp.exp(-self._maybe_by_age(self.mortality or 0.0, older))
        else:
            adult = self._maybe_by_age(self.survival, older)
        calf = None if self.calf_survival is None else resolve(self.calf_survival, scope)
        survival = self.ages.survival(adult, self._maybe_by_age(self.juvenile_survival or 0.0, scope), calf)
        mature: Any = 1.0 * (ages >= self.ages.maturity)
        mature = mature if self.maturity is None else self.by_age(self.maturity, scope) * (ages > 0)
        births = self.fecundity if self.birth_rate is None else self.birth_rate
        bearing = mature if births is None else mature * self.by_age(births, scope)
        female, male = (
            self.ages.selectivity(sex) if self.selectivities is None else self.by_age(self.selectivities[sex], scope)
            for sex in range(2)
        )
        return LifeTable(survival, mature, bearing, (female, male))

    @property
    def _young_differ(self) -> bool:
        return self.calf_survival is not None or self.juvenile_survival is not None

    def _regulation(self, equilibrium: Equilibrium, balance: Array, scope: Scope) -> tuple[Array, Array, dict]:
        def given(setting: Setting | None) -> Array:
            return resolve(setting or 0.0, scope)

        if self.msyr is not None and self.z is None:
            return equilibrium.resilience_and_exponent(given(self.msyr), given(self.msyl))
        margins = {}
        if self.msyr is not None:
            resilience = equilibrium.resilience(given(self.msyr), given(self.z))
        elif self.lambda_max is not None:
            factor, oldest = given(self.lambda_max), equilibrium.life.survival[-1]
            margins["a lambda_max above the survival of adults"] = factor - oldest
            factor = jnp.maximum(factor, oldest + TINY)
            resilience = equilibrium.life.birth_rate_for_growth(factor, self.calves_from == "previous-year") - balance
        else:
            resilience = given(self.r)
        if self.z is not None:
            return resilience, given(self.z), margins
        z, shape_margins = equilibrium.exponent(resilience, given(self.msyl))
        return resilience, z, margins | shape_margins
