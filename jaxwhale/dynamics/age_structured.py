"""Sex- and age-structured dynamics in any number of areas."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import SEXES, Catch, Dynamics, Step
from jaxwhale.dynamics.biology import Biology, Vitals
from jaxwhale.dynamics.equilibrium import Balance, unfished_state
from jaxwhale.dynamics.failures import Checked, Failure, first_failure
from jaxwhale.dynamics.life_table import Ages, Component, LifeTable
from jaxwhale.dynamics.movement import Link, move, movement_shares
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Setting, power, resolve_by_area

Tree = TypeVar("Tree")


class State(NamedTuple):
    """Numbers [age, area]. Until whaling reaches them the sexes are equal, so `young` counts one sex for both."""

    young: Array
    female: Array  # from the first age that is caught to the plus group
    male: Array


class Rates(NamedTuple):
    """The arrays of `vitals` end in an axis of areas, of length 1 if they are all alike."""

    vitals: Vitals
    fleets: dict[str, tuple[Array, ...]]  # the selectivities of the catches that have their own
    first: State
    unfished: State
    unfished_density: Array  # [area]
    movement: Array  # [sex, ...]
    margins: dict[str, Array]


@pytree
class AgeStructured(Dynamics):
    """Each year recruited whales move, are caught, and die naturally. Births take the Pella-Tomlinson form."""

    biology: Biology = static()
    K: tuple[Setting, ...] | None = static()
    initial_abundance: tuple[Setting, ...] | None = static()
    K_component: Component = static()
    density_scope: Literal["area", "overall"] = static()
    links: tuple[Link, ...] = static()
    max_return_rate: float | None = static()
    fleets: tuple[tuple[str, tuple[Setting, Setting]], ...] = static(default=())
    differs_by_area: bool = static(default=False)  # in its biology

    @property
    def ages(self) -> Ages:
        return self.biology.ages

    @property
    def main_component(self) -> str:
        return self.K_component

    @property
    def msy_components(self) -> tuple[str, str]:
        return self.biology.msy_component, self.biology.density_component

    @property
    def reference_names(self) -> tuple[str, ...]:
        regulated = ("msy", "msyr", "msyr_1plus", "msyl", "r", "z", "unfished_birth_rate", "max_birth_rate")
        return regulated if self.biology.birth_rate is None else ()

    @property
    def has_unfished_size(self) -> bool:
        return self.K is not None

    @property
    def component_names(self) -> tuple[str, ...]:
        return ("total", "1+", "recruited", "mature_female", "recruited_female", "recruited_male")

    @property
    def optional(self) -> tuple[str, ...]:
        return ("calves", "deaths", *(f"{part}_{sex}" for part in ("total", "1+") for sex in SEXES))

    @property
    def counted_flows(self) -> tuple[str, ...]:
        return ("deaths",) * ("deaths" in self.extras)

    @property
    def rate_names(self) -> tuple[str, ...]:
        return ("harvest_female", "harvest_male")

    @property
    def aged_names(self) -> tuple[str, ...]:
        return ("whales", "females", "males")

    @property
    def named_catches(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.fleets)

    @property
    def age_range(self) -> range | None:
        return range(self.ages.kept + 1) if self.ages.kept else None

    def rates(self, values: Scope) -> Rates:
        biology = self.biology
        scopes = [values.at(area=area) for area in range(len(self.areas))] if self.differs_by_area else [values]
        by_area = [biology.vitals(scope, self.varying) for scope in scopes]
        vitals = _side_by_side(by_area)
        stated = None if self.initial_abundance is None else resolve_by_area(self.initial_abundance, values.first)
        K: Any = stated if self.K is None else resolve_by_area(self.K, values)
        movement, margins = movement_shares(self.links, self.max_return_rate, K, values)
        per_birth: Any = _side_by_side([(one.usual.per_birth(0.0, "total"),) * 2 for one in by_area])
        unfished = self._stable(vitals.usual, per_birth, self.K_component, K)
        first = unfished if stated is None else self._stable(vitals.usual, per_birth, self.K_component, stated)
        density = self._count(vitals.usual, unfished, biology.density_component)
        if biology.initial_depletion is not None or biology.initial_harvest_rate is not None:
            starts = [biology.exploited_start(one, scope.first) for one, scope in zip(by_area, scopes, strict=True)]
            pairs = [(one.usual, start[0]) for one, start in zip(by_area, starts, strict=True)]
            per_birth = _side_by_side([[life.per_birth(h, "recruited", sex) for sex in range(2)] for life, h in pairs])
            _, depletion, more = _side_by_side(starts)
            first = self._stable(vitals.usual, per_birth, biology.density_component, depletion * density)
            margins = margins | more
        fleets = {
            name: _side_by_side([tuple(biology.by_age(setting, scope) for setting in pair) for scope in scopes])
            for name, pair in self.fleets
        }
        return Rates(vitals, fleets, first, unfished, density, movement, margins | vitals.margins)

    def initial(self, rates: Rates) -> State:
        return rates.first

    def unfished(self, rates: Rates) -> State:
        return self.equilibrium(rates).value if self._drifts else rates.unfished

    def equilibrium(self, rates: Rates) -> Checked:
        if not self._drifts:
            return Checked(rates.unfished, first_failure())
        every = jax.tree.map(lambda _: True, rates.unfished)
        return unfished_state(
            Balance(self, rates, rates.unfished, every, every), sub_stocks=self.density_scope == "overall"
        )

    def step(self, rates: Rates, state: State, catch: Catch) -> Step:
        survival = rates.vitals.life.survival
        young = state.young * survival[: len(state.young)]
        older, flows, uncaught, deaths = [], {}, jnp.zeros(len(self.areas)), []
        for sex, numbers in enumerate((state.female, state.male)):
            ages, moved = self._caught_ages(sex), move(self.links, numbers, rates.movement[sex])
            taken, flows[f"harvest_{SEXES[sex]}"], missing = self._harvest(rates, moved, catch, sex)
            uncaught += missing
            survivors = moved * (1 - taken) * survival[ages]
            recruits = young[ages.start - 1 : ages.start] if ages.start else jnp.zeros_like(moved[:1])
            older.append(_one_year_older(recruits, survivors))
            if self.counted_flows:
                deaths += [(moved * (1 - taken) - survivors).sum(0), (state.young - young)[: ages.start].sum(0)]
        flows |= {"deaths": jnp.asarray(sum(deaths))} if deaths else {}
        following = State(jnp.concatenate([jnp.zeros_like(young[:1]), young[:-1]]), *older)
        calves = self._calves(rates, state if self.biology.calves_from == "previous-year" else following)
        return Step(self._with_calves(following, lambda _: calves[None]), uncaught, flows)

    def abundance(self, rates: Rates, state: State) -> dict[str, Array]:
        life = rates.vitals.life
        female, male = (self._count_sex(life, state, "recruited", sex) for sex in range(2))
        extras = {
            f"{part}_{SEXES[sex]}": self._count_sex(life, state, part, sex)
            for part in ("total", "1+")
            for sex in range(2)
            if f"{part}_{SEXES[sex]}" in self.extras
        }
        if "calves" in self.extras:
            extras["calves"] = 2 * state.young[0] if len(state.young) else state.female[0] + state.male[0]
        return {
            "total": self._count(life, state, "total"),
            "1+": self._count(life, state, "1+"),
            "recruited": female + male,
            "mature_female": self._females(state, life.mature, self.biology.maturity is None),
            "recruited_female": female,
            "recruited_male": male,
        } | extras

    def by_age(self, state: State) -> dict[str, Array]:
        # Without a stated plus group the sexes may have different ones, and only the sums over ages are read.
        sexes = (self._all_ages(state, sex).T for sex in range(2))
        females, males = (jnp.pad(sex, ((0, 0), (0, self.ages.oldest + 1 - sex.shape[1]))) for sex in sexes)
        return {"whales": females + males, "females": females, "males": males}

    def perturb(self, state: State, factor: Array) -> State:
        return self._with_calves(state, lambda calves: calves * factor)

    def reference_points(self, rates: Rates, unfished: State) -> Checked:
        harvested, density = self.biology.msy_component, self.biology.density_component

        def of_area(vitals: Vitals) -> dict[str, Array]:
            equilibrium = self.biology.equilibrium(vitals.usual)
            msyr, msyl = equilibrium.msyr_and_msyl(vitals.resilience, vitals.z)
            hunted = equilibrium.ratio(msyr, harvested, density) * msyl
            to_one_plus = equilibrium._replace(sexes=(0,)).ratio(msyr, harvested, "1+")
            return {
                "msy": msyr * hunted,
                "msyr": msyr,
                "msyr_1plus": msyr * to_one_plus,
                "msyl": msyl,
                "msyr base": hunted,
                "msyr_1plus base": hunted / to_one_plus,
                "msyl base": jnp.ones(()),
                "r": vitals.resilience,
                "z": vitals.z,
                "unfished_birth_rate": vitals.birth_rate,
                "max_birth_rate": vitals.birth_rate + vitals.resilience,
            }

        points = jax.vmap(of_area, -1)(jax.tree.map(jnp.asarray, rates.vitals))
        by_area = {name: jnp.broadcast_to(value, len(self.areas)) for name, value in points.items()}
        whales = {name: points[name] * rates.unfished_density for name in points if name == "msy" or " " in name}
        alike: Any = True
        if self.differs_by_area and (self.links or self.density_scope == "overall"):
            alike = jnp.stack([jnp.ptp(points[name]) < 1e-9 for name in ("msy", "msyr", "msyl")]).all()
        return Checked(by_area | whales, first_failure((alike, Failure.AREAS_DIFFER)))

    def margins(self, rates: Rates) -> dict[str, Array]:
        return rates.margins

    def carry_marks(self, rates: Rates, marks: Array) -> Array:
        return move(self.links, marks, rates.movement) * rates.vitals.life.survival[-1]

    @property
    def _drifts(self) -> bool:
        """Movement balances K, which leaves the stock at rest only if the areas have one age structure."""
        return self.differs_by_area and bool(self.links) and self.has_unfished_size

    def _harvest(self, rates: Rates, numbers: Array, catch: Catch, sex: int) -> tuple[Array, Array, Array]:
        """The share taken of each age, the largest such share, and the catch that was not there to take."""
        selectivity = rates.vitals.life.selectivity[sex][self._caught_ages(sex)]
        if not self.ages.selective:
            available = (selectivity * numbers).sum(0) + TINY
            harvest = catch.total[sex] / available
            harvest = jnp.where(harvest < 1, harvest, 1.0)
            return selectivity * harvest[None, :], harvest, jnp.maximum(catch.total[sex] - available, 0)
        fleets = [(selectivity, catch.rest[sex])]
        fleets += [(own[sex][self._caught_ages(sex)], catch.parts[name][sex]) for name, own in rates.fleets.items()]
        share, missing = jnp.zeros_like(numbers), jnp.zeros(len(self.areas))
        for chosen, whales in fleets:
            available = (chosen * numbers).sum(0)
            present = available > TINY
            share += chosen * jnp.where(present, whales / jnp.where(present, available, 1.0), 0.0)
            missing += jnp.where(present, 0.0, jnp.maximum(whales - TINY, 0))
        taken = jnp.where(share < 1, share, 1.0)
        return taken, taken.max(0), missing + (numbers * (share - taken)).sum(0)

    def _calves(self, rates: Rates, state: State) -> Array:
        """Of each sex."""
        vitals, biology = rates.vitals, self.biology
        plain = biology.maturity is None and biology.fecundity is None and biology.birth_rate is None
        mothers = self._females(state, vitals.life.bearing, plain)
        if biology.birth_rate is not None:
            return 0.5 * mothers
        density, capacity = self._count(vitals.life, state, biology.density_component), rates.unfished_density
        if self.density_scope == "overall":
            density, capacity = density.sum(), capacity.sum()
        birth_rate = vitals.birth_rate + vitals.resilience * (1 - power(density * (1 / capacity) + 1e-300, vitals.z))
        return 0.5 * mothers * jnp.where(birth_rate < 0, 0.0, birth_rate)

    def _with_calves(self, state: State, change: Callable[[Array], Array]) -> State:
        def changed(numbers: Array) -> Array:
            return jnp.concatenate([change(numbers[:1]), numbers[1:]])

        if len(state.young):
            return state._replace(young=changed(state.young))
        return State(state.young, changed(state.female), changed(state.male))

    def _caught_ages(self, sex: int) -> slice:
        return slice(self.ages.first_caught(sex), self.ages.plus_group(sex) + 1)

    def _all_ages(self, state: State, sex: int) -> Array:
        return jnp.concatenate([state.young[: self.ages.first_caught(sex)], state[1 + sex]])

    def _count_sex(self, life: LifeTable, state: State, component: str, sex: int) -> Array:
        ages, numbers, youngest = self._caught_ages(sex), state[1 + sex], int(component == "1+")
        if component == "recruited":
            return (life.selectivity[sex][ages] * numbers).sum(0)
        return state.young[youngest : ages.start].sum(0) + numbers[max(youngest - ages.start, 0) :].sum(0)

    def _count(self, life: LifeTable, state: State, component: str) -> Array:
        return self._count_sex(life, state, component, 0) + self._count_sex(life, state, component, 1)

    def _females(self, state: State, weights: Array, knife_edged: bool) -> Array:
        if not knife_edged:
            return (weights[: self.ages.plus_group(0) + 1] * self._all_ages(state, 0)).sum(0)
        first, maturity = self.ages.first_caught(0), self.ages.maturity
        return state.young[maturity:first].sum(0) + state.female[max(maturity - first, 0) :].sum(0)

    def _stable(self, life: LifeTable, per_birth: Any, component: str, size: Array) -> State:
        """The age structure `per_birth` [sex][age, area], with `size` whales of the component in each area."""
        spared = max(range(2), key=self.ages.first_caught)  # the sex that whaling reaches last
        blocks = [per_birth[spared][: self.ages.first_caught(spared)]]
        for sex, numbers in enumerate(per_birth):
            first, plus = self.ages.first_caught(sex), self.ages.plus_group(sex)
            blocks.append(jnp.concatenate([numbers[first:plus], numbers[plus:].sum(0, keepdims=True)]))
        births = size / self._count(life, State(*blocks), component)
        return State(*(block * births[None, :] for block in blocks))


def _side_by_side(by_area: list[Tree]) -> Tree:
    """With a last axis of areas. Constants stay on the host, where the compiler can fold them."""

    def stacked(*arrays: Any) -> Any:
        return (np if isinstance(arrays[0], np.ndarray) else jnp).stack(arrays, -1)

    return jax.tree.map(stacked, *by_area)


def _one_year_older(recruits: Array, survivors: Array) -> Array:
    if len(survivors) == 1:
        return recruits + survivors
    return jnp.concatenate([recruits, survivors[:-2], survivors[-2:-1] + survivors[-1:]])
