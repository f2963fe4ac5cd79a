"""Simulate data at a tested value and refit, for the distribution of the deviance."""

from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.inference import line_search
from jaxwhale.inference.line_search import Pair
from jaxwhale.inference.maximum_likelihood import optimise
from jaxwhale.model.assessment import Assessment, Status
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.pytree import select
from jaxwhale.numerics.workers import call_compiled

REAL_DATA = -1  # in place of a replicate's number
_BATCH = 50
_RETRIES = 2
_MOST_REDRAWS = 200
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


@partial(jax.jit, static_argnames="surviving")
def simulate(
    model: Assessment, key: Array, theta: Array, closed_forms: dict[str, Array], surviving: bool = True
) -> tuple[tuple[Array, ...], Array]:
    """One data set, with new process errors, and whether its stock crashed.

    The real stock survived its catches. With `surviving`, errors that crash it or break a limit are drawn again.
    """
    effect_key, data_key = jax.random.split(key)
    effects = jax.random.normal(effect_key, (model.effect_count,))
    if surviving and model.effect_count:

        def impossible(state: tuple[Array, Array]) -> Array:
            return (state[0] < _MOST_REDRAWS) & (model.evaluate(theta, state[1]).status != Status.VALID)

        def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + 1, jax.random.normal(jax.random.fold_in(effect_key, state[0]), effects.shape)

        effects = lax.while_loop(impossible, redraw, (jnp.array(0), effects))[1]
    values, miss = model.solve(theta, effects)
    data, crashed = model.simulate(data_key, closed_forms | values, effects)
    return data, crashed | (miss > 0)


def unsimulated(model: Assessment) -> list[str]:
    """Why simulated data would not be like those that the likelihood describes."""
    return [
        f"observations.{o.name} has a weight of {float(o.weight):g}, which a distribution of your own cannot be "
        "simulated with, so it is simulated without. Remove the weight, and change the distribution's spread instead."
        for o in jax.device_get(model.observations)
        if not o.scalable and o.weight != 1
    ]


@jax.jit
def replicate_key(seed: Array | int, number: Array | int) -> Array:
    """It depends on nothing else, so neither chunks, devices nor the tested value change a replicate's luck."""
    return jax.random.fold_in(jax.random.key(seed), number)


def _fit_pair_locally(model: Assessment, position: int, hypothesis: Hypothesis, key: Array, effort: Array) -> Pair:
    """The held fit, then free fits from it and from the estimate. Retries jitter the starts and keep off a crash."""
    parameters, theta = model.parameters, jnp.asarray(hypothesis.theta)
    own = jnp.arange(len(theta)) == position
    jitter = 0.1 * effort * jax.random.normal(jax.random.fold_in(key, effort), theta.shape)

    def one_fit(held_theta: Array, stage: Array) -> tuple[Array, tuple]:
        start = jnp.where(stage == 2, hypothesis.estimate, held_theta)
        start = parameters.from_search(parameters.to_search(start) + jitter * (stage != 1))
        lower, upper = (jnp.where(own & (stage == 0), theta, bound) for bound in (parameters.lower, parameters.upper))
        found = optimise(model, start, lower, upper, True, barrier=_BARRIER * effort)
        nll = jnp.where(found.feasible, found.nll, jnp.inf)
        return jnp.where(stage == 0, found.theta, held_theta), (found.theta, nll, found.converged)

    _, (thetas, nll, converged) = lax.scan(one_fit, theta, jnp.arange(3))
    best = 1 + jnp.argmin(nll[1:] + jnp.where(converged[1:], 0.0, 1e-5))
    return Pair(thetas[0], nll[0], thetas[best], nll.min(), converged[0] & converged[best])


def _fit_batch(
    model: Assessment, hypothesis: Hypothesis, seed: Array, numbers: Array, count: Array, effort: Array, position: int
) -> Pair:
    """The first `count` of `numbers`. They run one after another, so each search stops as soon as it is done."""

    def one(number: Array) -> Pair:
        key = replicate_key(seed, jnp.maximum(number, 0))
        data, crashed = simulate(model, key, hypothesis.theta, hypothesis.closed_forms)
        real = number == REAL_DATA
        replicate = model.with_data(data)
        replicate = replace(model, observations=select(real, model.observations, replicate.observations))

        def fitted() -> Pair:
            if line_search.applies(model, position):
                return line_search.fit_pair(replicate, position, jnp.asarray(hypothesis.theta), effort)
            return _fit_pair_locally(replicate, position, hypothesis, key, effort)

        theta, never = jnp.asarray(hypothesis.theta), jnp.array(_NO_SURVIVOR if model.effect_count else jnp.inf)
        return lax.cond(crashed & ~real, lambda: Pair(theta, never, theta, never, jnp.array(False)), fitted)

    def fill(i: Array, pairs: Pair) -> Pair:
        return Pair(*(column.at[i].set(entry) for column, entry in zip(pairs, one(numbers[i]), strict=True)))

    thetas, nll = jnp.zeros((len(numbers), len(hypothesis.theta))), jnp.zeros(len(numbers))
    return lax.fori_loop(0, count, fill, Pair(thetas, nll, thetas, nll, jnp.zeros(len(numbers), bool)))


fit_batch = compiled(_fit_batch, "position")


def fit_replicates(
    model: Assessment, position: int, hypothesis: Hypothesis, seed: int, numbers: np.ndarray
) -> tuple[Pair, np.ndarray]:
    """Fits and outcomes. Failures are tried again with more effort."""

    def attempt(numbers: np.ndarray, effort: int) -> list[np.ndarray]:
        parts = []
        for batch in np.split(numbers, range(_BATCH, len(numbers), _BATCH)):
            padded = np.pad(batch, (0, _BATCH - len(batch)))
            pairs = call_compiled(fit_batch, model, hypothesis, seed, padded, len(batch), effort, position)
            parts.append([np.asarray(column)[: len(batch)] for column in pairs])
        return [np.concatenate(columns) for columns in zip(*parts, strict=True)]

    columns = attempt(numbers, 0)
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
