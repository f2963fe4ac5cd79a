"""Minimise within bounds and constraints: projected L-BFGS, polished by Newton steps, in an augmented Lagrangian.

The objective is called from one place only, because each further call would be compiled again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxwhale.numerics.newton import free_coordinates
from jaxwhale.numerics.pytree import select

FLAT = 1e-4  # curvature below which a direction counts as undetermined
_HAND_OVER = 1e-9  # L-BFGS hands over when it promises less than this
_POLISHED = 1e-8
_CONVERGED = 1e-6  # squared distance to the minimum, in standard errors
_VIOLATION = 1e-7
_DIFFERENCE = 3e-8  # at 1e-6, a stock once hunted to 0.1% of K gets standard errors four times too small
_QUASI_NEWTON_TRIALS, _NEWTON_TRIALS, _ROUNDS = 300, 200, 12
_LONGEST_STEP = 2.0
_CLIFF = 1e6  # a fall this large says nothing about curvature

# Returns the value, the constraints that must not be negative, and those that must be zero.
Objective = Callable[[Array], tuple[Array, Array, Array]]


class Solution(NamedTuple):
    x: Array
    value: Array
    hessian: Array  # central differences of the exact gradient, with the penalties of binding constraints
    converged: Array
    violation: Array
    gradients: Array  # how many were computed


class _Point(NamedTuple):
    x: Array
    merit: Array
    gradient: Array
    hessian: Array
    value: Array
    constraints: Array


class _Descent(NamedTuple):
    point: _Point
    direction: Array
    length: Array
    memory: Any
    polishing: Array
    trials_left: Array
    decrement: Array
    curved_upwards: Array
    gradients: Array


def minimise(objective: Objective, start: Array, lower: Array, upper: Array, search: Array | bool = True) -> Solution:
    """With `search` false, only evaluate the start. Coordinates should vary on a scale of about 1."""
    _, inequalities, equalities = jax.eval_shape(objective, start)
    is_equality = jnp.arange(inequalities.size + equalities.size) >= inequalities.size

    def updated(multipliers: Array, stiffness: Array, constraints: Array) -> Array:
        pull = multipliers - stiffness * constraints
        return jnp.where(is_equality | (pull > 0), pull, 0.0)

    def one_round(state: tuple[Solution, Array, Array, Array]) -> tuple[Solution, Array, Array, Array]:
        last, multipliers, stiffness, rounds = state

        def merit(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, *parts = objective(x)
            constraints = jnp.concatenate(parts)
            penalty = (updated(multipliers, stiffness, constraints) ** 2 - multipliers**2).sum() / (2 * stiffness)
            return value + penalty, (value, constraints)

        end = _descend(merit, last.x, lower, upper, search, len(is_equality))
        point = end.point
        following = updated(multipliers, stiffness, point.constraints)
        violation = jnp.abs(following - multipliers).max(initial=0.0) / stiffness
        converged = (end.decrement < _CONVERGED) & end.curved_upwards & (violation < _VIOLATION)
        solution = Solution(point.x, point.value, point.hessian, converged, violation, last.gradients + end.gradients)
        return solution, following, jnp.minimum(5 * stiffness, 1e6), rounds + 1

    def going(state: tuple[Solution, Array, Array, Array]) -> Array:
        solution, rounds = state[0], state[3]
        return (rounds == 0) | (search & (solution.violation >= _VIOLATION) & (rounds < _ROUNDS))

    size, unknown = len(start), jnp.array(jnp.inf)
    first = Solution(
        jnp.clip(start, lower, upper), unknown, jnp.zeros((size, size)), jnp.array(False), unknown, jnp.array(0)
    )
    return lax.while_loop(going, one_round, (first, jnp.zeros(len(is_equality)), jnp.array(100.0), jnp.array(0)))[0]


def _descend(
    merit: Callable[[Array], Any], start: Array, lower: Array, upper: Array, search: Array | bool, constraint_count: int
) -> _Descent:
    size = len(start)
    lbfgs = optax.scale_by_lbfgs(memory_size=max(12, min(2 * size, 40)))
    blank = _Point(
        start,
        jnp.array(jnp.inf),
        jnp.zeros(size),
        jnp.zeros((size, size)),
        jnp.array(jnp.inf),
        jnp.zeros(constraint_count),
    )

    def probe(x: Array, with_hessian: Array) -> _Point:
        offsets = _DIFFERENCE * jnp.eye(size)
        points = jnp.clip(
            x[None] + jnp.concatenate([jnp.zeros((1, size)), offsets, -offsets]), lower[None], upper[None]
        )

        def evaluate(i: Array, found: tuple[Any, Array]) -> tuple[Any, Array]:
            outputs, gradient = jax.value_and_grad(merit, has_aux=True)(points[i])
            return select(i == 0, outputs, found[0]), found[1].at[i].set(gradient)

        nothing = ((blank.merit, (blank.value, blank.constraints)), jnp.zeros_like(points))
        (total, (value, constraints)), gradients = lax.fori_loop(0, 1 + 2 * size * with_hessian, evaluate, nothing)
        widths = jnp.diagonal(points[1 : size + 1] - points[size + 1 :])
        rows = (gradients[1 : size + 1] - gradients[size + 1 :]) / jnp.maximum(widths, 1e-300)[:, None]
        hessian = jnp.where(with_hessian & (widths > 0)[:, None], (rows + rows.T) / 2, 0.0)
        return _Point(x, total, gradients[0], hessian, value, constraints)

    def advance(state: _Descent) -> _Descent:
        last = state.point
        tried = probe(jnp.clip(last.x + state.length * state.direction, lower, upper), state.polishing)
        moved = tried.x - last.x
        slope = (last.gradient * moved).sum()
        enough = last.merit + 1e-4 * jnp.minimum(slope, 0) + 1e-13 * jnp.abs(last.merit)
        accepted = (tried.merit <= enough) & jnp.isfinite(tried.merit + tried.gradient.sum())
        free = free_coordinates(tried.x, tried.gradient, lower, upper)
        gradient = jnp.where(free, tried.gradient, 0.0)

        curved = ((gradient - free * last.gradient) * moved).sum() > 0
        memory = state.memory._replace(updates=free * state.memory.updates)
        memory = select(curved & (last.merit - tried.merit < _CLIFF), memory, lbfgs.init(start))
        quasi_newton, memory = lbfgs.update(gradient, memory, tried.x)
        newton, curved_upwards = _newton_step(tried, free, lower, upper, state.polishing)
        direction = jnp.where(state.polishing, newton, -(free * jnp.asarray(quasi_newton)))
        decrement = -(gradient * direction).sum()
        # A Newton step ends at the first bound: bent along it, the step would leave a narrow valley.
        room = jnp.where(direction > 0, upper - tried.x, tried.x - lower) * (1 + 1e-9) + 1e-15
        reach = jnp.minimum(jnp.where(state.polishing & (direction != 0), room, jnp.inf), _LONGEST_STEP)
        direction = direction * jnp.minimum(1, (reach / jnp.abs(direction)).min())

        onward = state._replace(
            point=tried,
            direction=direction,
            length=jnp.array(1.0),
            memory=memory._replace(updates=tried.gradient),
            decrement=decrement,
            curved_upwards=curved_upwards,
        )
        parabola = jnp.nan_to_num(-slope / (2 * (tried.merit - last.merit - slope)))
        state = select(accepted, onward, state._replace(length=state.length * jnp.clip(parabola, 0.1, 0.5)))
        goal = jnp.where(state.polishing, _POLISHED, _HAND_OVER)
        finished = ~(state.decrement > goal) | (state.length < 1e-9) | (state.trials_left <= 1)
        hand_over = finished & ~state.polishing & search
        return state._replace(
            length=jnp.where(hand_over, 0.0, state.length),
            polishing=state.polishing | hand_over,
            trials_left=jnp.where(hand_over, _NEWTON_TRIALS, jnp.where(finished, 0, state.trials_left - 1)),
            gradients=state.gradients + 1 + 2 * size * state.polishing,
        )

    first = _Descent(
        point=blank,
        direction=jnp.zeros(size),
        length=jnp.array(0.0),
        memory=lbfgs.init(start),
        polishing=jnp.array(False),
        trials_left=jnp.where(search, _QUASI_NEWTON_TRIALS, 1),
        decrement=jnp.array(jnp.inf),
        curved_upwards=jnp.array(False),
        gradients=jnp.array(0),
    )
    return lax.while_loop(lambda state: state.trials_left > 0, advance, first)


def _newton_step(point: _Point, free: Array, lower: Array, upper: Array, wanted: Array) -> tuple[Array, Array]:
    """The step with every curvature taken as positive, and whether none was clearly negative.

    A coordinate on a bound that the step would push outwards is held too, and the step is solved again.
    """

    def solve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        free = state[0]
        curvatures, axes = jnp.linalg.eigh(jnp.where(free[:, None] & free[None, :], point.hessian, jnp.eye(len(free))))
        along = (axes * jnp.where(free, point.gradient, 0.0)[:, None]).sum(0) / jnp.maximum(jnp.abs(curvatures), FLAT)
        step = jnp.where(free, -(axes * along[None, :]).sum(1), 0.0)
        blocked = ((point.x <= lower) & (step < 0)) | ((point.x >= upper) & (step > 0))
        return free & ~blocked, step, curvatures[0] > -(10 * FLAT + 1e-9 * curvatures[-1]), blocked.any()

    first = (free, jnp.zeros(len(free)), jnp.array(False), wanted)
    return lax.while_loop(lambda state: state[3], solve, first)[1:3]
