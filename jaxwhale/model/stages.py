"""A model with random effects as a chain of stages, each of which sees only its own state and innovations.

The state holds all that a year hands on: the stock, the effects that later years remember, and marks. Whales are on a
log scale in it, where the usual likelihoods are nearly quadratic. Arrays `u` are [stage, state and innovations].
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxwhale.dynamics.base import Catch
from jaxwhale.dynamics.trajectory import Trajectory, first_state, yearly_rates
from jaxwhale.model.assessment import CRASH_NLL, Assessment, Evaluation
from jaxwhale.model.random_effects import PROCESS_ERROR, split_effects
from jaxwhale.numerics.pytree import pytree
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Values, resolve
from jaxwhale.observations.tags import Marking, Tags

_LARGEST_STATE = 300  # the sweep takes its cube in time, and its square in memory, for every year

# From what is given for a stage and from its state: its innovations, and what to add to the next state.
Steering = Callable[[Any, Array], tuple[Array, Array]]


class Outcome(NamedTuple):
    following: Array  # [stage, state]
    values: dict[str, Array]
    trajectory: Trajectory
    failure: Array  # 0 unless the stock crashed, or the backwards method has no solution


class Stages:
    """A pytree, at one theta."""

    model: Assessment

    @property
    def shape(self) -> tuple[int, int, int]:
        """How many stages there are; and how many numbers in a state, and innovations in a stage."""
        raise NotImplementedError

    def outcome(self, u: Array) -> Outcome:
        """Of all stages side by side, whether or not each state follows from the last."""
        raise NotImplementedError

    def roll_out(self, steering: Steering, given: Any, catch_share: Array | float = 1.0) -> Array:
        """u, stage after stage."""
        raise NotImplementedError

    def effects(self, u: Array) -> Array:
        """The innovations in the order of the assessment."""
        raise NotImplementedError

    def controls(self, effects: Array) -> Array:
        """The reverse, [stage, innovation]. Where an effect does not act, they are 0."""
        raise NotImplementedError

    def evaluate(self, u: Array, held: Values) -> Evaluation:
        """By the assessment's own means, with its limits."""
        raise NotImplementedError

    def stage_of(self, years: Array) -> Array:
        return jnp.minimum(years - self.model.first_year, self.shape[0] - 1)

    def held(self, log_qs: Array) -> dict[str, Array]:
        return dict(zip(self.model.closed_form_qs, jnp.exp(log_qs), strict=True))

    def cost(self, u: Array, outcome: Outcome, log_qs: Array) -> Array:
        """The joint negative log density of the data and the innovations."""
        scope = outcome.trajectory.scope(outcome.values | self.held(log_qs))
        nll = sum((o.nll(outcome.trajectory, scope) for o in self.model.observations), jnp.zeros(()))
        nll = jnp.where(outcome.failure == 0, nll, CRASH_NLL * (1 + outcome.failure))
        return nll + 0.5 * (u[:, self.shape[1] :] ** 2).sum()


@pytree
class AllAtOnce(Stages):
    """One stage without a state. It serves any model, at a cost that grows with the cube of the number of effects."""

    model: Assessment
    theta: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, 0, self.model.effect_count

    def outcome(self, u: Array) -> Outcome:
        values, miss = self.model.solve(self.theta, u[0])
        trajectory = self.model.run(values, u[0])
        return Outcome(jnp.zeros((1, 0)), values, trajectory, trajectory.shortfall + miss)

    def roll_out(self, steering: Steering, given: Any, catch_share: Array | float = 1.0) -> Array:
        return jax.vmap(steering)(given, jnp.zeros((1, 0)))[0]

    def effects(self, u: Array) -> Array:
        return u[0]

    def controls(self, effects: Array) -> Array:
        return effects[None]

    def evaluate(self, u: Array, held: Values) -> Evaluation:
        return self.model.evaluate(self.theta, u[0], held)


class _State(NamedTuple):
    stock: Any
    effects: dict[str, Array]  # [year, area]: the latest values of each
    marks: dict[str, Array]


class _Year(NamedTuple):
    """What no random effect enters is computed beforehand, and the rest is None."""

    position: Array
    rates: Any
    catch: Any
    lost: Array | None
    markings: dict[str, Marking]


class _Record(NamedTuple):
    year: _Year
    state: _State
    series: dict[str, Array]
    uncaught: Array
    effects: dict[str, Array]


@pytree
class YearByYear(Stages):
    model: Assessment
    values: dict[str, Array]
    reference: Any  # the rates under reference conditions
    first: _State  # without any effects
    years: _Year

    @classmethod
    def at(cls, model: Assessment, theta: Array) -> "YearByYear":
        values, dynamics, driven = model.parameters.values(theta), model.dynamics, model.staging.driven
        scope, positions = model.conditions(values, jnp.zeros(model.effect_count)), jnp.arange(model.year_count)
        reference = dynamics.rates(scope.reference)
        rates = yearly_rates(dynamics, scope, model.first_year + positions) if dynamics.varying else None
        tags, memory = [o for o in model.observations if isinstance(o, Tags)], dict(model.staging.lags)
        markings = {o.name: o.marking(scope).spanning(o.first_year - model.first_year, model.year_count) for o in tags}
        first = _State(
            first_state(dynamics, rates, reference),
            {r.name: jnp.zeros((max(memory.get(r.name, 0), r.persistent), r.areas or 1)) for r in model.randoms},
            {name: jnp.zeros((2, *marking.marks.shape[1:])) for name, marking in markings.items()},
        )
        catch, lost = (None, None) if "catches" in driven else (model.removals(scope), model.lost(scope))
        years = _Year(positions, None if "dynamics" in driven else rates, catch, lost, markings)
        return cls(model=model, values=values, reference=reference, first=first, years=years)

    @property
    def shape(self) -> tuple[int, int, int]:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.first))
        return self.model.year_count, size, sum(random.areas or 1 for random in self.model.randoms)

    @property
    def worthwhile(self) -> bool:
        """Not if one stage outweighs all the effects together."""
        return sum(self.shape[1:]) <= min(self.model.effect_count, _LARGEST_STATE)

    def outcome(self, u: Array) -> Outcome:
        model, size = self.model, self.shape[1]
        first = self._first(u[0, size:])
        following, record = jax.vmap(lambda year, row: self._advance(first, year, row[:size], row[size:]))(
            self.years, u
        )
        trajectory = Trajectory(
            first_year=model.first_year,
            dynamics=model.dynamics.knowing(lambda: record.year.catch),
            rates=self.reference,
            yearly_rates=record.year.rates,
            states=record.state.stock,
            series=record.series,
            uncaught=record.uncaught,
            catch=record.year.catch,
            language=model.language,
            inputs=model.covariates
            | {r.name: r.of_path(record.effects[r.name], model.first_year) for r in model.randoms},
            notes={},
            lost=record.year.lost,
            marks=record.state.marks,
        )
        return Outcome(following, self.values, trajectory, trajectory.shortfall)

    def roll_out(self, steering: Steering, given: Any, catch_share: Array | float = 1.0) -> Array:
        nowhere = jnp.zeros(self.shape[1])  # the first stage makes its own state
        first = self._first(steering(jax.tree.map(lambda rows: rows[0], given), nowhere)[0])

        def advance(state: Array, stage: tuple[_Year, Any]) -> tuple[Array, Array]:
            innovations, shift = steering(stage[1], state)
            following = self._advance(first, stage[0], state, innovations, catch_share)[0]
            return following + shift, jnp.concatenate([state, innovations])

        return lax.scan(advance, nowhere, (self.years, given))[1]

    def effects(self, u: Array) -> Array:
        first, parts = self.model.first_year, self._by_effect(u[:, self.shape[1] :])
        spans = ((r.name, slice(r.years.start - first, r.years.stop - first)) for r in self.model.randoms)
        return jnp.concatenate([parts[name][span].ravel() for name, span in spans])

    def controls(self, effects: Array) -> Array:
        first, count = self.model.first_year, self.model.year_count
        parts = split_effects(self.model.randoms, effects)
        return jnp.hstack([jnp.pad(part, ((r.years.start - first, count), (0, 0)))[:count] for r, part in parts])

    def evaluate(self, u: Array, held: Values) -> Evaluation:
        """From the states too: run from the effects alone, an unstable stock would magnify every rounding."""
        trajectory = self.model.run(self.values, self.effects(u), states=self.outcome(u).trajectory.states)
        return self.model.score(self.values | dict(held), trajectory)

    def _by_effect(self, innovations: Array) -> dict[str, Array]:
        ends = np.cumsum([random.areas or 1 for random in self.model.randoms])
        return dict(zip((r.name for r in self.model.randoms), jnp.split(innovations, ends[:-1], -1), strict=True))

    def _conditions(self, year: Any, past: dict[str, Array], innovations: Array) -> tuple[Scope, dict[str, Array]]:
        """And each effect's values up to this year."""
        model, new = self.model, self._by_effect(innovations)
        scope = Scope(self.values, model.language, model.covariates)
        paths = {r.name: r.continued(past[r.name], new[r.name], year, scope) for r in model.randoms}
        fields = {r.name: r.ending_in(paths[r.name], year) for r in model.randoms}
        return scope.at(fields=model.covariates | fields, year=year), paths

    def _first(self, innovations: Array) -> _State:
        dynamics = self.model.dynamics
        if "dynamics" not in self.model.staging.driven:
            return self.first
        scope = self._conditions(self.model.first_year, self.first.effects, innovations)[0]
        reference = dynamics.rates(scope.reference)
        return self.first._replace(
            stock=dynamics.start(dynamics.rates(scope) if dynamics.varying else reference, reference)
        )

    def _advance(
        self, first: _State, year: _Year, packed: Array, innovations: Array, catch_share: Array | float = 1.0
    ) -> tuple[Array, _Record]:
        model, dynamics = self.model, self.model.dynamics
        state = jax.tree.map(lambda a, b: jnp.where(year.position == 0, a, b), first, self._unpacked(packed))
        scope, paths = self._conditions(model.first_year + year.position, state.effects, innovations)
        if dynamics.varying and year.rates is None:
            year = year._replace(rates=dynamics.rates(scope))
        if year.catch is None:
            catch, lost = self._catch(year.position, scope)
            year = year._replace(catch=catch, lost=lost)
        rates = year.rates if dynamics.varying else self.reference
        step = dynamics.step(rates, state.stock, jax.tree.map(lambda whales: whales * catch_share, year.catch))
        series, stock = dynamics.abundance(rates, state.stock) | step.flows, step.state
        if model.process_sigma is not None:
            stock = dynamics.perturb(stock, jnp.exp(self._shock(scope)))
        marks = {
            name: year.markings[name].carried(marks, series, dynamics, rates) for name, marks in state.marks.items()
        }
        following = _State(stock, {name: path[1:] for name, path in paths.items()}, marks)
        now = {name: path[-1] for name, path in paths.items()}
        return self._packed(following), _Record(year, state, series, step.uncaught, now)

    def _catch(self, position: Array, scope: Scope) -> tuple[Catch, Array | None]:
        catches = tuple(series.in_year(position) for series in self.model.catches)
        alone = replace(self.model, catches=catches, last_year=self.model.first_year)
        return jax.tree.map(lambda whales: whales[0], (alone.removals(scope), alone.lost(scope)))

    def _shock(self, scope: Scope) -> Array:
        error = next(random for random in self.model.randoms if random.name == PROCESS_ERROR)
        by_area, sigma = scope.along("area"), self.model.process_sigma or 0.0
        standard = (by_area if error.areas else scope)[PROCESS_ERROR]
        shock = jnp.where(error.acts_in(scope.year), resolve(sigma, by_area), 0.0) * standard
        return shock + np.zeros(len(self.model.dynamics.areas)) if shock.ndim else shock

    def _packed(self, state: _State) -> Array:
        stock = self.model.dynamics.rescaled(state.stock, lambda whales: jnp.log(whales + TINY))
        return ravel_pytree(state._replace(stock=stock))[0]

    def _unpacked(self, packed: Array) -> _State:
        state = ravel_pytree(self.first)[1](packed)
        return state._replace(stock=self.model.dynamics.rescaled(state.stock, lambda logs: jnp.exp(logs) - TINY))


def stages_of(model: Assessment, theta: Array) -> Stages:
    if not model.staging.coupling and (stages := YearByYear.at(model, theta)).worthwhile:
        return stages
    return AllAtOnce(model=model, theta=theta)
