"""The scan that runs any dynamics, and what it gives."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.dynamics.base import Catch, Dynamics, catch_names
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Field, Language, NoMeaningError, Note, Scope, packed
from jaxwhale.numerics.values import TINY, Values

_WORTH_KEEPING = ("exp", "log", "pow", "div", "reduce_sum", "while", "scan", "custom_linear_solve")


@pytree
class Trajectory:
    first_year: int = static()
    dynamics: Dynamics
    rates: Any  # under reference conditions
    yearly_rates: Any  # None unless the dynamics vary
    states: Any  # [year, ...] at the start of each year
    series: dict[str, Array]  # [year, area]: components at the start of each year, and flows during it
    uncaught: Array  # [year, area]
    catch: Catch  # every whale that is killed
    language: Language = static()
    inputs: dict[str, Field]  # covariates and random effects
    notes: dict[str, Note]  # on the settings of the dynamics and the catches
    lost: Array | None = None  # the part of them that multipliers add, in the model's years
    marks: dict[str, Array] | None = None  # [year, ...] at large, by observation, where a state has carried them

    @property
    def catches(self) -> Array:
        return self.catch.total

    @property
    def margins(self) -> dict[str, Array]:
        margins = self.dynamics.margins(self.rates)
        if self.yearly_rates is None:
            return margins
        yearly = self.dynamics.margins(self.yearly_rates)
        return {name: jnp.append(margins[name], yearly[name]) for name in margins}

    def scope(self, values: Values) -> Scope:
        """In which the stock and its catch can be named too."""
        return values if isinstance(values, Scope) else Scope(values, self.language, _StockFields(self))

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
        shares = [1 - self.series[name].max(0) for name in self.dynamics.rate_names if name.startswith("harvest")]
        return jnp.concatenate([jnp.zeros(0), *shares])


class _StockFields(Mapping):
    """Each is made when it is read, since most models read none."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, dynamics = trajectory, trajectory.dynamics
        self.series = {name.replace("1+", "one_plus"): name for name in trajectory.series}
        self.catches = catch_names(dynamics.sexed, dynamics.named_catches)
        self.names = dict.fromkeys([*trajectory.inputs, *self.series, *dynamics.aged_names, *self.catches])

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Field:
        trajectory, dynamics, axes = self.trajectory, self.trajectory.dynamics, ("year", "area")
        if name in trajectory.inputs:
            return trajectory.inputs[name]
        whales = dynamics.adds_up(name)
        if name in dynamics.aged_names:
            numbers = jax.vmap(dynamics.by_age)(trajectory.states)[name]
            whales, share = name not in dynamics.rate_names, name in dynamics.share_names
            return Field(
                values=numbers, axes=(*axes, "age"), first_year=trajectory.first_year, whales=whales, share=share
            )
        if name in self.series:
            return Field(
                values=trajectory.series[self.series[name]], axes=axes, first_year=trajectory.first_year, whales=whales
            )
        if dynamics.grounds != dynamics.areas:
            raise NoMeaningError(f"'{name}' is recorded by ground, and these grounds are not the areas.")
        numbers = jnp.pad(self.catches[name].of(trajectory.catch), ((1, 0), (0, 0)))  # none before the first year
        return Field(values=numbers, axes=axes, first_year=trajectory.first_year - 1, whales=True)


# Given the year's position and abundance, returns more catch [sex, ground] and a record of it.
Feedback = Callable[[Array, dict[str, Array]], tuple[Array, Any]]


def run(
    dynamics: Dynamics,
    scope: Scope,
    catches: Catch,
    shocks: Array | None = None,
    feedback: Feedback | None = None,
    states: Any = None,
) -> tuple[Trajectory, Any]:
    """Run one step for each year of `catches`. `shocks` [year] are log process errors on the following year.

    With `states`, each year starts from its own.
    """
    first_year, positions = scope.language.first_year, jnp.arange(len(catches.total))
    reference, yearly = dynamics.rates(scope.reference), None
    if dynamics.varying:
        yearly = yearly_rates(dynamics, scope, first_year + positions)

    def advance(state: Any, year: tuple[Array, Any, Catch, Array | None]) -> tuple[Any, Any]:
        position, own, catch, shock = year
        rates = own if dynamics.varying else reference
        abundance = dynamics.abundance(rates, state)
        more, record = None, None
        if feedback is not None:
            more, record = feedback(position, abundance)
            catch = catch._replace(total=catch.total + more)
        step = dynamics.step(rates, state, catch)
        following = step.state if shock is None else dynamics.perturb(step.state, jnp.exp(shock))
        return following, (state, abundance | step.flows, step.uncaught, more, record)

    years = positions, yearly, catches, shocks
    ends = (
        lax.scan(_recomputed(advance), first_state(dynamics, yearly, reference), years)
        if states is None
        else jax.vmap(advance)(states, years)
    )
    states, series, uncaught, drawn, records = ends[1]
    trajectory = Trajectory(
        first_year=first_year,
        dynamics=dynamics,
        rates=reference,
        yearly_rates=yearly,
        states=states,
        series=series,
        uncaught=uncaught,
        catch=catches if drawn is None else catches._replace(total=catches.total + drawn),
        language=scope.language,
        inputs=dict(scope.fields),
        notes=packed(scope.notes),
    )
    return trajectory, records


def _recomputed(step: Callable[..., Any]) -> Callable[..., Any]:
    """On the way back a gradient does the cheap arithmetic again, which is faster than to keep it for every year."""
    return jax.checkpoint(step, prevent_cse=False, policy=lambda primitive, *_, **__: primitive.name in _WORTH_KEEPING)


def first_state(dynamics: Dynamics, yearly: Any, reference: Any) -> Any:
    return dynamics.start(jax.tree.map(lambda rates: rates[0], yearly) if dynamics.varying else reference, reference)


def yearly_rates(dynamics: Dynamics, scope: Scope, years: Array) -> Any:
    def of_year(year: Array) -> tuple[Any, dict[str, Note]]:
        now = scope.at(year=year, notes={})
        return dynamics.rates(now), packed(now.notes)

    rates, notes = jax.vmap(of_year)(years)
    scope.keep(notes)
    return rates
