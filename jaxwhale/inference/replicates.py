"""Simulate data at a tested value and refit, for the distribution of the deviance."""

from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.inference import line_search
from jaxwhale.inference.line_search import Pair
from jaxwhale.inference.local_fits import Fitting, LocalFits, Start
from jaxwhale.inference.simulation import replicate_key, simulate
from jaxwhale.model.assessment import Assessment, Rows
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Search
from jaxwhale.numerics.pytree import pytree, select, static
from jaxwhale.numerics.rows import repeat

REAL_DATA = -1  # in place of a replicate's number
_RETRIES = 2
_NO_SURVIVOR = -np.inf  # in place of an NLL
_BARRIER = 1e-3  # adds about 0.01 to an NLL whose optimum lies on the edge of a crash


class Outcome(IntEnum):
    CONVERGED = 0
    RETRIED = 1  # and then converged
    FAILED = 2
    IMPOSSIBLE = 3  # the replicate's catches crash the stock at the tested value


class Hypothesis(NamedTuple):
    theta: np.ndarray  # the fit to the real data at the tested value
    closed_forms: dict[str, np.ndarray]  # the variances to simulate with
    estimate: np.ndarray  # the free fit to the real data: one more start


class Replicate(NamedTuple):
    rows: Rows  # of the real data
    hypothesis: Hypothesis
    seed: Array
    number: Array
    effort: Array  # how often it has been tried before


class _Refit(NamedTuple):
    rows: Rows
    crashed: Array
    search: Any


@pytree
class _Refits(Search):
    """Simulates a replicate, and fits it with the parameter at `position` held and then free."""

    chunk: ClassVar[int] = 50
    optimisation: ClassVar[int] = 2

    model: Assessment  # without its rows
    position: int = static()

    def begin(self, item: Replicate) -> _Refit:
        model, hypothesis, real = self.model.with_rows(item.rows), item.hypothesis, item.number == REAL_DATA
        key = replicate_key(item.seed, jnp.maximum(item.number, 0))
        data, crashed = simulate(model, key, hypothesis.theta, hypothesis.closed_forms)
        rows = select(real, item.rows, model.with_data(data).rows)
        return _Refit(rows, crashed & ~real, self._begin(rows, hypothesis, key, item.effort))

    def finish(self, state: _Refit) -> Pair:
        pair, never = self._pair(state), jnp.array(_NO_SURVIVOR if self.model.effect_count else jnp.inf)
        return select(state.crashed, pair._replace(held_nll=never, free_nll=never, converged=jnp.array(False)), pair)

    def _begin(self, rows: Rows, hypothesis: Hypothesis, key: Array, effort: Array) -> Any:
        raise NotImplementedError

    def _pair(self, state: _Refit) -> Pair:
        raise NotImplementedError


@pytree
class _GlobalRefits(_Refits):
    def going(self, state: _Refit) -> Array:
        return ~state.crashed & ~state.search.trials.done

    def prepare(self, state: _Refit) -> Any:
        return self._line(state.rows).trajectory(state.search)

    def probing(self, state: _Refit) -> Array:
        return state.search.probing

    def probe(self, state: _Refit, prepared: Any) -> _Refit:
        return state._replace(search=self._line(state.rows).probe(state.search, prepared))

    def decide(self, state: _Refit, prepared: Any) -> _Refit:
        return state._replace(search=self._line(state.rows).decide(state.search, prepared))

    def _begin(self, rows: Rows, hypothesis: Hypothesis, key: Array, effort: Array) -> line_search.Progress:
        return self._line(rows).begin(jnp.asarray(hypothesis.theta), effort)

    def _pair(self, state: _Refit) -> Pair:
        return self._line(state.rows).finish(state.search)

    def _line(self, rows: Rows) -> line_search.Line:
        return line_search.Line(self.model.with_rows(rows), self.position)


class _Stages(NamedTuple):
    """Arrays are [stage]: the held fit, then free fits from it and from the estimate."""

    stage: Array
    last_start: Array
    fitting: Fitting
    thetas: Array
    nll: Array
    converged: Array


@pytree
class _LocalRefits(_Refits):
    """Retries jitter the starts, and keep off a crash."""

    def going(self, state: _Refit) -> Array:
        return ~state.crashed & (state.search.stage < 3)

    def probing(self, state: _Refit) -> Array:
        return self._fits.probing(state.search.fitting)

    def probe(self, state: _Refit, prepared: None) -> _Refit:
        return state._replace(search=state.search._replace(fitting=self._fits.probe(state.search.fitting, None)))

    def decide(self, state: _Refit, prepared: None) -> _Refit:
        stages = state.search._replace(fitting=self._fits.decide(state.search.fitting, None))
        return state._replace(search=select(self._fits.going(stages.fitting), stages, self._next_stage(stages)))

    def _begin(self, rows: Rows, hypothesis: Hypothesis, key: Array, effort: Array) -> _Stages:
        parameters, theta = self.model.parameters, jnp.asarray(hypothesis.theta)
        jitter = 0.1 * effort * jax.random.normal(jax.random.fold_in(key, effort), theta.shape)
        first, last = parameters.from_search(parameters.to_search(jnp.stack([theta, hypothesis.estimate])) + jitter)
        own = jnp.arange(len(theta)) == self.position
        lower, upper = (jnp.where(own, theta, bound) for bound in (parameters.lower, parameters.upper))
        fitting = self._fits.begin(Start(rows, first, lower, upper, barrier=_BARRIER * effort))
        return _Stages(jnp.array(0), last, fitting, jnp.tile(theta, (3, 1)), jnp.zeros(3), jnp.zeros(3, bool))

    def _next_stage(self, stages: _Stages) -> _Stages:
        found, here, parameters = (
            self._fits.finish(stages.fitting),
            jnp.arange(3) == stages.stage,
            self.model.parameters,
        )
        theta = jnp.where(stages.stage == 0, found.theta, stages.last_start)
        start = stages.fitting.start._replace(theta=theta, lower=parameters.lower, upper=parameters.upper)
        return stages._replace(
            stage=stages.stage + 1,
            fitting=self._fits.restart(start, stages.fitting.minimisation.is_equality),
            thetas=jnp.where(here[:, None], found.theta[None], stages.thetas),
            nll=jnp.where(here, jnp.where(found.feasible, found.nll, jnp.inf), stages.nll),
            converged=jnp.where(here, found.converged, stages.converged),
        )

    def _pair(self, state: _Refit) -> Pair:
        *_, thetas, nll, converged = state.search
        best = 1 + jnp.argmin(nll[1:] + jnp.where(converged[1:], 0.0, 1e-5))
        return Pair(thetas[0], nll[0], thetas[best], nll.min(), converged[0] & converged[best])

    @property
    def _fits(self) -> LocalFits:
        return LocalFits(model=self.model)


def refits_of(model: Assessment, position: int) -> Search:
    kind = _GlobalRefits if line_search.applies(model, position) else _LocalRefits
    return kind(model=model.with_rows(None), position=position)


def replicates_of(model: Assessment, hypothesis: Hypothesis, seed: int, numbers: np.ndarray, effort: int) -> Replicate:
    shared = repeat((jax.device_get(model.rows), hypothesis, seed, effort), len(numbers))
    return Replicate._make((*shared[:3], numbers, shared[3]))


def fit_replicates(
    model: Assessment, position: int, hypothesis: Hypothesis, seed: int, numbers: np.ndarray
) -> tuple[Pair, np.ndarray]:
    """Fits and outcomes. Failures are tried again with more effort."""

    def attempt(numbers: np.ndarray, effort: int) -> Pair:
        return run_batch(refits_of(model, position), replicates_of(model, hypothesis, seed, numbers, effort))

    columns = [np.array(column) for column in attempt(numbers, 0)]
    pairs = Pair._make(columns)
    retried = ~pairs.converged & np.isfinite(pairs.held_nll)
    for effort in range(1, _RETRIES + 1):
        if (failed := retried & ~pairs.converged).any():
            for column, again in zip(columns, attempt(numbers[failed], effort), strict=True):
                column[failed] = again
    outcomes = np.where(pairs.converged, np.where(retried, Outcome.RETRIED, Outcome.CONVERGED), Outcome.FAILED)
    return pairs, np.where(np.isfinite(pairs.held_nll), outcomes, Outcome.IMPOSSIBLE)


def replicate_deviances(
    model: Assessment, position: int, hypothesis: Hypothesis, seed: int, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Deviances and outcomes. The free fit includes the held one, so no deviance is negative.

    A replicate for which the tested value is impossible has an infinite one. But where no process errors let the
    stock survive, the real stock's survival speaks against that value, so there the deviance is zero.
    """
    pairs, outcomes = fit_replicates(model, position, hypothesis, seed, numbers)
    impossible = np.where(pairs.held_nll == _NO_SURVIVOR, 0.0, np.inf)
    with np.errstate(invalid="ignore"):
        return np.where(outcomes == Outcome.IMPOSSIBLE, impossible, 2 * (pairs.held_nll - pairs.free_nll)), outcomes
