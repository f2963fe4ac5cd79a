"""The future of one draw, as one scan. A projection and a trial differ only in the hunt that they hand it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice.dead_stock import DEAD, measure_with_deaths, without_floors
from jaxwhale.dynamics.base import SEXES, Catch, Dynamics
from jaxwhale.dynamics.crashes import supplied_step
from jaxwhale.dynamics.trajectory import Trajectory, first_state, yearly_rates
from jaxwhale.model.assessment import LIMIT_TOLERANCE, Assessment
from jaxwhale.model.quantities import Quantity
from jaxwhale.model.random_effects import PROCESS_ERROR
from jaxwhale.numerics.scope import Scope, packed
from jaxwhale.numerics.values import TINY, Setting, Values, resolve


class Horizon(NamedTuple):
    """Catches are taken from `first_year` up to the start of `last_year`."""

    first_year: int
    last_year: int
    derived: tuple[tuple[str, Quantity], ...]
    multiplier: Setting | None  # None if the study does not say

    @property
    def catch_years(self) -> range:
        return range(self.first_year, self.last_year)

    def factor(self, scope: Scope, by_area: bool) -> Array:
        """The whales killed for each one that is landed, [year, 1, ground]."""
        scope = scope.in_years(np.array(self.catch_years))
        factor = resolve(1.0 if self.multiplier is None else self.multiplier, scope.along("area") if by_area else scope)
        return (jnp.maximum(factor, 0) + np.zeros((1, len(self.catch_years)))).T[:, None, :]

    def years_run(self, model: Assessment) -> np.ndarray:
        """The model's own quantities are measured again, so its years are all run."""
        return np.arange(model.first_year, max(self.last_year, model.last_year) + 1)

    def padded(self, model: Assessment, rows: Array) -> Array:
        """From the catch years to all that are run, with zeros."""
        before = self.first_year - model.first_year
        return jnp.pad(rows, [(before, len(self.years_run(model)) - before - len(rows)), *[(0, 0)] * (rows.ndim - 1)])


class Toll(NamedTuple):
    """The whales that really died in a projected year, [sex, ground]. Both count the other deaths."""

    reported: Array  # without those that the multiplier adds
    killed: Array


def _as_planned(memory: Any, catch: Catch, abundance: dict[str, Array]) -> tuple[Any, Catch, None]:
    return memory, catch, None


class Hunt(NamedTuple):
    """What decides each year's landed catch."""

    inputs: Any  # for each year that is run
    memory: Any = None  # at the start
    # From the memory, the year's inputs and the abundance: the memory, the landed catch, and anything to record.
    decide: Callable[[Any, Any, dict[str, Array]], tuple[Any, Catch, Any]] = _as_planned
    learn: Callable[[Any, Any, Toll], Any] = lambda memory, *_: memory


class Future(NamedTuple):
    horizon: Horizon
    trajectory: Trajectory  # from the model's first year; its catch is what was really killed
    memory: Any  # the hunt's, at the end
    records: Any  # the hunt's, for each year that is run

    def abundance(self, component: str) -> Array:
        """[year, area], from the horizon's first year to its last."""
        return self.trajectory.series[component][self._catch_years.start : self._catch_years.stop + 1]

    @property
    def killed(self) -> Array:
        return self.trajectory.catches[self._catch_years].sum((1, 2))

    @property
    def crashed(self) -> Array:
        """Whether some year's deaths were more than the stock could supply."""
        return (self.trajectory.uncaught[self._catch_years] > 0).any()

    @property
    def crashed_before(self) -> Array:
        return (self.trajectory.uncaught[: self._catch_years.start] > 0).any()

    def out_of_range(self, model: Assessment) -> dict[str, Array]:
        margins = model.range_margins(self.trajectory.notes) | self.trajectory.margins
        return {text: (margin < -LIMIT_TOLERANCE).any() for text, margin in margins.items()}

    def quantities(self, values: Values) -> dict[str, Array]:
        return measure_with_deaths(dict(self.horizon.derived), self.trajectory, values)

    @property
    def _catch_years(self) -> slice:
        first = self.trajectory.first_year
        return slice(self.horizon.first_year - first, self.horizon.last_year - first)


def future_shapes(model: Assessment, horizon: Horizon) -> dict[str, tuple[int, int]]:
    """A process error acts on the following year, so the last year needs none."""
    return {r.name: r.future_shape(horizon.last_year - (r.name == PROCESS_ERROR)) for r in model.randoms}


def fixed_hunt(model: Assessment, horizon: Horizon, landed: Catch) -> Hunt:
    """`landed` is by catch year."""
    return Hunt(jax.tree.map(lambda rows: horizon.padded(model, rows), landed))


@dataclass(frozen=True)
class Outlook:
    """One draw, with what does not depend on its future catches. That is traced once, however many are run."""

    model: Assessment
    horizon: Horizon
    scope: Scope

    @cached_property
    def reference(self) -> Any:
        """The rates under reference conditions."""
        return self.model.dynamics.rates(self.scope.reference)

    @cached_property
    def yearly(self) -> Any:
        dynamics, years = self.model.dynamics, self.horizon.years_run(self.model)
        return yearly_rates(dynamics, self.scope, jnp.asarray(years)) if dynamics.varying else None

    def run(self, hunt: Hunt, other_deaths: Catch) -> Future:
        """The recorded catches, and then in each catch year the hunt's, with its multiplier, and the other deaths."""
        return _run(self, hunt, other_deaths, supplied_step)

    def without_catch(self) -> Future:
        """With no future catch or other deaths. There are then none to count, so the plain step will do."""
        dynamics = self.model.dynamics
        hunt = Hunt(None, decide=lambda memory, *_: (memory, dynamics.no_catch, None))
        return _run(self, hunt, dynamics.no_catch, type(dynamics).step)


def run_without_catch(model: Assessment, horizon: Horizon, scope: Scope) -> Future:
    """For a dry run of a study's expressions in the projected years."""
    return Outlook(model, horizon, scope).without_catch()


def _run(outlook: Outlook, hunt: Hunt, other_deaths: Catch, step_of: Callable[..., Any]) -> Future:
    model, horizon, scope = outlook.model, outlook.horizon, outlook.scope
    dynamics = model.dynamics.knowing(lambda: model.removals(scope.at(notes={}, calm=True)))
    years, past = horizon.years_run(model), horizon.first_year - model.first_year
    reference, yearly = outlook.reference, outlook.yearly

    def advance(carried: tuple[Any, Any], year: tuple) -> tuple[tuple[Any, Any], tuple]:
        (state, memory), (own, shock, recorded, multiplier, hunting, inputs) = carried, year
        rates = own if dynamics.varying else reference
        abundance = dynamics.abundance(rates, state)
        memory, landed, record = hunt.decide(memory, inputs, abundance)
        asked = jax.tree.map(
            lambda old, new, others: old + multiplier * new + hunting * others, recorded, landed, other_deaths
        )
        step = step_of(dynamics, rates, state, asked)
        following = step.state if shock is None else dynamics.perturb(step.state, jnp.exp(shock))
        supplied = _by_sex(_supplied_share(dynamics, asked.total.sum(0), step.uncaught), asked.total, abundance)
        # A trace of the catch is kept, so that the harvest rate of a dead stock is high and not 0/0.
        supplied = jnp.maximum(supplied, DEAD / jnp.maximum(asked.total, DEAD))
        killed = jax.tree.map(lambda whales: whales * supplied, asked)
        toll = Toll(hunting * supplied * (landed.total + other_deaths.total), hunting * killed.total)
        outputs = state, abundance | step.flows, step.uncaught, killed, record
        return (following, hunt.learn(memory, inputs, toll)), outputs

    inputs = (
        yearly,
        model.shocks(scope, len(years)),
        jax.tree.map(
            lambda rows: jnp.pad(rows[:past], [(0, len(years) - past), (0, 0), (0, 0)]), model.removals(scope)
        ),
        horizon.padded(model, horizon.factor(scope, dynamics.grounds == dynamics.areas)),
        np.isin(years, horizon.catch_years).astype(float),
        hunt.inputs,
    )
    (_, memory), (states, series, uncaught, killed, records) = lax.scan(
        advance, (first_state(dynamics, yearly, reference), hunt.memory), inputs
    )
    trajectory = Trajectory(
        first_year=model.first_year,
        dynamics=dynamics,
        rates=reference,
        yearly_rates=yearly,
        states=states,
        series=series,
        uncaught=uncaught,
        catch=killed,
        language=scope.language,
        inputs=dict(scope.fields),
        notes=packed(scope.notes),
    )
    return Future(horizon, without_floors(trajectory, np.isin(years, horizon.catch_years)), memory, records)


def _by_sex(supplied: Array, asked: Array, abundance: dict[str, Array]) -> Array:
    """[sex, ground]. Where the dynamics count each sex, what is missed is of the one that ran out."""
    there = [abundance.get(f"recruited_{sex}") for sex in SEXES]
    if len(asked) == 1 or any(whales is None or whales.shape != supplied.shape for whales in there):
        return supplied[None, :]
    missed, lacking = (1 - supplied) * asked.sum(0), jnp.maximum(asked - jnp.array(there), 0)
    weights = jnp.where(lacking.sum(0, keepdims=True) > 0, lacking, asked)
    females = jnp.clip(missed * weights[0] / jnp.maximum(weights.sum(0), TINY), missed - asked[1], asked[0])
    return 1 - jnp.stack([females, missed - females]) / jnp.maximum(asked, TINY)


def _supplied_share(dynamics: Dynamics, asked: Array, uncaught: Array) -> Array:
    """Of each ground's catch. What an area lacks is missed on the grounds where its whales were hunted."""
    if len(asked) == 1:
        return jnp.maximum(1 - uncaught.sum() / jnp.maximum(asked, TINY), 0)
    groups: Mapping[str, tuple[str, ...]] = dynamics.groups
    present = np.array([np.isin(dynamics.areas, groups.get(ground, (ground,))) for ground in dynamics.grounds])
    hunted = present * asked[:, None]
    missed = jnp.minimum((hunted * (uncaught / jnp.maximum(hunted.sum(0), TINY))[None, :]).sum(1), asked)
    # Equations may move a deficit to another area within the year.
    elsewhere = jnp.clip((uncaught.sum() - missed.sum()) / jnp.maximum((asked - missed).sum(), TINY), 0, 1)
    return (1 - missed / jnp.maximum(asked, TINY)) * (1 - elsewhere)
