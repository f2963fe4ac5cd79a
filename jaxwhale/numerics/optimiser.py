"""Minimise within bounds and constraints: projected BFGS, polished by Newton steps, in an augmented Lagrangian.

It advances by one gradient at a time, so that many minimisations can go in step. The objective is called from one
place only, because each further call would be compiled again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.numerics.newton import free_coordinates, solve_definite
from jaxwhale.numerics.pytree import select

FLAT = 1e-4  # curvature below which a direction counts as undetermined
_HAND_OVER = 1e-9  # BFGS hands over when it promises less than this
_POLISHED = 1e-8
_CONVERGED = 1e-6  # squared distance to the minimum, in standard errors
_VIOLATION = 1e-7
_DIFFERENCE = 3e-8  # at 1e-6, a stock once hunted to 0.1% of K gets standard errors four times too small
_QUASI_NEWTON_TRIALS, _NEWTON_TRIALS, _ROUNDS = 600, 200, 12
_LONGEST_STEP = 2.0
_LEAST_SCALING = 0.1
_LEAST_DAMPING = FLAT
_CLIFF = 1e6  # a fall this large says nothing about curvature

# Returns the value; the constraints, which must be zero or must not be negative; and anything else.
Objective = Callable[[Array], tuple[Array, Array, Any]]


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
    learnt: Array  # the curvature that BFGS has gathered; zero until it has any
    polishing: Array
    trials_left: Array
    decrement: Array
    curved_upwards: Array


class _Probes(NamedTuple):
    """What is known of a trial point. While polishing, its neighbours on each axis are probed too."""

    taken: Array
    merit: Array
    value: Array
    constraints: Array
    gradients: Array  # [probe, coordinate]


class Minimisation(NamedTuple):
    """While `going`: `probe` as long as it is `probing`, then `decide`. Coordinates vary on a scale of about 1."""

    lower: Array
    upper: Array
    search: Array  # if false, the start is only evaluated
    is_equality: Array  # [constraint]
    multipliers: Array
    stiffness: Array
    rounds: Array
    descent: _Descent
    probes: _Probes
    solution: Solution  # of the last round

    @classmethod
    def start(cls, x: Array, lower: Array, upper: Array, search: Array, is_equality: Array) -> "Minimisation":
        size, unknown, none = len(x), jnp.array(jnp.inf), jnp.zeros(len(is_equality))
        x = jnp.clip(x, lower, upper)
        first = Solution(x, unknown, jnp.zeros((size, size)), jnp.array(False), unknown, jnp.array(0))
        probes = _Probes(jnp.array(0), unknown, unknown, none, jnp.zeros((1 + 2 * size, size)))
        descent = _new_descent(x, len(none), search)
        return cls(lower, upper, search, is_equality, none, jnp.array(100.0), jnp.array(0), descent, probes, first)

    @property
    def going(self) -> Array:
        unmet = (self.solution.violation >= _VIOLATION) & (self.rounds < _ROUNDS)
        return (self.rounds == 0) | (self.search & unmet)

    @property
    def probing(self) -> Array:
        return self.probes.taken <= 2 * len(self.lower) * self.descent.polishing

    def probe(self, objective: Objective) -> tuple["Minimisation", Any]:
        def merit(x: Array) -> tuple[Array, tuple[Array, Array, Any]]:
            value, constraints, extra = objective(x)
            penalty = (self._pull(constraints) ** 2 - self.multipliers**2).sum() / (2 * self.stiffness)
            return value + penalty, (value, constraints, extra)

        number, known = self.probes.taken, self.probes
        here = (jnp.arange(len(known.gradients)) == number)[:, None]
        point = jnp.where(here, self._points(), 0.0).sum(0)
        (total, (value, constraints, extra)), gradient = jax.value_and_grad(merit, has_aux=True)(point)
        known = select(number == 0, known._replace(merit=total, value=value, constraints=constraints), known)
        known = known._replace(taken=number + 1, gradients=jnp.where(here, gradient[None], known.gradients))
        return self._replace(probes=known), extra

    def decide(self) -> "Minimisation":
        descent = _advance(self.descent, self._tried(), self.lower, self.upper, self.search)
        solution = self.solution._replace(gradients=self.solution.gradients + self.probes.taken)
        state = self._replace(descent=descent, solution=solution, probes=self.probes._replace(taken=jnp.array(0)))
        return select(descent.trials_left > 0, state, state._next_round())  # noqa: SLF001

    def _pull(self, constraints: Array) -> Array:
        pull = self.multipliers - self.stiffness * constraints
        return jnp.where(self.is_equality | (pull > 0), pull, 0.0)

    def _points(self) -> Array:
        """The trial point, then its neighbours above and below."""
        descent, size = self.descent, len(self.lower)
        x = jnp.clip(descent.point.x + descent.length * descent.direction, self.lower, self.upper)
        offsets = _DIFFERENCE * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        return jnp.clip(x[None] + offsets, self.lower[None], self.upper[None])

    def _tried(self) -> _Point:
        points, size, (_, merit, value, constraints, gradients) = self._points(), len(self.lower), self.probes
        widths = jnp.diagonal(points[1 : size + 1] - points[size + 1 :])
        rows = (gradients[1 : size + 1] - gradients[size + 1 :]) / jnp.maximum(widths, 1e-300)[:, None]
        hessian = jnp.where(self.descent.polishing & (widths > 0)[:, None], (rows + rows.T) / 2, 0.0)
        return _Point(points[0], merit, gradients[0], hessian, value, constraints)

    def _next_round(self) -> "Minimisation":
        end, point = self.descent, self.descent.point
        following = self._pull(point.constraints)
        violation = jnp.abs(following - self.multipliers).max(initial=0.0) / self.stiffness
        converged = (end.decrement < _CONVERGED) & end.curved_upwards & (violation < _VIOLATION)
        return self._replace(
            multipliers=following,
            stiffness=jnp.minimum(5 * self.stiffness, 1e6),
            rounds=self.rounds + 1,
            descent=_new_descent(point.x, len(following), self.search),
            solution=Solution(point.x, point.value, point.hessian, converged, violation, self.solution.gradients),
        )


def _new_descent(start: Array, constraint_count: int, search: Array) -> _Descent:
    size, unknown = len(start), jnp.array(jnp.inf)
    return _Descent(
        point=_Point(start, unknown, jnp.zeros(size), jnp.zeros((size, size)), unknown, jnp.zeros(constraint_count)),
        direction=jnp.zeros(size),
        length=jnp.array(0.0),
        learnt=jnp.zeros((size, size)),
        polishing=jnp.array(False),
        trials_left=jnp.where(search, _QUASI_NEWTON_TRIALS, 1),
        decrement=unknown,
        curved_upwards=jnp.array(False),
    )


def _advance(state: _Descent, tried: _Point, lower: Array, upper: Array, search: Array) -> _Descent:
    """Go on from the trial point if it is low enough, or else shorten the step."""
    last = state.point
    slope = (last.gradient * (tried.x - last.x)).sum()
    enough = last.merit + 1e-4 * jnp.minimum(slope, 0) + 1e-13 * jnp.abs(last.merit)
    accepted = (tried.merit <= enough) & jnp.isfinite(tried.merit + tried.gradient.sum())
    parabola = jnp.nan_to_num(-slope / (2 * (tried.merit - last.merit - slope)))
    shorter = state._replace(length=state.length * jnp.clip(parabola, 0.1, 0.5))
    state = select(accepted, _onward(state, tried, lower, upper), shorter)
    goal = jnp.where(state.polishing, _POLISHED, _HAND_OVER)
    finished = ~(state.decrement > goal) | (state.length < 1e-9) | (state.trials_left <= 1)
    hand_over = finished & ~state.polishing & search
    return state._replace(
        length=jnp.where(hand_over, 0.0, state.length),
        polishing=state.polishing | hand_over,
        trials_left=jnp.where(hand_over, _NEWTON_TRIALS, jnp.where(finished, 0, state.trials_left - 1)),
    )


def _onward(state: _Descent, point: _Point, lower: Array, upper: Array) -> _Descent:
    free = free_coordinates(point.x, point.gradient, lower, upper)
    gradient, learnt = jnp.where(free, point.gradient, 0.0), _learn(state.learnt, state.point, point, free)
    identity = jnp.eye(len(free))
    guess = jnp.where(learnt.any(), learnt, jnp.maximum(1, jnp.linalg.norm(gradient)) * identity)
    quasi_newton = solve_definite(jnp.where(free[:, None] & free[None, :], guess, identity), gradient)[0]
    newton, curved_upwards = _newton_step(point, free, lower, upper, state.polishing)
    direction = jnp.where(state.polishing, newton, -quasi_newton)
    # A Newton step ends at the first bound: bent along it, the step would leave a narrow valley.
    room = jnp.where(direction > 0, upper - point.x, point.x - lower) * (1 + 1e-9) + 1e-15
    reach = jnp.minimum(jnp.where(state.polishing & (direction != 0), room, jnp.inf), _LONGEST_STEP)
    return state._replace(
        point=point,
        direction=direction * jnp.minimum(1, (reach / jnp.abs(direction)).min()),
        length=jnp.array(1.0),
        learnt=learnt,
        decrement=-(gradient * direction).sum(),
        curved_upwards=curved_upwards,
    )


def _learn(curvature: Array, last: _Point, point: _Point, free: Array) -> Array:
    """The BFGS update. Where the step shows less curvature than was thought, all of it is scaled down to suit.

    BFGS alone is slow to unlearn the steep slopes of a poor start.
    """
    step = point.x - last.x
    change = jnp.where(free | (step != 0), point.gradient - last.gradient, 0.0)
    shown = (step * change).sum()
    curvature = jnp.where(curvature.any(), curvature, (change**2).sum() / shown * jnp.eye(len(step)))
    expected = (curvature * step[None, :]).sum(1)
    thought = (step * expected).sum()
    rest = curvature - expected[:, None] * expected[None, :] / thought
    updated = jnp.clip(shown / thought, _LEAST_SCALING, 1) * rest + change[:, None] * change[None, :] / shown
    return jnp.where((shown > 0) & (thought > 0) & (last.merit - point.merit < _CLIFF), updated, 0.0)


def _newton_step(point: _Point, free: Array, lower: Array, upper: Array, wanted: Array) -> tuple[Array, Array]:
    """The step, damped until the curvature is positive; and whether none was clearly negative.

    A coordinate on a bound that the step would push outwards is held too, and the step is solved again.
    """
    identity, size = jnp.eye(len(free)), jnp.abs(point.hessian).sum(1).max()

    def solve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        free, damping = state[:2]
        hessian = jnp.where(free[:, None] & free[None, :], point.hessian, identity)
        step, definite = solve_definite(hessian + damping * identity, -jnp.where(free, point.gradient, 0.0))
        blocked = definite & (((point.x <= lower) & (step < 0)) | ((point.x >= upper) & (step > 0)))
        harder = ~definite & (damping < size)
        damping = jnp.where(harder, 4 * damping, jnp.where(blocked.any(), _LEAST_DAMPING, damping))
        return free & ~blocked, damping, step, harder | blocked.any()

    first = (free, jnp.array(_LEAST_DAMPING), jnp.zeros(len(free)), wanted)
    _, damping, step, _ = lax.while_loop(lambda state: state[3], solve, first)
    return step, wanted & (damping < 2 * (10 * FLAT + 1e-9 * size))
