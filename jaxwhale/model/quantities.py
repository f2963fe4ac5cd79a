"""Derived quantities: numbers read off a trajectory or its equilibrium."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Trajectory
from jaxwhale.numerics.values import TINY

NEED_A_YEAR = ("abundance", "depletion", "replacement_yield", "growth_rate", "q1")
OVER_ALL_YEARS = ("minimum", "minimum_depletion", "maximum", "unfished")
OF_ANY_SERIES = ("abundance", "minimum", "maximum")  # these also take a yearly rate as their component
_HARVEST_RATES = ("harvest_female", "harvest_male")
_Q1_SHARE_OF_MSY = 0.9


class Quantity(NamedTuple):
    kind: str  # one of the above, or a reference point of the dynamics
    component: str
    areas: tuple[float, ...]  # 1 for each area in the sum
    year: int | None = None
    relative_to: int | None = None  # a year that replaces the unfished stock under a depletion


def measure(quantities: dict[str, Quantity], trajectory: Trajectory) -> dict[str, Array]:
    dynamics, rates = trajectory.dynamics, trajectory.rates
    unfished = dynamics.abundance(rates, dynamics.unfished(rates))
    wanted = any(q.kind == "q1" or q.kind not in NEED_A_YEAR + OVER_ALL_YEARS for q in quantities.values())
    points = dynamics.reference_points(rates) if wanted else {}
    return {name: _measure(quantity, trajectory, unfished, points) for name, quantity in quantities.items()}


def _measure(quantity: Quantity, trajectory: Trajectory, unfished: dict[str, Array], points: dict[str, Array]) -> Array:
    kind, component, areas = quantity.kind, quantity.component, np.array(quantity.areas)

    def point(name: str) -> Array:
        return (points[name] * areas).sum() / (1 if name == "msy" else areas.sum())

    def level() -> Array:
        return (unfished[component] * areas).sum()

    if kind not in NEED_A_YEAR + OVER_ALL_YEARS:
        return point(kind)
    if kind == "q1" and quantity.year is not None:
        return (_q1(trajectory, quantity.year, unfished, points) * areas).sum()
    if kind == "unfished":
        return level()
    if quantity.year is None:
        path = _over_areas(trajectory, component, areas)
        return path.max() if kind == "maximum" else path.min() / (level() if kind == "minimum_depletion" else 1)

    def in_year(year: int) -> Array:
        return _over_areas(trajectory, component, areas)[year - trajectory.first_year]

    now = in_year(quantity.year)
    if kind == "abundance":
        return now
    if kind == "depletion":
        return now / (level() if quantity.relative_to is None else in_year(quantity.relative_to))
    position = quantity.year - trajectory.first_year
    state = jax.tree.map(lambda states: states[position], trajectory.states)
    rested = trajectory.dynamics.step(trajectory.rates, state, jnp.zeros_like(trajectory.catches[0])).state
    increase = (trajectory.dynamics.abundance(trajectory.rates, rested)[component] * areas).sum() - now
    return increase if kind == "replacement_yield" else increase / now


def _over_areas(trajectory: Trajectory, component: str, areas: np.ndarray) -> Array:
    """By year. Whales add up; harvest rates are averaged by the recruited whales that they apply to."""
    series, weights = trajectory.series[component], jnp.asarray(areas[None, :])
    if component in _HARVEST_RATES and areas.sum() > 1 and "recruited_male" in trajectory.series:
        weights = weights * trajectory.series[component.replace("harvest", "recruited")]
        weights = weights / (weights.sum(1, keepdims=True) + TINY)
    return (series * weights).sum(1)


def _q1(trajectory: Trajectory, year: int, unfished: dict[str, Array], points: dict[str, Array]) -> Array:
    """By area. MSYR and MSYL each apply to the component that they are defined on."""
    harvested, density = trajectory.dynamics.msy_components
    now = {name: trajectory.series[name][year - trajectory.first_year] for name in (harvested, density)}
    cap = _Q1_SHARE_OF_MSY * points["msy"]
    healthy = now[density] >= points["msyl"] * unfished[density]
    return jnp.where(healthy, cap, jnp.minimum(cap, points["msyr"] * now[harvested]))
