"""Fits from one start each, as a job for a batch."""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.inference.holding import Goal, Moved, constraints_of, extreme_of, held_at
from jaxwhale.inference.marginal import Guess, integrated, locate, marginal
from jaxwhale.model.assessment import CRASH_NLL, LIMIT_TOLERANCE, Assessment, Rows, evaluated
from jaxwhale.model.stages import stages_of
from jaxwhale.numerics.batches import run_each
from jaxwhale.numerics.compiling import apart
from jaxwhale.numerics.jobs import Job, Search
from jaxwhale.numerics.optimiser import Minimisation
from jaxwhale.numerics.pytree import pytree, select, static

_NEAR_CRASH = 0.02  # the share of the whales left by a catch, below which the barrier acts
_FAR_WORSE = 10.0  # in the NLL

Pin = tuple[int, float]  # holds the free parameter at that position at that value


class Optimum(NamedTuple):
    theta: np.ndarray
    nll: np.ndarray
    converged: np.ndarray
    feasible: np.ndarray  # no crash, and every constraint holds
    hessian: np.ndarray  # in the optimiser's coordinates
    gradients: np.ndarray
    moved: Moved | None = None  # the random effects, where a derived quantity is held


class Start(NamedTuple):
    rows: Rows
    theta: Any
    lower: Any  # equal bounds pin a parameter
    upper: Any
    search: Any = True  # if false, the start is only evaluated
    goal: Goal | None = None  # for the held quantity
    # Weighs a penalty on catches that leave almost no whales. With it, a likelihood that rises right up to a crash
    # has an optimum just short of the crash.
    barrier: Any = None


class _Memory(NamedTuple):
    """The latest mode of the random effects that was not far worse than the one before."""

    guess: Guess
    nll: Array
    moved: Moved | None  # at the latest point of all


class Fitting(NamedTuple):
    start: Start
    minimisation: Minimisation
    memory: _Memory | None


@pytree
class LocalFits(Search):
    chunk: ClassVar[int] = 12
    sparse: ClassVar[bool] = True
    evaluations: ClassVar[int] = 0

    model: Assessment  # without its rows
    held: str | None = static(default=None)  # a quantity that is derived or solved for

    def begin(self, item: Start) -> Fitting:
        model = self.model.with_rows(item.rows)
        margins = jax.eval_shape(lambda: evaluated(model, item.theta, jnp.zeros(model.effect_count)).margin_vector)
        years = model.year_count if extreme_of(model, self.held) and not model.effect_count else 0
        inequalities = margins.size + years
        return self.restart(item, jnp.arange(inequalities + (item.goal is not None)) >= inequalities)

    def restart(self, start: Start, is_equality: Array) -> Fitting:
        x, lower, upper = map(self.model.parameters.to_search, (start.theta, start.lower, start.upper))
        memory = None
        if self.model.effect_count:
            guess = Guess.none(stages_of(self.model, start.theta))
            memory = _Memory(guess, jnp.array(jnp.inf), None if start.goal is None else Moved.nowhere(guess.point))
        return Fitting(start, Minimisation.start(x, lower, upper, jnp.asarray(start.search), is_equality), memory)

    def going(self, state: Fitting) -> Array:
        return state.minimisation.going

    def probing(self, state: Fitting) -> Array:
        return state.minimisation.probing

    def probe(self, state: Fitting, prepared: None) -> Fitting:
        minimisation, memory = state.minimisation.probe(lambda x: self._objective(state, x))
        return Fitting(state.start, minimisation, memory)

    def decide(self, state: Fitting, prepared: None) -> Fitting:
        # A loop of one turn, which compiles to one kernel.
        decided = lax.while_loop(lambda search: ~search.probing, Minimisation.decide, state.minimisation)
        return state._replace(minimisation=decided._replace(rounds=apart(decided.rounds)))

    def finish(self, state: Fitting) -> Optimum:
        start, search, end = state.start, state.minimisation, state.minimisation.solution
        inside = jnp.where(end.x >= search.upper, start.upper, self.model.parameters.from_search(end.x))
        theta = jnp.where(end.x <= search.lower, start.lower, inside)
        feasible = (end.value < CRASH_NLL / 2) & (end.violation < LIMIT_TOLERANCE)
        moved = None if state.memory is None else state.memory.moved
        converged = end.converged & feasible & (moved is None or ~moved.stalled)
        return Optimum._make((theta, end.value, converged, feasible, end.hessian, end.gradients, moved))

    def _objective(self, state: Fitting, x: Array) -> tuple[Array, Array, _Memory | None]:
        start, memory, name, misses = state.start, state.memory, str(self.held), jnp.zeros(0)
        model, theta = self.model.with_rows(start.rows), self.model.parameters.from_search(x)
        if memory is None:
            evaluation = evaluated(model, theta, jnp.zeros(0))
            nll = evaluation.nll
            if start.goal is not None:
                misses = constraints_of(model, evaluation, name, start.goal)
        else:
            stages = stages_of(model, theta)
            located = locate(stages, memory.guess)
            nll, evaluation = integrated(stages, theta, located)
            latest = memory._replace(guess=located.guess, nll=nll)
            memory = select(located.mode.found & (nll < memory.nll + _FAR_WORSE), latest, memory)
            if start.goal is not None:
                rise, miss, moved = held_at(stages, located.mode, name, start.goal, state.minimisation)
                nll, misses, memory = nll + rise, miss[None], memory._replace(moved=moved)
        if model.with_priors:
            nll -= model.log_prior(theta)
        if start.barrier is not None:
            closeness = jnp.log(_NEAR_CRASH / jnp.clip(evaluation.trajectory.escapement, 1e-12, _NEAR_CRASH))
            nll += start.barrier * (closeness**2).sum()
        return nll, jnp.concatenate([evaluation.margin_vector, misses]), memory


@pytree
class _NothingToFit(Job):
    chunk: ClassVar[int] = 1

    model: Assessment

    def one(self, item: Start) -> Optimum:
        nll, evaluation = marginal(self.model.with_rows(item.rows), item.theta)
        feasible = (nll < CRASH_NLL / 2) & (evaluation.margin_vector >= -LIMIT_TOLERANCE).all()
        return Optimum._make((item.theta, nll, feasible, feasible, jnp.zeros((0, 0)), jnp.array(0), None))


def fits_of(model: Assessment, held: str | None = None) -> Job:
    shared = model.with_rows(None)
    return LocalFits(model=shared, held=held) if model.parameters.free else _NothingToFit(model=shared)


def start_at(model: Assessment, theta: Any, pin: Pin | None = None, search: bool = True) -> Start:
    lower, upper = np.array(model.parameters.lower), np.array(model.parameters.upper)
    if pin is not None:
        lower[pin[0]] = upper[pin[0]] = pin[1]
    return Start(jax.tree.map(np.asarray, model.rows), np.asarray(theta, float), lower, upper, search)


def fit_each(model: Assessment, thetas: Iterable[Any], pin: Pin | None = None, search: bool = True) -> list[Optimum]:
    shared = start_at(model, (), pin, search)
    return run_each(fits_of(model), (shared._replace(theta=np.asarray(theta, float)) for theta in thetas))


def fit_from(model: Assessment, theta: Any, pin: Pin | None = None, search: bool = True) -> Optimum:
    return fit_each(model, [theta], pin, search)[0]


def best_of(optima: list[Optimum]) -> Optimum:
    """The lowest feasible one; among equals, one that converged."""
    usable = [o for o in optima if o.feasible] or optima
    lowest = min(usable, key=lambda o: np.nan_to_num(o.nll, nan=np.inf))
    return min((o for o in usable if o.converged and o.nll < lowest.nll + 1e-5), key=lambda o: o.nll, default=lowest)
