"""One replicate of a trial, as one scan: the true stock is surveyed, the rule sets a limit, and the stock steps."""

from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.advice.management import NO_YEAR, Management, Surveys, all_and_female
from jaxwhale.advice.objectives import Objective
from jaxwhale.advice.projection import Horizon, projected_run
from jaxwhale.advice.rules import Rule
from jaxwhale.advice.surveying import Estimates, Surveying, SurveyLuck
from jaxwhale.dynamics.base import Catch
from jaxwhale.dynamics.trajectory import first_state, yearly_rates
from jaxwhale.model.assessment import LIMIT_TOLERANCE, Assessment
from jaxwhale.model.points import Points
from jaxwhale.model.quantities import measure
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.rows import take
from jaxwhale.numerics.scope import Scope, packed
from jaxwhale.numerics.values import Setting, resolve


@pytree
class Design:
    horizon: Horizon = static()
    surveying: Surveying = static()
    landed: Setting = static()  # the share of a limit that is caught, and recorded
    shares: Catch  # [small area, sex, ground]: how each one's catch is taken
    hunted: np.ndarray  # [small area]: 0 where a limit is set but not taken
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
    misfire: Any  # the first year in which the rule gave no proper limit, and what it gave; NO_YEAR if none
    quantities: dict[str, Any]
    out_of_range: dict[str, Any]


class _Year(NamedTuple):
    year: Array
    rates: Any
    shock: Array | None
    recorded: Catch  # killed before the trial
    landed: Array
    multiplier: Array  # [1, ground]
    survey: Array  # its number, or −1
    assessing: Array


class _World(NamedTuple):
    stock: Any
    spared: Any  # the same stock without the trial's catches; None unless it is wanted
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
        model, design, horizon = self.model, self.design, self.design.horizon
        scope = model.conditions(item.points.values, jnp.asarray(item.points.effects), item.future)
        reference, years = model.dynamics.rates(scope.reference), self._years(scope)
        unfished = model.dynamics.abundance(reference, model.dynamics.unfished(reference))
        drawn = self._surveyor(scope, self.management.members @ unfished[design.surveying.component], item.surveys)
        first = self._first_world(first_state(model.dynamics, years.rates, reference))
        last, (numbers, spared, killed, uncaught, landed) = lax.scan(
            lambda world, year: self._advance(world, year, reference, drawn), first, years
        )
        past = horizon.first_year - model.first_year
        size = numbers[past] if design.relative_to == "start" else design.areas @ unfished[design.component]
        depletion, killed = numbers[past:] / (size if spared is None else spared[past:]), killed[past:-1]
        changes = jnp.abs(jnp.diff(killed)).sum()
        scores = Scores(killed.sum() / size, depletion[-1], depletion.min(), killed.mean(), changes, killed[:-1].sum())
        margins = model.range_margins(packed(scope.notes)) | model.dynamics.margins(years.rates or reference)
        return Replicate(
            scores=scores,
            depletion=depletion,
            killed=killed,
            crashed=(uncaught[past:-1] > 0).any(),
            crashed_before=(uncaught[:past] > 0).any(),
            misfire=last.misfire,
            quantities=self._quantities(item, take(landed, slice(past, -1))),
            out_of_range={text: (margin < -LIMIT_TOLERANCE).any() for text, margin in margins.items()},
        )

    def _years(self, scope: Scope) -> _Year:
        model, design, horizon, surveying = self.model, self.design, self.design.horizon, self.design.surveying
        years, past = np.arange(model.first_year, horizon.last_year + 1), horizon.first_year - model.first_year

        def during(rows: Array) -> Array:
            return jnp.pad(rows, [(past, 1), *[(0, 0)] * (rows.ndim - 1)])

        def before(rows: Array) -> Array:
            return jnp.pad(rows[:past], [(0, len(years) - past), (0, 0), (0, 0)])

        surveyed = np.isin(years, surveying.years)
        news = np.isin(years - surveying.delay, surveying.years)
        news |= (self.management.surveys.ends.ravel() == (years - surveying.delay)[:, None]).any(1)
        managed, in_trial = np.isin(years, horizon.catch_years), np.array(horizon.catch_years)
        return _Year._make(
            (
                years,
                yearly_rates(model.dynamics, scope, jnp.asarray(years)) if model.dynamics.varying else None,
                model.shocks(scope, len(years)),
                jax.tree.map(before, model.removals(scope)),
                during(resolve(design.landed, scope.in_years(in_trial)) + np.zeros(len(in_trial))),
                during(horizon.factor(scope, model.dynamics.grounds == model.dynamics.areas)),
                np.where(surveyed, np.cumsum(surveyed) - 1, -1),
                managed & (news | ((years - horizon.first_year) % self.management.cycle == 0)),
            )
        )

    def _surveyor(self, scope: Scope, unfished: Array, luck: SurveyLuck) -> Any:
        """A function from a survey's number and the whales of each small area to its estimates for every unit."""
        surveying, years = self.design.surveying, np.array(self.design.surveying.years)
        settings = (surveying.cv, surveying.true_cv, surveying.bias)
        given = [resolve(setting, scope.in_years(years)) + np.zeros(len(years)) for setting in settings]

        def drawn(number: Array, whales: Array) -> Estimates:
            (cv, true_cv, bias), own = take((given, jax.tree.map(jnp.asarray, luck)), number)
            seen = surveying.seen(whales, unfished, cv, true_cv, bias, own)
            return seen.with_total() if len(whales) > 1 else seen

        return drawn

    def _first_world(self, stock: Any) -> _World:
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
        spared = stock if self.design.relative_to == "no catch" else None
        return _World(stock, spared, catches, surveys, limits, jnp.array([NO_YEAR, 0.0]))

    def _advance(self, world: _World, now: _Year, reference: Any, drawn: Any) -> tuple[_World, tuple]:
        dynamics, design = self.model.dynamics, self.design
        rates = now.rates if dynamics.varying else reference
        abundance = dynamics.abundance(rates, world.stock)
        if design.surveying.years:
            whales = (self.management.members * abundance[design.surveying.component]).sum(1)
            world = world._replace(surveys=self._surveyed(world.surveys, now.survey, lambda: drawn(now.survey, whales)))
        world, limits = self._ruled(world, now)
        managed = (now.year >= design.horizon.first_year) & (now.year < design.horizon.last_year)
        landed, others = limits * design.hunted * now.landed, managed * self.management.other_deaths
        spread, more = (
            jax.tree.map(lambda s, own=own: (own[:, None, None] * s).sum(0), design.shares) for own in (landed, others)
        )
        catch = jax.tree.map(lambda old, new, more: old + now.multiplier * new + more, now.recorded, spread, more)

        def following(stock: Any, catch: Catch) -> tuple[Any, Array]:
            step = dynamics.step(rates, stock, catch)
            return step.state if now.shock is None else dynamics.perturb(step.state, jnp.exp(now.shock)), step.uncaught

        stock, uncaught = following(world.stock, catch)
        killed = jnp.maximum(catch.total.sum() - uncaught.sum(), 0)
        caught = jnp.where(uncaught.sum() > 0, killed / jnp.maximum(catch.total.sum(), 1e-300), 1.0)
        told = caught * ((now.multiplier if self.management.counts_lost else 1.0) * spread.total + more.total)
        told = self.management.by_unit(all_and_female((self.management.grounds[:, None, :] * told).sum(2)))
        position = now.year - self.model.first_year
        catches = lax.dynamic_update_index_in_dim(world.catches, world.catches[..., position] + told, position, 2)
        spared, without = None, None
        if world.spared is not None:
            spared = following(world.spared, now.recorded)[0]
            without = (design.areas * dynamics.abundance(rates, world.spared)[design.component]).sum()
        numbers, taken = (
            (design.areas * abundance[design.component]).sum(),
            jax.tree.map(jnp.subtract, catch, now.recorded),
        )
        return world._replace(stock=stock, spared=spared, catches=catches), (
            numbers,
            without,
            killed,
            uncaught.sum(),
            taken,
        )

    def _surveyed(self, surveys: Surveys, number: Array, draw: Any) -> Surveys:
        def with_new() -> Surveys:
            column, new = self.management.surveys.years.shape[1] + number, draw()._asdict()
            put = lax.dynamic_update_index_in_dim
            return surveys._replace(**{key: put(getattr(surveys, key), rows, column, 1) for key, rows in new.items()})

        return lax.cond(number >= 0, with_new, lambda: surveys)

    def _ruled(self, world: _World, now: _Year) -> tuple[_World, Array]:
        """And this year's limit for each small area."""
        management, delay = self.management, self.design.surveying.delay
        histories = management.histories(now.year, self.model.first_year, world.catches, world.surveys, delay)
        limits = lax.cond(
            now.assessing, lambda: management.assessed(self.rule, histories)["limit"], lambda: world.limits
        )
        proper = (limits >= 0) & (limits < jnp.inf)
        first = ~proper.all() & (world.misfire[0] == NO_YEAR)
        misfire = jnp.where(first, jnp.stack([now.year, lax.stop_gradient(limits[jnp.argmin(proper)])]), world.misfire)
        limits = jnp.where(proper, limits, 0.0)
        return world._replace(limits=limits, misfire=misfire), [
            *management.adjusted(self.rule, limits, histories).values()
        ][-1]

    def _quantities(self, item: Luck, killed: Catch) -> dict[str, Array]:
        """They need a whole trajectory, so the stock is run again under the catches that it met."""
        horizon, (values, effects) = self.design.horizon._replace(multiplier=None), item.points
        if not horizon.derived:
            return {}
        trajectory = projected_run(self.model, horizon, killed, values, jnp.asarray(effects), item.future)
        return measure(dict(horizon.derived), trajectory, values)
