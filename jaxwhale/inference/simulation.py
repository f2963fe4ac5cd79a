"""New data sets from a fitted model."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.model.assessment import Assessment, Status
from jaxwhale.numerics.batches import run_each
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree

_MOST_REDRAWS = 200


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


class _Truth(NamedTuple):
    theta: np.ndarray
    closed_forms: dict[str, np.ndarray]
    seed: int
    number: int


@pytree
class _Simulations(Job):
    chunk: ClassVar[int] = 1

    model: Assessment

    def one(self, item: _Truth) -> tuple[tuple[Array, ...], Array]:
        return simulate(self.model, replicate_key(item.seed, item.number), item.theta, item.closed_forms)


def replicate_of(
    model: Assessment, theta: np.ndarray, closed_forms: dict[str, np.ndarray], seed: int, number: int
) -> Assessment | None:
    """The model with a data set of its own making. None if the simulated stock crashed."""
    data, crashed = run_each(_Simulations(model=model), [_Truth(theta, closed_forms, seed, number)])[0]
    return None if crashed else model.with_data(data)
