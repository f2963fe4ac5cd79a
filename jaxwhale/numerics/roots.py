"""Roots of increasing functions by Newton steps inside a bracket, nested for several unknowns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_TOLERANCE = 1e-7  # one more Newton step follows, which squares it
_ROUGH = 0.03
_MAX_STEPS = 100
_FIRST_STRIDE = 0.1


class _Point(NamedTuple):
    x: Array
    residual: Array
    jacobian: Array  # with the unknowns solved so far eliminated


class _Search(NamedTuple):
    point: _Point
    next_x: Array
    low: Array  # -inf until a negative residual has been seen
    high: Array
    stride: Array
    steps: Array
    done: Array


def increasing_root(
    function: Callable[[Array], Array], start: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Solve function(x) = 0 within bounds, where residual i rises with x[i]. Returns x and the largest residual.

    Unknown i is bracketed with unknowns 0..i-1 solved afresh at every trial, which holds up however strongly they
    are coupled. Where no root exists, x ends on a bound. Derivatives come from the implicit function theorem.
    """

    def solve(residual: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        point = _solve_first(len(x), residual, jnp.clip(x, lower, upper), lower, upper)
        return point.x, jnp.abs(point.residual).max()

    def solve_tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros_like(y))
        return y / jacobian[0] if len(y) == 1 else (jnp.linalg.inv(jacobian) * y[None, :]).sum(1)

    return lax.custom_root(function, start, solve, solve_tangent, has_aux=True)


def _solve_first(count: int, function: Callable[[Array], Array], x: Array, lower: Array, upper: Array) -> _Point:
    if count == 0:
        jacobian, residual = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return _Point(x, residual, jacobian)
    i = count - 1
    position = jnp.arange(len(x))

    def tangent_of(point: _Point) -> Array:
        """How the inner unknowns follow this one. Moving them along leaves their own search little to do."""
        return jnp.where(position < i, -jnp.nan_to_num(point.jacobian[:, i]), position == i)

    def close_enough(point: _Point) -> Array:
        """While the next unknown out is far from its root, a rough solution here tells its sign."""
        tolerance = jnp.array(_TOLERANCE)
        if i + 1 < len(x):
            outer = point.residual[i + 1] - point.residual[i] * point.jacobian[i + 1, i] / point.jacobian[i, i]
            tolerance = jnp.fmax(tolerance, _ROUGH * jnp.minimum(jnp.abs(outer), 1.0))
        return ~(jnp.abs(point.residual[i]) > tolerance)

    def advance(search: _Search) -> _Search:
        point = _solve_first(i, function, search.next_x, lower, upper)
        here, residual, slope = point.x[i], point.residual[i], point.jacobian[i, i]
        low = jnp.where(residual < 0, here, search.low)
        high = jnp.where(residual < 0, search.high, here)
        newton = jnp.where(slope > 0, -residual / slope, jnp.where(residual < 0, jnp.inf, -jnp.inf))
        bracketed = jnp.isfinite(high - low)
        useful = (here + newton > low) & (here + newton < high) & (jnp.abs(newton) < search.stride)
        inside = jnp.where(useful, newton, (low + high) / 2 - here)
        step = jnp.where(bracketed, inside, jnp.clip(newton, -search.stride, search.stride))
        step = jnp.clip(here + step, lower[i], upper[i]) - here
        next_x = jnp.clip(point.x + step * tangent_of(point), lower, upper)
        stride = jnp.where(bracketed, 0.9 * jnp.abs(step), 3 * search.stride)
        done = close_enough(point) | (jnp.abs(step) < 1e-15 * (1 + jnp.abs(here)))
        return _Search(point, next_x, low, high, stride, search.steps + 1, done | (search.steps >= _MAX_STEPS))

    blank = _Point(x, jnp.zeros_like(x), jnp.zeros((len(x), len(x))))
    unknown = jnp.array(jnp.inf)
    first = _Search(blank, x, -unknown, unknown, jnp.array(_FIRST_STRIDE), jnp.array(0), jnp.array(False))
    point = lax.while_loop(lambda search: ~search.done, advance, first).point
    column, row = point.jacobian[:, i], point.jacobian[i] / point.jacobian[i, i]
    step = jnp.where(close_enough(point), jnp.nan_to_num(-point.residual[i] / column[i]), 0.0)
    return _Point(
        point.x + step * tangent_of(point),
        point.residual + step * jnp.where(position < i, 0.0, jnp.nan_to_num(column)),
        jnp.where((position == i)[:, None], row[None, :], point.jacobian - column[:, None] * row[None, :]),
    )


def bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int | Array) -> Array:
    """The last point from `inside` towards `outside` at which `holds` is true."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        true = holds(middle)
        return jnp.where(true, middle, ends[0]), jnp.where(true, ends[1], middle)

    return lax.fori_loop(0, steps, halve, (inside, outside))[0]
