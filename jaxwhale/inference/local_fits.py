"""Fits from one start each, as a job for a batch."""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.inference.marginal import displaced, marginal
from jaxwhale.model.assessment import CRASH_NLL, LIMIT_TOLERANCE, Assessment, Evaluation, Rows
from jaxwhale.numerics.batches import run_each
from jaxwhale.numerics.jobs import Job, Search
from jaxwhale.numerics.optimiser import Minimisation
from jaxwhale.numerics.pytree import pytree, static

_NEAR_CRASH = 0.02  # the share of the whales left by a catch, below which the barrier acts

Pin = tuple[int, float]  # holds the free parameter at that position at that value


class Optimum(NamedTuple):
    theta: np.ndarray
    nll: np.ndarray
    converged: np.ndarray
    feasible: np.ndarray  # no crash, and every constraint holds
    hessian: np.ndarray  # in the optimiser's coordinates
    gradients: np.ndarray


class Start(NamedTuple):
    rows: Rows
    theta: Any
    lower: Any  # equal bounds pin a parameter
    upper: Any
    search: Any = True  # if false, the start is only evaluated
    goal: Any = None  # the value of the held quantity, and its scale
    # Weighs a penalty on catches that leave almost no whales. With it, a likelihood that rises right up to a crash
    # has an optimum just short of the crash.
    barrier: Any = None


class Fitting(NamedTuple):
    start: Start
    minimisation: Minimisation


@pytree
class LocalFits(Search):
    chunk: ClassVar[int] = 1
    evaluations: ClassVar[int] = 0

    model: Assessment  # without its rows
    held: str | None = static(default=None)  # a quantity that is derived or solved for

    def begin(self, item: Start) -> Fitting:
        _, inequalities, equalities = jax.eval_shape(self.objective, item, self._box(item)[0])
        return self.restart(item, jnp.arange(inequalities.size + equalities.size) >= inequalities.size)

    def restart(self, start: Start, is_equality: Array) -> Fitting:
        return Fitting(start, Minimisation.start(*self._box(start), jnp.asarray(start.search), is_equality))

    def going(self, state: Fitting) -> Array:
        return state.minimisation.going

    def probing(self, state: Fitting) -> Array:
        return state.minimisation.probing

    def probe(self, state: Fitting, prepared: None) -> Fitting:
        return state._replace(minimisation=state.minimisation.probe(lambda x: self.objective(state.start, x)))

    def decide(self, state: Fitting, prepared: None) -> Fitting:
        return state._replace(minimisation=state.minimisation.decide())

    def finish(self, state: Fitting) -> Optimum:
        (start, search), count = state, len(self.model.parameters.free)
        end, x = search.solution, search.solution.x[:count]
        inside = jnp.where(x >= search.upper[:count], start.upper, self.model.parameters.from_search(x))
        theta = jnp.where(x <= search.lower[:count], start.lower, inside)
        feasible = (end.value < CRASH_NLL / 2) & (end.violation < LIMIT_TOLERANCE)
        hessian = end.hessian[:count, :count]
        return Optimum._make((theta, end.value, end.converged & feasible, feasible, hessian, end.gradients))

    def objective(self, start: Start, x: Array) -> tuple[Array, Array, Array]:
        model, count = self.model.with_rows(start.rows), len(start.theta)
        theta = model.parameters.from_search(x[:count])
        found = marginal(model, theta)
        if self._moves_effects:
            found = displaced(model, theta, found, self._held_value, x[count])
        nll, evaluation, goal = found.nll, found.evaluation, start.goal
        if start.barrier is not None:
            closeness = jnp.log(_NEAR_CRASH / jnp.clip(evaluation.trajectory.escapement, 1e-12, _NEAR_CRASH))
            nll += start.barrier * (closeness**2).sum()
        equalities = jnp.zeros(0) if goal is None else ((self._held_value(evaluation) - goal[0]) / goal[1])[None]
        return nll, evaluation.margin_vector, equalities

    @property
    def _moves_effects(self) -> bool:
        """One more coordinate then says how far."""
        return self.held is not None and self.model.effect_count > 0

    def _box(self, start: Start) -> tuple[Array, Array, Array]:
        x, lower, upper = map(self.model.parameters.to_search, (start.theta, start.lower, start.upper))
        if self._moves_effects:
            return jnp.append(x, 0.0), jnp.append(lower, -jnp.inf), jnp.append(upper, jnp.inf)
        return x, lower, upper

    def _held_value(self, evaluation: Evaluation) -> Array:
        name = str(self.held)
        return self.model.with_derived(evaluation.values, evaluation.trajectory, {name})[name]


@pytree
class _NothingToFit(Job):
    chunk: ClassVar[int] = 1

    model: Assessment

    def one(self, item: Start) -> Optimum:
        nll, margins, _ = LocalFits(model=self.model).objective(item, item.theta)
        feasible = (nll < CRASH_NLL / 2) & (margins >= -LIMIT_TOLERANCE).all()
        return Optimum._make((item.theta, nll, feasible, feasible, jnp.zeros((0, 0)), jnp.array(0)))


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
