"""Derived quantities: numbers read off a trajectory or its equilibrium."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Dynamics
from jaxwhale.dynamics.failures import Checked, Failure, first_failure
from jaxwhale.dynamics.trajectory import Trajectory
from jaxwhale.model.reference import Reference
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Values

NEED_A_YEAR = ("abundance", "depletion", "replacement_yield", "growth_rate", "q1")
OVER_ALL_YEARS = ("minimum", "minimum_depletion", "maximum", "unfished")
OF_ANY_SERIES = ("abundance", "minimum", "maximum")  # these also take a yearly rate as their component
EXPRESSION = "expression"
_HARVEST_RATES = ("harvest_female", "harvest_male")
_Q1_SHARE_OF_MSY = 0.9


class Quantity(NamedTuple):
    kind: str  # one of the above, or a reference point of the dynamics
    component: str
    areas: tuple[float, ...]  # 1 for each area in the sum
    year: int | None = None
    relative_to: int | None = None  # a year that replaces the unfished stock under a depletion
    value: Expression | None = None  # in place of the component
    needs: tuple[tuple[str, "Quantity"], ...] = ()  # the derived quantities that `value` names
    parameters: frozenset[str] = frozenset()  # that `value` names, directly or not
    by_year: bool = False  # of an extreme: the whole path that it is taken from
    year_count: int | None = None  # of an extreme: how many of the first years it covers, if not all

    @property
    def parts(self) -> list["Quantity"]:
        return [self, *(part for _, other in self.needs for part in other.parts)]

    @property
    def is_reference_point(self) -> bool:
        return self.kind not in (*NEED_A_YEAR, *OVER_ALL_YEARS, EXPRESSION)

    @property
    def is_extreme(self) -> bool:
        return self.kind in OVER_ALL_YEARS and self.kind != "unfished"

    @property
    def needs_equilibrium(self) -> bool:
        of_unfished = self.kind in ("q1", "unfished", "minimum_depletion", "depletion") and self.relative_to is None
        return of_unfished or self.is_reference_point


def measure(quantities: dict[str, Quantity], trajectory: Trajectory, values: Values) -> dict[str, Array]:
    reference = Reference(trajectory.dynamics, trajectory.rates)

    @cache
    def one(quantity: Quantity) -> Array:
        if quantity.value is None:
            return _measure(quantity, trajectory, values, reference)
        known = {**values, **{name: one(other) for name, other in quantity.needs}}
        return _of_expression(quantity, quantity.value, trajectory, trajectory.scope(values).at(parameters=known))

    return {name: one(quantity) for name, quantity in quantities.items()}


def failures(quantities: dict[str, Quantity], trajectory: Trajectory) -> dict[str, Array]:
    """For each, the first check that is failed by an equilibrium or a reference point which it rests on."""
    reference = Reference(trajectory.dynamics, trajectory.rates)

    def failure(part: Quantity) -> Array:
        areas = np.array(part.areas) > 0
        if part.is_reference_point:
            return reference.checked_point(part.kind, areas).failure
        return reference.yield_failure(areas) if part.kind == "q1" else reference.equilibrium.failure

    codes = {name: [failure(part) for part in q.parts if part.needs_equilibrium] for name, q in quantities.items()}
    return {name: first_failure(*((code == int(Failure.NONE), code) for code in own)) for name, own in codes.items()}


def _of_expression(quantity: Quantity, value: Expression, trajectory: Trajectory, scope: Scope) -> Array:
    scope = scope.at(weights=np.array(quantity.areas), spanning=sum(quantity.areas) > 1)
    if quantity.kind == EXPRESSION:
        return scope.at(year=quantity.year).resolve(value)
    path = scope.in_years(trajectory.first_year + np.arange(len(trajectory.uncaught))).resolve(value)
    return _extreme(quantity, path)


def _extreme(quantity: Quantity, path: Array) -> Array:
    path = path[: quantity.year_count]
    return path if quantity.by_year else path.max() if quantity.kind == "maximum" else path.min()


def _measure(quantity: Quantity, trajectory: Trajectory, values: Values, reference: Reference) -> Array:
    kind, component, areas = quantity.kind, quantity.component, np.array(quantity.areas)

    def level() -> Array:
        return (reference.unfished[component] * areas).sum()

    if quantity.is_reference_point:
        return reference.checked_point(kind, areas > 0).value
    if kind == "q1" and quantity.year is not None:
        return _q1(trajectory, quantity.year, reference, areas > 0)
    if kind == "unfished":
        return level()
    if quantity.year is None:
        return _extreme(quantity, _over_areas(trajectory, component, areas)) / (
            level() if kind == "minimum_depletion" else 1
        )

    def in_year(year: int) -> Array:
        return _over_areas(trajectory, component, areas)[year - trajectory.first_year]

    now = in_year(quantity.year)
    if kind == "abundance":
        return now
    if kind == "depletion":
        return now / (level() if quantity.relative_to is None else in_year(quantity.relative_to))
    position = quantity.year - trajectory.first_year
    state = jax.tree.map(lambda states: states[position], trajectory.states)
    dynamics, rates = trajectory.dynamics, trajectory.rates
    if dynamics.varying:  # in that year's conditions, but without its luck
        rates = dynamics.rates(Scope(values, trajectory.language, trajectory.inputs, year=quantity.year, calm=True))
        now = (dynamics.abundance(rates, state)[component] * areas).sum()
    rested = dynamics.step(rates, state, dynamics.no_catch).state
    increase = (dynamics.abundance(rates, rested)[component] * areas).sum() - now
    return increase if kind == "replacement_yield" else increase / now


def averaged_over_areas(component: str, dynamics: Dynamics) -> bool:
    """Harvest rates are, by the recruited whales that they apply to."""
    is_rate = component in _HARVEST_RATES and component in dynamics.rate_names
    return is_rate and component.replace("harvest", "recruited") in dynamics.component_names


def _over_areas(trajectory: Trajectory, component: str, areas: np.ndarray) -> Array:
    """By year."""
    series, weights = trajectory.series[component], jnp.asarray(areas[None, :])
    if areas.sum() > 1 and averaged_over_areas(component, trajectory.dynamics):
        weights = weights * trajectory.series[component.replace("harvest", "recruited")]
        weights = weights / (weights.sum(1, keepdims=True) + TINY)
    elif areas.sum() > 1 and not trajectory.dynamics.adds_up(component):  # only a saved result can still ask for it
        weights = weights * np.nan
    return (series * weights).sum(1)


def _q1(trajectory: Trajectory, year: int, reference: Reference, areas: np.ndarray) -> Array:
    """Area by area. MSYR and MSYL each apply to the component that they are defined on."""
    harvested, density = trajectory.dynamics.msy_components
    now = {name: trajectory.series[name][year - trajectory.first_year] for name in (harvested, density)}
    points = reference.points.answer
    cap = _Q1_SHARE_OF_MSY * points["msy"]
    healthy = now[density] >= points["msyl"] * reference.unfished[density]
    by_area = jnp.where(healthy, cap, jnp.minimum(cap, points["msyr"] * now[harvested]))
    return Checked(by_area[areas].sum(), reference.yield_failure(areas)).value
