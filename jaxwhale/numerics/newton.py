"""Damped Newton steps on exact Hessians, for inner problems that are solved very often."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.numerics.pytree import select

_LEAST_DAMPING = 1e-6
_LONGEST_STEP = 2.0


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


class _Search(NamedTuple):
    point: _Point
    trial: Array
    damping: Array
    decrement: Array
    steps: Array


def newton_minimum(
    function: Callable[[Array], Array], start: Array, lower: Array, upper: Array, tolerance: float, steps: int | Array
) -> Minimum:
    """Stop once a Newton step promises less than tolerance/2. That last step is taken on trust."""

    def derivatives(x: Array) -> _Point:
        def gradient_twice(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(function)(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(gradient_twice, has_aux=True)(x)
        return _Point(x, value, gradient, hessian)

    def advance(search: _Search) -> _Search:
        tried = derivatives(search.trial)
        better = tried.value <= search.point.value + 1e-13 * jnp.abs(tried.value)
        point = select(better, tried, search.point)
        damping = jnp.where(
            better, jnp.maximum(search.damping / 4, _LEAST_DAMPING), jnp.maximum(6 * search.damping, 0.02)
        )
        free = free_coordinates(point.x, point.gradient, lower, upper)
        gradient = jnp.where(free, point.gradient, 0.0)
        identity = jnp.eye(len(start))
        hessian = jnp.where(free[:, None] & free[None, :], point.hessian, identity)
        damped, full = jax.vmap(lambda d: _solve_definite(hessian + d * identity, gradient))(
            jnp.stack([damping, _LEAST_DAMPING])
        )
        decrement = (gradient * full).sum()
        step = jnp.where(decrement < tolerance, full, damped)
        step = step * jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())
        return _Search(point, jnp.clip(point.x - step, lower, upper), damping, decrement, search.steps + 1)

    def going(search: _Search) -> Array:
        return ~(search.decrement < tolerance) & (search.steps < steps)

    nowhere = _Point(start, jnp.array(jnp.inf), jnp.full_like(start, jnp.nan), jnp.zeros((len(start), len(start))))
    end = lax.while_loop(going, advance, _Search(nowhere, start, jnp.array(0.0), jnp.array(jnp.inf), jnp.array(0)))
    converged = end.decrement < tolerance
    value = end.point.value - jnp.where(converged, end.decrement / 2, 0.0)
    return Minimum(jnp.where(converged, end.trial, end.point.x), value, converged, end.point.hessian)


def free_coordinates(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Those that no bound holds against the gradient."""
    return ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))


def _solve_definite(matrix: Array, vector: Array) -> Array:
    """Elimination with every pivot made positive, so the result points downhill. It calls no library,
    which lets the loop around it compile to one kernel."""
    position = jnp.arange(len(vector))

    def eliminate(i: Array, rows: Array) -> Array:
        pivot_row = rows[i] / jnp.maximum(jnp.abs(rows[i, i]), _LEAST_DAMPING)
        return jnp.where((position == i)[:, None], pivot_row[None, :], rows - rows[:, i, None] * pivot_row[None, :])

    return lax.fori_loop(0, len(vector), eliminate, jnp.concatenate([matrix, vector[:, None]], 1))[:, -1]
