"""Damped Newton steps on exact Hessians, for inner problems that are solved very often."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.numerics.jobs import strongly_typed
from jaxwhale.numerics.pytree import select

_LEAST_DAMPING = 1e-6
_LONGEST_STEP = 2.0

Function = Callable[[Array], Array]


class Minimum(NamedTuple):
    x: Array
    value: Array
    converged: Array
    hessian: Array  # at the last point that was evaluated and kept


class _Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    hessian: Array


class NewtonSearch(NamedTuple):
    point: _Point
    trial: Array
    damping: Array
    decrement: Array
    steps: Array

    @classmethod
    def at(cls, start: Array) -> "NewtonSearch":
        nowhere = _Point(start, jnp.array(jnp.inf), jnp.full_like(start, jnp.nan), jnp.zeros((len(start), len(start))))
        return strongly_typed(cls(nowhere, start, jnp.array(0.0), jnp.array(jnp.inf), jnp.array(0)))

    def going(self, tolerance: float, steps: int | Array) -> Array:
        return ~(self.decrement < tolerance) & (self.steps < steps)

    def advance(self, function: Function, lower: Array, upper: Array, tolerance: float) -> "NewtonSearch":
        tried = _derivatives(function, self.trial)
        better = tried.value <= self.point.value + 1e-13 * jnp.abs(tried.value)
        point = select(better, tried, self.point)
        damping = jnp.where(better, jnp.maximum(self.damping / 4, _LEAST_DAMPING), jnp.maximum(6 * self.damping, 0.02))
        if not len(point.x):
            return NewtonSearch(point, point.x, damping, jnp.zeros(()), self.steps + 1)
        free, identity = free_coordinates(point.x, point.gradient, lower, upper), jnp.eye(len(point.x))
        gradient = jnp.where(free, point.gradient, 0.0)
        hessian = jnp.where(free[:, None] & free[None, :], point.hessian, identity)
        damped, full = jax.vmap(lambda d: solve_definite(hessian + d * identity, gradient)[0])(
            jnp.stack([damping, _LEAST_DAMPING])
        )
        decrement = (gradient * full).sum()
        step = jnp.where(decrement < tolerance, full, damped)
        step = step * jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())
        return NewtonSearch(point, jnp.clip(point.x - step, lower, upper), damping, decrement, self.steps + 1)

    def minimum(self, tolerance: float) -> Minimum:
        converged = self.decrement < tolerance
        value = self.point.value - jnp.where(converged, self.decrement / 2, 0.0)
        return Minimum(jnp.where(converged, self.trial, self.point.x), value, converged, self.point.hessian)


def newton_minimum(
    function: Function, start: Array, lower: Array, upper: Array, tolerance: float, steps: int | Array
) -> Minimum:
    """Stop once a Newton step promises less than tolerance/2. That last step is taken on trust."""
    return lax.while_loop(
        lambda search: search.going(tolerance, steps),
        lambda search: search.advance(function, lower, upper, tolerance),
        NewtonSearch.at(start),
    ).minimum(tolerance)


def _derivatives(function: Function, x: Array) -> _Point:
    def gradient_twice(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    if not len(x):
        return _Point(x, function(x), x, jnp.zeros((0, 0)))
    hessian, (value, gradient) = jax.jacfwd(gradient_twice, has_aux=True)(x)
    return _Point(x, value, gradient, hessian)


def free_coordinates(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Those that no bound holds against the gradient."""
    return ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))


def solve_definite(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Elimination with every pivot made positive, so the result points downhill; and whether all were so already.

    It calls no library, which lets the loop around it compile to one kernel.
    """
    position = jnp.arange(len(vector))

    def eliminate(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, definite = state
        pivot_row = rows[i] / jnp.maximum(jnp.abs(rows[i, i]), _LEAST_DAMPING)
        reduced = jnp.where((position == i)[:, None], pivot_row[None, :], rows - rows[:, i, None] * pivot_row[None, :])
        return reduced, definite & (rows[i, i] > 0)

    rows, definite = lax.fori_loop(
        0, len(vector), eliminate, (jnp.concatenate([matrix, vector[:, None]], 1), jnp.array(True))
    )
    return rows[:, -1], definite
