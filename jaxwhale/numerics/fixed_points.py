"""Where the repeated step x ← F(x) settles.

With M the Jacobian of F, T steps move x by about (I + M + … + M^(T−1))·(F(x) − x). Doubling T while that stays short
follows the path itself: it leaves an unstable point, keeps whatever F conserves, and becomes Newton's method near a
stable point. None of this is differentiated; `Settled.response` gives the derivatives of the answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxwhale.numerics.jobs import strongly_typed
from jaxwhale.numerics.values import TINY

_SETTLED, _ROUNDING = 1e-11, 1e-14  # relative changes in one step
_MOST_ITERATIONS, _MOST_DOUBLINGS, _MOST_PLAIN_STEPS = 400, 30, 200_000
_RADIUS = 0.3  # the largest relative change in one iteration
_SMALL_SHARE = 1e-4  # of the largest positive entry: the scale of those that are smaller still
_RIDGE = 1e-10  # a direction that returns more slowly than this counts as neutral
_FEW_ENTRIES = 8  # up to here multiply-and-sum is faster than a dot


class Settled(NamedTuple):
    x: Array
    outputs: Array  # F(x), and then whatever else the function gives
    jacobian: Array  # of the outputs, in x and then in the further inputs
    ridge: Array  # 1 for an entry that F leaves as it is
    inverse: Array  # of ridge + I − M
    speed: Array  # the largest relative change in a step
    size: Array

    @property
    def found(self) -> Array:
        return self.speed <= _SETTLED

    @property
    def depends_on_path(self) -> Array:
        """Whether the fixed points form a line or more, along which the entries have moved."""
        return jnp.where(self.ridge < 1, self.ridge * jnp.diag(self.inverse), 0.0).sum() > 0.5

    def response(self, of_step: Array, of_start: Array | float) -> Array:
        """How x moves, given how F(x) and the start do. Only neutral directions remember the start."""
        return _product(self.inverse, of_step + self.ridge * of_start)


class _Search(NamedTuple):
    point: Settled
    next_x: Array
    radius: Array
    done: Array
    iterations: Array


def settle(
    function: Callable[[Array], Array],
    start: Array,
    further: Array,
    positive: np.ndarray,
    least_size: Array,
    newton_steps: int = 0,
) -> Settled:
    """`function` maps x and `further`, joined, to F(x), then a measure of x's size, then any other outputs.

    The search gives up below `least_size`. It begins with `newton_steps` of Newton's method, which suits a start next
    to a stable point.
    """
    n = len(start)

    def advance(search: _Search) -> _Search:
        x, before = search.next_x, search.point
        jacobian, outputs = jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True)(jnp.append(x, further))
        change, scale, size = outputs[:n] - x, _scale(x, positive), outputs[n]
        point = Settled(x, outputs, jacobian, before.ridge, before.inverse, jnp.abs(change / scale).max(), size)
        leapt = jnp.abs((x - before.x) / scale).max() > 1.5 * before.speed
        overshot = leapt & ((change * (x - before.x) / scale**2).sum() < 0)
        radius = jnp.where(overshot, search.radius / 2, jnp.minimum(1.5 * search.radius, _RADIUS))

        def growth(step: Array) -> Array:
            return jnp.abs((jacobian[n, :n] * step).sum() / size)

        def length(step: Array) -> Array:
            return jnp.maximum(jnp.abs(step / scale).max(), growth(step))

        by_newton = search.iterations < newton_steps
        following = x + _leap(jacobian[:n, :n], change, length, radius, ~by_newton)
        if newton_steps:
            point = _inverted(point, positive)
            step = point.response(change, 0.0)
            step *= jnp.minimum(1, 2 * _RADIUS / growth(step))
            following = jnp.where(by_newton, jnp.where(positive, jnp.maximum(x + step, x / 10), x + step), following)
        lost = ~(size > least_size)
        # One iteration more than the tolerance asks for leaves only rounding error.
        done = (
            lost | ~(point.speed > _ROUNDING) | (point.found & before.found) | (search.iterations >= _MOST_ITERATIONS)
        )
        point = point._replace(speed=jnp.where(lost, jnp.inf, point.speed))
        following = jnp.where(positive, jnp.maximum(following, TINY), following)
        return _Search(point, following, radius, done, search.iterations + 1)

    first = unsettled(start, jax.eval_shape(function, jnp.append(start, further)).size, len(further))
    search = _Search(first, start, *strongly_typed((_RADIUS, False, 0)))
    point = lax.while_loop(lambda search: ~search.done, advance, search).point
    return point if newton_steps else _inverted(point, positive)


def unsettled(x: Array, outputs: int, further: int) -> Settled:
    """A point of the right shapes, to begin a loop with."""
    n = len(x)
    arrays = jnp.append(x, np.zeros(outputs - n)), jnp.zeros((outputs, n + further)), jnp.zeros(n), jnp.zeros((n, n))
    return Settled(x, *arrays, *strongly_typed((jnp.inf, jnp.inf)))


def stepped_to_rest(
    function: Callable[[Any, Array], Array], inputs: Any, start: Array, positive: np.ndarray, wanted: Array
) -> Array:
    """x ← function(inputs, x), one step at a time and with the derivatives of the path. `start` unless `wanted`."""
    flat, unravel = ravel_pytree((inputs, start))

    def loop(flat: Array, wanted: Array) -> Array:
        inputs, start = unravel(flat)

        def advance(path: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = path
            following = function(inputs, x)
            moving = jnp.abs((following - x) / _scale(x, positive)).max() > _SETTLED
            return following, moving & (count < _MOST_PLAIN_STEPS), count + 1

        return lax.while_loop(lambda path: path[1], advance, (start, wanted, strongly_typed(0)))[0]

    def with_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        # A loop of unknown length has no reverse derivative, but a product with its whole Jacobian has.
        jacobian, x = jax.jacfwd(lambda flat: (loop(flat, primals[1]),) * 2, has_aux=True)(primals[0])
        return x, jnp.nan_to_num(jacobian) @ tangents[0]

    differentiable = jax.custom_jvp(loop)
    differentiable.defjvp(with_tangent)
    return differentiable(flat, wanted)


def _leap(matrix: Array, change: Array, length: Callable[[Array], Array], radius: Array, wanted: Array) -> Array:
    """The move in 1, 2, 4, … steps of the linearised path: as many as stay within the radius, and at least one."""

    def double(leap: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, power, _, count = leap
        more = _product(power, step)
        within = length(step + more) <= radius
        going = within & (length(more) > 1e-8 * length(step)) & (count < _MOST_DOUBLINGS)
        return jnp.where(within, step + more, step), _product(power, power), going, count + 1

    first = change, matrix, wanted & (length(change) <= radius), strongly_typed(0)
    return lax.while_loop(lambda leap: leap[2], double, first)[0]


def _inverted(point: Settled, positive: np.ndarray) -> Settled:
    n, scale = len(point.x), _scale(point.x, positive)
    slopes = (point.jacobian[:n, :n] - np.eye(n)) * scale[None, :] / scale[:, None]
    ridge = jnp.where((slopes == 0).all(1), 1.0, _RIDGE)
    matrix = ridge[:, None] * np.eye(n) - slopes
    inverse = 1 / matrix if n == 1 else jnp.linalg.inv(matrix)
    return point._replace(ridge=ridge, inverse=inverse * scale[:, None] / scale[None, :])


def _scale(x: Array, positive: np.ndarray) -> Array:
    return jnp.abs(x) + jnp.where(positive, _SMALL_SHARE * jnp.where(positive, x, 0.0).max(), 1.0)


def _product(matrix: Array, other: Array) -> Array:
    if len(matrix) > _FEW_ENTRIES:
        return matrix @ other
    return (matrix * other[None, :]).sum(1) if other.ndim == 1 else (matrix[:, :, None] * other[None]).sum(1)
