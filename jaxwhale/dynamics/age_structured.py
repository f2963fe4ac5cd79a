"""Sex- and age-structured dynamics in any number of areas."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwhale.dynamics.base import SEXES, Dynamics, Step
from jaxwhale.dynamics.life_table import Ages, Component, Equilibrium, numbers_per_birth
from jaxwhale.dynamics.movement import Link, move, movement_shares
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import TINY, Setting, Values, power, resolve, resolve_all


class State(NamedTuple):
    """Numbers [age, area]. Until whaling reaches them the sexes are equal, so `young` counts one sex for both."""

    young: Array
    female: Array  # from the first age that is caught to the plus group
    male: Array


class Rates(NamedTuple):
    K: Array  # [area]
    initial: Array
    survival: Array  # [age]
    birth_rate: Array  # at K
    resilience: Array  # what the birth rate gains in an empty sea
    z: Array
    unfished_density: Array  # [area]
    movement: Array  # [sex, ...]
    margins: dict[str, Array]


@pytree
class AgeStructured(Dynamics):
    """Each year recruited whales move, are caught, and die naturally. Births take the Pella-Tomlinson form."""

    ages: Ages = static()
    K: tuple[Setting, ...] = static()
    initial_abundance: tuple[Setting, ...] | None = static()
    K_component: Component = static()
    mortality: Setting | None = static()
    survival: Setting | None = static()
    juvenile_survival: Setting | None = static()
    r: Setting | None = static()
    z: Setting | None = static()
    msyr: Setting | None = static()
    msyl: Setting | None = static()
    msy_component: Component = static()
    density_component: Component = static()
    density_scope: Literal["area", "overall"] = static()
    calves_from: Literal["previous-year", "same-year"] = static()
    links: tuple[Link, ...] = static()
    max_return_rate: float | None = static()

    @property
    def main_component(self) -> str:
        return self.K_component

    @property
    def msy_components(self) -> tuple[str, str]:
        return self.msy_component, self.density_component

    @property
    def reference_names(self) -> tuple[str, ...]:
        return ("msy", "msyr", "msyr_1plus", "msyl", "r", "z", "unfished_birth_rate", "max_birth_rate")

    def rates(self, values: Values) -> Rates:
        def given(setting: Setting | None) -> Array:
            return resolve(0.0 if setting is None else setting, values)

        adult = jnp.exp(-given(self.mortality)) if self.survival is None else given(self.survival)
        survival = self.ages.survival(adult, given(self.juvenile_survival))
        equilibrium = self._equilibrium(survival)
        K = resolve_all(self.K, values)
        movement, margins = movement_shares(self.links, self.max_return_rate, K, values)
        resilience, z = given(self.r), given(self.z)
        if self.msyr is not None:
            resilience, z, shape_margins = equilibrium.resilience_and_exponent(given(self.msyr), given(self.msyl))
            margins = margins | shape_margins
        return Rates(
            K=K,
            initial=resolve_all(self.initial_abundance or self.K, values),
            survival=survival,
            birth_rate=equilibrium.birth_rate(0.0),
            resilience=resilience,
            z=z,
            unfished_density=self._count(self._stable(survival, K), self.density_component),
            movement=movement,
            margins=margins,
        )

    def initial(self, rates: Rates) -> State:
        return self._stable(rates.survival, rates.initial)

    def unfished(self, rates: Rates) -> State:
        return self._stable(rates.survival, rates.K)

    def step(self, rates: Rates, state: State, catch: Array) -> Step:
        young = state.young * rates.survival[: len(state.young), None]
        older, flows, uncaught = [], {}, jnp.zeros(len(self.areas))
        for sex, numbers in enumerate((state.female, state.male)):
            ages = self._caught_ages(sex)
            selectivity = self.ages.weights("recruited", sex)[ages, None]
            moved = move(self.links, numbers, rates.movement[sex])
            available = (selectivity * moved).sum(0) + TINY
            harvest = catch[sex] / available
            uncaught += jnp.maximum(catch[sex] - available, 0)
            harvest = flows[f"harvest_{SEXES[sex]}"] = jnp.where(harvest < 1, harvest, 1.0)
            survivors = moved * (1 - selectivity * harvest[None, :]) * rates.survival[ages, None]
            older.append(_one_year_older(young[ages.start - 1 : ages.start], survivors))
        following = State(jnp.concatenate([jnp.zeros_like(young[:1]), young[:-1]]), *older)
        calves = self._calves(rates, state if self.calves_from == "previous-year" else following)
        return Step(following._replace(young=jnp.concatenate([calves[None], young[:-1]])), uncaught, flows)

    def abundance(self, rates: Rates, state: State) -> dict[str, Array]:
        female, male = self._count_sex(state, "recruited", 0), self._count_sex(state, "recruited", 1)
        return {
            "total": self._count(state, "total"),
            "1+": self._count(state, "1+"),
            "recruited": female + male,
            "mature_female": self._mature(state),
            "recruited_female": female,
            "recruited_male": male,
        }

    def perturb(self, state: State, factor: Array) -> State:
        return state._replace(young=jnp.concatenate([state.young[:1] * factor, state.young[1:]]))

    def reference_points(self, rates: Rates) -> dict[str, Array]:
        equilibrium = self._equilibrium(rates.survival)
        msyr, msyl = equilibrium.msyr_and_msyl(rates.resilience, rates.z)
        points = {
            "msy": msyr * equilibrium.ratio(msyr, self.msy_component, self.density_component) * msyl,
            "msyr": msyr,
            "msyr_1plus": msyr * equilibrium.ratio(msyr, self.msy_component, "1+"),
            "msyl": msyl,
            "r": rates.resilience,
            "z": rates.z,
            "unfished_birth_rate": rates.birth_rate,
            "max_birth_rate": rates.birth_rate + rates.resilience,
        }
        by_area = {name: jnp.full(len(self.areas), value) for name, value in points.items()}
        return by_area | {"msy": points["msy"] * rates.unfished_density}

    def margins(self, rates: Rates) -> dict[str, Array]:
        return rates.margins

    def carry_marks(self, rates: Rates, marks: Array) -> Array:
        return move(self.links, marks, rates.movement) * rates.survival[-1]

    def _calves(self, rates: Rates, state: State) -> Array:
        """Of each sex."""
        density, capacity = self._count(state, self.density_component), rates.unfished_density
        if self.density_scope == "overall":
            density, capacity = density.sum(), capacity.sum()
        birth_rate = rates.birth_rate + rates.resilience * (1 - power(density * (1 / capacity) + 1e-300, rates.z))
        return 0.5 * self._mature(state) * jnp.where(birth_rate > 0, birth_rate, 0.0)

    def _caught_ages(self, sex: int) -> slice:
        return slice(self.ages.first_caught(sex), self.ages.plus_group(sex) + 1)

    def _count_sex(self, state: State, component: Component, sex: int) -> Array:
        ages, numbers = self._caught_ages(sex), state[1 + sex]
        if component == "recruited":
            return (self.ages.weights(component, sex)[ages, None] * numbers).sum(0)
        return state.young[(1 if component == "1+" else 0) : ages.start].sum(0) + numbers.sum(0)

    def _count(self, state: State, component: Component) -> Array:
        return self._count_sex(state, component, 0) + self._count_sex(state, component, 1)

    def _mature(self, state: State) -> Array:
        first, maturity = self.ages.first_caught(0), self.ages.maturity
        return state.young[maturity:first].sum(0) + state.female[max(maturity - first, 0) :].sum(0)

    def _stable(self, survival: Array, size: Array) -> State:
        """The unfished age structure, with `size` whales of `K_component` in each area."""
        numbers = numbers_per_birth(survival)
        births = size / sum((numbers * self.ages.weights(self.K_component, sex)).sum() for sex in range(2))
        blocks = [numbers[: max(self.ages.first_caught(0), self.ages.first_caught(1))]]
        for sex in range(2):
            first, plus = self.ages.first_caught(sex), self.ages.plus_group(sex)
            blocks.append(jnp.append(numbers[first:plus], numbers[plus:].sum()))
        return State(*(block[:, None] * births[None, :] for block in blocks))

    def _equilibrium(self, survival: Array) -> Equilibrium:
        return Equilibrium(self.ages, survival, self.msy_component, self.density_component)


def _one_year_older(recruits: Array, survivors: Array) -> Array:
    if len(survivors) == 1:
        return recruits + survivors
    return jnp.concatenate([recruits, survivors[:-2], survivors[-2:-1] + survivors[-1:]])
