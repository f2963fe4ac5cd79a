"""What every kind of dynamics provides, and the scan that runs it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import TINY, Values

SEXES = ("female", "male")


class Step(NamedTuple):
    state: Any
    uncaught: Array  # [area]: the part of the catch that the stock could not supply
    flows: dict[str, Array]  # [area] each, such as harvest rates


@pytree
class Dynamics:
    """`rates` holds whatever does not change with the year, so that the step stays small."""

    areas: tuple[str, ...] = static()

    @property
    def grounds(self) -> tuple[str, ...]:
        """The places that catches are recorded for."""
        return self.areas

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """Further names for sums of areas."""
        return {}

    @property
    def sexed(self) -> bool:
        """Catches are [female and male, ground] if so, else [1, ground]."""
        return True

    @property
    def catch_shape(self) -> tuple[int, int]:
        return 2 if self.sexed else 1, len(self.grounds)

    @property
    def main_component(self) -> str:
        """The component that a study means when it names none."""
        return "total"

    @property
    def msy_components(self) -> tuple[str, str]:
        """The components that MSYR and MSYL are shares of."""
        return "total", "total"

    @property
    def reference_names(self) -> tuple[str, ...]:
        """The keys of `reference_points`."""
        return ()

    def rates(self, values: Values) -> Any:
        raise NotImplementedError

    def initial(self, rates: Any) -> Any:
        raise NotImplementedError

    def unfished(self, rates: Any) -> Any:
        """The state that depletion is measured against."""
        return self.initial(rates)

    def step(self, rates: Any, state: Any, catch: Array) -> Step:
        raise NotImplementedError

    def abundance(self, rates: Any, state: Any) -> dict[str, Array]:
        """Numbers by component, [area] each."""
        raise NotImplementedError

    def perturb(self, state: Any, factor: Array) -> Any:
        """Apply a year's process error."""
        return jax.tree.map(lambda numbers: numbers * factor, state)

    def reference_points(self, rates: Any) -> dict[str, Array]:
        """Equilibrium quantities, [area] each. `msy` adds up over areas; the others are rates or levels."""
        return {}

    def margins(self, rates: Any) -> dict[str, Array]:
        """Named conditions on the parameters; each holds where it is not negative."""
        return {}

    def carry_marks(self, rates: Any, marks: Array) -> Array:
        """Marked whales [sex, group, area] after a year's movement and natural deaths."""
        raise NotImplementedError


@pytree
class Trajectory:
    first_year: int = static()
    dynamics: Dynamics
    rates: Any
    states: Any  # [year, ...] at the start of each year
    series: dict[str, Array]  # [year, area]: components at the start of each year, and flows during it
    uncaught: Array  # [year, area]
    catches: Array  # [year, sex, ground]: every whale that is killed
    lost: Array | None = None  # the part of them that multipliers add, in the model's years

    def at(self, component: str, years: Array, areas: Array) -> Array:
        """The component in each row's year, summed with the weights `areas` [row, area]."""
        return (self.series[component][years - self.first_year] * areas).sum(1)

    def landed_share(self, years: slice) -> Array | float:
        """Of the whales killed [year, sex, ground]. Only these can be searched for marks."""
        return 1.0 if self.lost is None else 1 - self.lost[years] / jnp.maximum(self.catches[years], TINY)

    @property
    def shortfall(self) -> Array:
        """The share of all catches that was not there to take. Zero unless the stock crashed."""
        return self.uncaught.sum() / (1 + self.catches.sum())

    @property
    def escapement(self) -> Array:
        """The smallest share of the whales that any year's catch left, for each harvest rate and area."""
        shares = [1 - rates.max(0) for name, rates in self.series.items() if name.startswith("harvest")]
        return jnp.concatenate([jnp.zeros(0), *shares])


# Given the year's position and abundance, returns more catch [sex, ground] and a record of it.
Feedback = Callable[[Array, dict[str, Array]], tuple[Array, Any]]


def run(
    dynamics: Dynamics,
    values: Values,
    first_year: int,
    catches: Array,
    shocks: Array | None = None,
    feedback: Feedback | None = None,
) -> tuple[Trajectory, Any]:
    """Run one step for each year of `catches`. `shocks` [year] are log process errors on the following year."""
    rates = dynamics.rates(values)

    def advance(state: Any, year: tuple[Array, Array, Array | None]) -> tuple[Any, Any]:
        position, catch, shock = year
        abundance = dynamics.abundance(rates, state)
        more, record = None, None
        if feedback is not None:
            more, record = feedback(position, abundance)
            catch = catch + more
        step = dynamics.step(rates, state, catch)
        following = step.state if shock is None else dynamics.perturb(step.state, jnp.exp(shock))
        return following, (state, abundance | step.flows, step.uncaught, more, record)

    years = (jnp.arange(len(catches)), catches, shocks)
    _, (states, series, uncaught, drawn, records) = lax.scan(advance, dynamics.initial(rates), years)
    trajectory = Trajectory(
        first_year=first_year,
        dynamics=dynamics,
        rates=rates,
        states=states,
        series=series,
        uncaught=uncaught,
        catches=catches if drawn is None else catches + drawn,
    )
    return trajectory, records
