"""Females and males without ages, with constant, density-regulated or inertial births."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwhale.dynamics.base import Catch, Dynamics, Step
from jaxwhale.dynamics.failures import Checked, first_failure
from jaxwhale.dynamics.shape import exponent_for, exponent_margin
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Setting, power, resolve


class Rates(NamedTuple):
    survival: Array
    usual_survival: Array  # what births are balanced against, so that a bad year is not made up for
    r: Array
    K: Array
    z: Array
    inertia: Array
    initial: Array
    margins: dict[str, Array]


class State(NamedTuple):
    female: Array
    male: Array
    momentum: Array  # log of the intrinsic birth rate over its value at equilibrium


@pytree
class TwoSex(Dynamics):
    """Each year: catch, then survival and births. Density is the total before the catch."""

    births: Literal["constant", "regulated", "inertia"] = static()
    survival: Setting = static()
    r: Setting | None = static()
    K: Setting | None = static()
    z: Setting | None = static()
    msyr: Setting | None = static()
    msyl: Setting | None = static()
    inertia: Setting | None = static()
    initial_abundance: Setting | None = static()

    @property
    def reference_names(self) -> tuple[str, ...]:
        growth = ("r", "max_birth_rate")
        return {"constant": growth, "regulated": (*growth, "z", "msyr", "msyl", "msy"), "inertia": ("z",)}[self.births]

    @property
    def has_unfished_size(self) -> bool:
        return self.K is not None

    @property
    def component_names(self) -> tuple[str, ...]:
        return ("total", "recruited_female", "recruited_male")

    @property
    def optional(self) -> tuple[str, ...]:
        return ("calves", "deaths")

    @property
    def counted_flows(self) -> tuple[str, ...]:
        return tuple(name for name in self.optional if name in self.extras)

    @property
    def rate_names(self) -> tuple[str, ...]:
        return ("birth_rate",)

    def rates(self, values: Scope) -> Rates:
        def given(setting: Setting | None, otherwise: Array | float = 0.0, scope: Scope = values) -> Array:
            return jnp.asarray(otherwise) if setting is None else resolve(setting, scope)

        r, z, margins = given(self.r), given(self.z), {}
        if self.msyr is not None:
            msyr, msyl = given(self.msyr), given(self.msyl)
            growth = msyr / (1 - msyr)
            z = exponent_for(msyl, 1 + growth)
            r = growth / (1 - power(msyl, z))
            margins = exponent_margin(msyl, 1 + growth)
        initial = given(self.initial_abundance, given(self.K), values.first)
        survival = given(self.survival), resolve(self.survival, values.reference)
        return Rates(*survival, r, given(self.K, initial), z, given(self.inertia), initial, margins)

    def initial(self, rates: Rates) -> State:
        return State(rates.initial / 2, rates.initial / 2, jnp.zeros(()))

    def unfished(self, rates: Rates) -> State:
        return State(rates.K / 2, rates.K / 2, jnp.zeros(()))

    def step(self, rates: Rates, state: State, catch: Catch) -> Step:
        log_depletion = jnp.log((state.female + state.male) / rates.K)
        balance = 2 * (1 - rates.usual_survival) / rates.usual_survival
        momentum = state.momentum
        if self.births == "inertia":
            birth_rate = balance * jnp.exp(momentum - rates.z * log_depletion)
            momentum = momentum - rates.inertia * rates.z * log_depletion
        else:
            room = 1 - jnp.exp(rates.z * log_depletion) if self.births == "regulated" else 1.0
            birth_rate = jnp.maximum(balance + 2 * rates.r * room / rates.usual_survival, 0)
        female, male = state.female - catch.total[0, 0], state.male - catch.total[1, 0]
        uncaught = jnp.maximum(TINY - female, 0) + jnp.maximum(TINY - male, 0)
        female, male = rates.survival * jnp.maximum(female, TINY), rates.survival * jnp.maximum(male, TINY)
        calves = female * birth_rate / 2
        flows = {"birth_rate": birth_rate[None]}
        if self.extras:
            flows |= {"calves": 2 * calves[None], "deaths": (female + male)[None] * (1 / rates.survival - 1)}
            flows = {name: flows[name] for name in (*self.rate_names, *self.counted_flows)}
        return Step(State(female + calves, male + calves, momentum), uncaught[None], flows)

    def abundance(self, rates: Rates, state: State) -> dict[str, Array]:
        female, male = state.female[None], state.male[None]
        return {"total": female + male, "recruited_female": female, "recruited_male": male}

    def perturb(self, state: State, factor: Array) -> State:
        factor = factor.reshape(())
        return State(state.female * factor, state.male * factor, state.momentum)

    def rescaled(self, state: State, change: Callable[[Array], Array]) -> State:
        return State(change(state.female), change(state.male), state.momentum)

    def reference_points(self, rates: Rates, unfished: State) -> Checked:
        if self.births == "inertia":
            return Checked({"z": rates.z[None]}, first_failure())
        points = {"r": rates.r, "max_birth_rate": 2 * (1 + rates.r - rates.survival) / rates.survival}
        if self.births == "regulated":
            # The yield N·g/(1 + g), g = r·room, peaks where r·room² + (1 + z)·room − z = 0.
            r = jnp.where(rates.r < 0, 0.0, rates.r)
            room = 2 * rates.z / (1 + rates.z + jnp.sqrt((1 + rates.z) ** 2 + 4 * r * rates.z))
            msyr, msyl = r * room / (1 + r * room), power(1 - room, 1 / rates.z)
            points |= {"z": rates.z, "msyr": msyr, "msyl": msyl, "msy": msyr * msyl * rates.K}
        return Checked({name: value[None] for name, value in points.items()}, first_failure())

    def margins(self, rates: Rates) -> dict[str, Array]:
        return rates.margins
