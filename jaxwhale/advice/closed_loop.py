"""One replicate of a trial: a future in which the true stock is surveyed, and a rule sets each year's limit."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice.cla_trials import record_of
from jaxwhale.advice.future import Horizon, Hunt, Outlook, Toll
from jaxwhale.advice.management import NO_YEAR, Management, Surveys, all_and_female
from jaxwhale.advice.objectives import Objective
from jaxwhale.advice.rules import Rule
from jaxwhale.advice.surveying import Estimates, Surveying, SurveyLuck
from jaxwhale.dynamics.base import Catch
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import Setting, resolve

COLLAPSE = 0.05  # of the stock at the start. Some dynamics lose their stock without ever missing a catch.


@pytree
class Design:
    horizon: Horizon = static()
    surveying: Surveying = static()
    landed: Setting = static()  # the share of a limit that is caught, and recorded
    shares: Catch  # [small area, sex, ground]: how each one's catch is taken
    hunted: np.ndarray  # [small area]: 0 where a limit is set but not taken
    other_deaths: Catch  # a year
    component: str = static()  # the stock that is judged
    areas: np.ndarray
    relative_to: Literal["unfished", "start", "no catch"] = static()
    objectives: tuple[tuple[str, Objective], ...] = static()


class Luck(NamedTuple):
    points: Points
    future: dict[str, Any]  # innovations
    surveys: SurveyLuck


class Scores(NamedTuple):
    """Of one replicate. Catches are the whales killed."""

    catch: Any  # in all years, relative to the size of the stock
    final: Any
    lowest: Any
    yearly_catch: Any
    changes: Any  # the sum of the catch's absolute changes from year to year
    changed: Any  # the sum of the catches that these start from


class Replicate(NamedTuple):
    scores: Scores
    depletion: Any  # [year], to the start of the last
    killed: Any  # [year]
    crashed: Any
    crashed_before: Any  # the trial began
    collapsed: Any  # crashed, or fell below COLLAPSE
    no_equilibrium: Any  # whether the unfished size is needed, and has no value
    record: Any  # by which the rule's own numerical accuracy is checked
    misfire: Any  # the first year in which the rule gave no proper limit, and what it gave; NO_YEAR if none
    quantities: dict[str, Any]
    out_of_range: dict[str, Any]


class _Year(NamedTuple):
    year: Array
    landed: Array  # the share of the limit
    survey: Array  # its number, or −1
    assessing: Array


class _Memory(NamedTuple):
    catches: Array  # as the rule is told them
    surveys: Surveys
    limits: Array  # of the last assessment
    misfire: Array


@pytree
class ClosedLoop(Job):
    chunk: ClassVar[int] = 25
    optimisation: ClassVar[int] = 2

    model: Assessment
    management: Management
    design: Design
    rule: Rule
    reported: np.ndarray  # [unit, all and female, year]: the model's own catches

    def one(self, item: Luck) -> Replicate:
        model, design, horizon, surveying = self.model, self.design, self.design.horizon, self.design.surveying
        scope = model.conditions(item.points.values, jnp.asarray(item.points.effects), item.future)
        outlook = Outlook(model, horizon, scope)
        unfished = model.dynamics.abundance(outlook.reference, model.dynamics.unfished(outlook.reference))
        surveyed_size = self.management.members @ unfished[surveying.component]
        drawn = surveying.surveyor(scope, surveyed_size, item.surveys) if surveying.years else None
        hunt = Hunt(self._years(scope), self._first_memory(), lambda *now: self._decide(drawn, *now), self._learn)
        future = outlook.run(hunt, design.other_deaths)
        numbers, killed = future.abundance(design.component) @ design.areas, future.killed
        size = baseline = numbers[0] if design.relative_to == "start" else design.areas @ unfished[design.component]
        if design.relative_to == "no catch":
            baseline = outlook.without_catch().abundance(design.component) @ design.areas
        depletion, changes = numbers / baseline, jnp.abs(jnp.diff(killed)).sum()
        scores = Scores(killed.sum() / size, depletion[-1], depletion.min(), killed.mean(), changes, killed[:-1].sum())
        needs_unfished = design.relative_to != "start" or surveying.errors == "iwc"
        return Replicate(
            scores=scores,
            depletion=depletion,
            killed=killed,
            crashed=future.crashed,
            crashed_before=future.crashed_before,
            collapsed=future.crashed | (numbers.min() < COLLAPSE * numbers[0]),
            no_equilibrium=jnp.isnan(surveyed_size).any() if needs_unfished else jnp.array(False),
            record=record_of(self.rule, future.memory.catches, future.memory.surveys, future.records),
            misfire=future.memory.misfire,
            quantities=future.quantities(item.points.values) if horizon.derived else {},
            out_of_range=future.out_of_range(model),
        )

    def _years(self, scope: Scope) -> _Year:
        horizon, surveying = self.design.horizon, self.design.surveying
        years, in_trial = horizon.years_run(self.model), np.array(horizon.catch_years)
        surveyed = np.isin(years, surveying.years)
        news = np.isin(years - surveying.delay, surveying.years)
        news |= (self.management.surveys.ends.ravel() == (years - surveying.delay)[:, None]).any(1)
        landed = resolve(self.design.landed, scope.in_years(in_trial)) + np.zeros(len(in_trial))
        return _Year._make(
            (
                years,
                horizon.padded(self.model, landed),
                np.where(surveyed, np.cumsum(surveyed) - 1, -1),
                np.isin(years, in_trial) & (news | ((years - horizon.first_year) % self.management.cycle == 0)),
            )
        )

    def _first_memory(self) -> _Memory:
        management, real, coming = self.management, self.management.surveys, np.array(self.design.surveying.years, int)
        units, count = real.years.shape
        past, years = (
            year - self.model.first_year for year in (self.design.horizon.first_year, self.design.horizon.last_year + 1)
        )
        later = np.ones((units, len(coming)))
        whitening = real.whitening
        if whitening is not None:
            whitening = jnp.tile(jnp.eye(count + len(coming)), (units, 1, 1)).at[:, :count, :count].set(whitening)
        columns = (jnp.hstack([own, later]) for own in (real.estimates, real.cvs, real.one_sighting))
        dates = (jnp.hstack([own, np.tile(coming, (units, 1))]) for own in (real.years, real.ends))
        surveys = Surveys._make((*dates, *columns, whitening))
        catches = jnp.pad(self.reported[..., :past], ((0, 0), (0, 0), (0, years - past)))
        limits = jnp.zeros(units)[management.units_of(self.rule)]
        return _Memory(catches, surveys, limits, jnp.array([NO_YEAR, 0.0]))

    def _decide(
        self, drawn: Callable[..., Estimates] | None, memory: _Memory, now: _Year, abundance: dict[str, Array]
    ) -> tuple[_Memory, Catch, Array]:
        if drawn is not None:
            surveys = self._surveyed(memory.surveys, now.survey, lambda: drawn(now.survey, abundance))
            memory = memory._replace(surveys=surveys)
        memory, limits = self._ruled(memory, now)
        landed = limits * self.design.hunted * now.landed
        catch = jax.tree.map(lambda shares: (landed[:, None, None] * shares).sum(0), self.design.shares)
        return memory, catch, jnp.where(now.assessing, memory.limits, jnp.nan)

    def _learn(self, memory: _Memory, now: _Year, toll: Toll) -> _Memory:
        management, position = self.management, now.year - self.model.first_year
        told = toll.killed if management.counts_lost else toll.reported
        told = management.by_unit(all_and_female((management.grounds[:, None, :] * told[None]).sum(2)))
        catches = lax.dynamic_update_index_in_dim(memory.catches, memory.catches[..., position] + told, position, 2)
        return memory._replace(catches=catches)

    def _surveyed(self, surveys: Surveys, number: Array, draw: Any) -> Surveys:
        def with_new() -> Surveys:
            column, new = self.management.surveys.years.shape[1] + number, draw()._asdict()
            put = lax.dynamic_update_index_in_dim
            return surveys._replace(**{key: put(getattr(surveys, key), rows, column, 1) for key, rows in new.items()})

        return lax.cond(number >= 0, with_new, lambda: surveys)

    def _ruled(self, memory: _Memory, now: _Year) -> tuple[_Memory, Array]:
        """And this year's limit for each small area."""
        management, delay = self.management, self.design.surveying.delay
        histories = management.histories(now.year, self.model.first_year, memory.catches, memory.surveys, delay)
        limits = lax.cond(
            now.assessing, lambda: management.assessed(self.rule, histories)["limit"], lambda: memory.limits
        )
        proper = (limits >= 0) & (limits < jnp.inf)
        first = ~proper.all() & (memory.misfire[0] == NO_YEAR)
        misfire = jnp.where(first, jnp.stack([now.year, lax.stop_gradient(limits[jnp.argmin(proper)])]), memory.misfire)
        limits = jnp.where(proper, limits, 0.0)
        *_, adjusted = management.adjusted(self.rule, limits, histories).values()
        return memory._replace(limits=limits, misfire=misfire), adjusted
