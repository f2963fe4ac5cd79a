"""The mode of the random effects, by Newton steps that a sweep solves and that feedback keeps on course.

The closed-form q are unknowns beside the effects. They border the sweep: each adds a column to what it solves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.model.assessment import CRASH_NLL
from jaxwhale.model.stages import Outcome, Stages
from jaxwhale.numerics.jobs import strongly_typed
from jaxwhale.numerics.pytree import select
from jaxwhale.numerics.riccati import Response, Sweep, guarded_root, inverse_root, product

_LAST_STEP = 1e-9  # squared, in standard errors; the error that it leaves is about its square
_MOST_STEPS, _SHORTEST = 100, 1e-7
_FIRST_REACH = 10.0  # of a step, in standard deviations of an innovation
_GAP_WEIGHT, _NO_GAPS = 100.0, 1e-22
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 2.0
_TETHER = 2e-9  # keeps the q of a series that is wholly held out from being undetermined


class Point(NamedTuple):
    u: Array
    log_qs: Array
    costates: Array  # [stage, state]: the multipliers that tie each state to the last


class Hold(NamedTuple):
    """The terms of an augmented Lagrangian, which draw `miss` to zero.

    That is one number, which may depend on many years; or one for each year, which depends on that year alone.
    """

    miss: Callable[[Outcome], Array]
    multiplier: Array | float
    stiffness: Array | float

    def penalty(self, miss: Array) -> Array:
        return ((self.stiffness * miss / 2 - self.multiplier) * miss).sum()

    def within_years(self, miss: Array) -> Array:
        """With the penalty's slope, but without the curvature that ties years together."""
        return self.penalty(miss) if miss.ndim else lax.stop_gradient(self.stiffness * miss - self.multiplier) * miss


class Slopes(NamedTuple):
    """Of the Lagrangian."""

    u: Array
    log_qs: Array
    gaps: Array  # [stage, state]: by which what a stage hands on exceeds the next state


class Bends(NamedTuple):
    """The derivatives of `Slopes`."""

    transitions: Array  # [stage, state, u]
    within: Array  # [stage, u, u]
    border: Array  # [stage, u, q]
    corner: Array  # [q, q]

    def damped(self, share: Array) -> "Bends":
        """With that share of each row's whole size added on the diagonal. Beyond 1, any curvature is positive."""

        def added(matrix: Array, others: Array) -> Array:
            return matrix + share * (jnp.abs(matrix).sum(-1) + others)[..., None] * np.eye(matrix.shape[-1])

        border = jnp.abs(self.border)
        return self._replace(within=added(self.within, border.sum(2)), corner=added(self.corner, border.sum((0, 1))))


def _lagrangian(stages: Stages, point: Point, outcome: Outcome) -> tuple[Array, Array]:
    """And the gaps."""
    gaps = jnp.pad(outcome.following[:-1] - point.u[1:, : stages.shape[1]], ((0, 1), (0, 0)))
    return stages.cost(point.u, outcome, point.log_qs) + (point.costates * gaps).sum(), gaps


def joint_at(stages: Stages, point: Point) -> Array:
    """At a mode, the derivatives of this are those of the lowest cost."""
    return _lagrangian(stages, point, outcome_of(stages, point.u))[0]


def _slopes(stages: Stages, point: Point, hold: Hold | None) -> tuple[Slopes, Array, Array]:
    def total(u: Array, log_qs: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        outcome = outcome_of(stages, u)
        value, gaps = _lagrangian(stages, point._replace(u=u, log_qs=log_qs), outcome)
        merit = value - (point.costates * gaps).sum()
        if hold is not None:
            miss = hold.miss(outcome)
            value, merit = value + hold.within_years(miss), merit + hold.penalty(miss)
        return value, (gaps, outcome.following, merit)

    gradients, (gaps, following, merit) = jax.grad(total, (0, 1), has_aux=True)(point.u, point.log_qs)
    return Slopes._make((*gradients, gaps)), following, merit


def _expand(stages: Stages, point: Point, hold: Hold | None) -> tuple[Slopes, Bends, Array]:
    """Also the merit. No stage sees another's u, so one derivative along an axis of all gives a column of each."""
    width = point.u.shape[1]

    def moved(shift: Array) -> tuple[tuple[Array, Array, Array], tuple[Slopes, Array]]:
        there = point._replace(u=point.u + shift[:width], log_qs=point.log_qs + shift[width:])
        slopes, following, merit = _slopes(stages, there, hold)
        return (slopes.u, slopes.log_qs, following), (slopes, merit)

    (of_u, of_qs, of_next), (slopes, merit) = jax.jacfwd(moved, has_aux=True)(jnp.zeros(width + len(point.log_qs)))
    within = (of_u[..., :width] + of_u[..., :width].mT) / 2
    return slopes, Bends(of_next[..., :width], within, of_u[..., width:], of_qs[:, width:]), merit


# Each is traced once, however often it is called and differentiated.
outcome_of = jax.jit(lambda stages, u: stages.outcome(u))
slopes_at = jax.jit(lambda stages, point: _slopes(stages, point, None)[0])
expansion_at = jax.jit(lambda stages, point: _expand(stages, point, None))


class Step(NamedTuple):
    point: Point  # the change
    moves: Array


class Factor(NamedTuple):
    """Of the curvature in the effects and the q together."""

    sweep: Sweep
    border: Response  # to each q
    root: Array  # inverse root of the curvature in the q, as the effects follow them
    definite: Array

    @classmethod
    def of(cls, bends: Bends) -> "Factor":
        return cls._bordered(Sweep.of(bends.transitions, bends.within), bends, inverse_root)

    @classmethod
    def guarded(cls, bends: Bends) -> tuple["Factor", Array]:
        """Finite whatever the curvature; and each innovation's freedom, as `Sweep.guarded` gives it."""
        sweep, freedoms = Sweep.guarded(bends.transitions, bends.within)
        return cls._bordered(sweep, bends, guarded_root), freedoms

    @classmethod
    def _bordered(cls, sweep: Sweep, bends: Bends, root_of: Callable[[Array], tuple[Array, Array]]) -> "Factor":
        count = len(bends.corner)
        border = sweep.solve(bends.border, jnp.zeros((*sweep.bends.shape[:2], count)))
        curvature = bends.corner + product(bends.border.mT, border.steps).sum(0)
        root, definite = root_of(curvature + _TETHER * np.eye(count))
        return cls(sweep, border, root, sweep.definite & jnp.all(definite == 1))

    def step(self, slopes: Slopes, border: Array) -> Step:
        own = self.sweep.solve(slopes.u[..., None], slopes.gaps[..., None])
        slope = slopes.log_qs[:, None] + product(border.mT, own.steps).sum(0)
        shift = -product(self.root, product(self.root.mT, slope))
        moves, steps, costates = ((a + product(b, shift))[..., 0] for a, b in zip(own, self.border, strict=True))
        return Step(Point(steps, shift[:, 0], costates), moves)

    def covariances(self) -> Array:
        """Of each stage's u, with the q as unknown as they are."""
        shared = product(self.border.steps, self.root)
        return self.sweep.covariances() + product(shared, shared.mT)


class Mode(NamedTuple):
    point: Point
    found: Array
    whole: Array  # whether each state follows from the last
    bends: Bends
    factor: Factor


class _Search(NamedTuple):
    point: Point
    mode: Mode  # the last point that was expanded
    whole: Array
    last_step: Array  # infinite unless it was a full Newton step
    damping: Array
    steps: Array
    going: Array


def first_guess(stages: Stages) -> Point:
    """Without effects; and without catches too, if they would crash that stock. The search then closes the gaps."""
    count, size, controls = stages.shape
    calm = jax.vmap(
        lambda share: stages.roll_out(lambda *_: (jnp.zeros(controls), jnp.zeros(size)), jnp.zeros(count), share)
    )
    hunted, spared = calm(jnp.array([1.0, 0.0]))
    u = jnp.where(outcome_of(stages, hunted).failure == 0, hunted, spared)
    if not (names := stages.model.closed_form_qs):
        return Point(u, jnp.zeros(0), jnp.zeros((count, size)))
    outcome = outcome_of(stages, u)
    closed_forms = stages.model.closed_forms(outcome.values, outcome.trajectory)
    return Point(u, jnp.log(jnp.stack([closed_forms[name] for name in names])), jnp.zeros((count, size)))


def find_mode(stages: Stages, start: Point, tilt: Array, hold: Hold | None = None) -> Mode:
    """Of the joint density times exp(−tilt · log q). `start` may have gaps."""
    size = stages.shape[1]

    def advance(search: _Search) -> _Search:
        point = search.point
        slopes, bends, merit = expansion_at(stages, point) if hold is None else _expand(stages, point, hold)
        slopes = slopes._replace(log_qs=slopes.log_qs + tilt)
        factor, damping = _definite(bends, search.mode.factor, search.damping)
        sound = factor.definite & ((damping == 0) | (hold is not None))
        step = factor.step(slopes, bends.border)
        if hold is not None and not hold.miss(outcome_of(stages, point.u)).ndim:
            step = _held_step(stages, point, hold, factor, bends, step)
        slope = (slopes.u * step.point.u).sum() + slopes.log_qs @ step.point.log_qs
        gaps = _GAP_WEIGHT * ((slopes.gaps / (1 + jnp.abs(point.u[:, :size]))) ** 2).sum()
        length, whole, alive = jnp.abs(slope) + gaps, search.whole | (gaps < _NO_GAPS), merit < CRASH_NLL / 2
        found, merit = (search.last_step < _LAST_STEP) & sound & alive, merit + tilt @ point.log_qs
        slope += (point.costates * slopes.gaps).sum()
        bend = jnp.abs((step.point.u * product(bends.within, step.point.u[..., None])[..., 0]).sum())

        def tried(share: Array) -> tuple[Point, Array]:
            moved = _moved(stages, point, step, factor.sweep.gains, slopes.gaps, share)
            outcome = outcome_of(stages, moved.u)
            value = stages.cost(moved.u, outcome, moved.log_qs) + tilt @ moved.log_qs
            value += 0.0 if hold is None else hold.penalty(hold.miss(outcome))
            # To close gaps may cost something, but not far more than the expansion foresees.
            allowed = jnp.where(whole, 0.0, share * (1 + jnp.maximum(2 * slope + share * bend, 0)))
            allowed = jnp.where(alive, allowed + (length < _LAST_STEP), 0.0)
            return moved, value <= merit + allowed + 1e-12 * jnp.abs(merit)

        reach = _FIRST_REACH + 3 * jnp.abs(point.u[:, size:]).max()
        longest = jnp.minimum(1, reach / jnp.abs(step.point.u[:, size:]).max())
        share, moved, accepted = lax.while_loop(
            lambda trial: ~trial[2] & (trial[0] > _SHORTEST * longest),
            lambda trial: (trial[0] / 3, *tried(trial[0] / 3)),
            (3 * longest, point, found),
        )
        # Far from the mode the curvature of the dynamics only misleads, so the next step leaves it out.
        trusted = (share > 0.999) & sound
        moved = moved._replace(costates=jnp.where(trusted, moved.costates, 0.0))
        again = ~accepted & point.costates.any()
        return _Search(
            point=select(accepted, moved, point._replace(costates=moved.costates)),
            mode=Mode(point, found, whole, bends, factor),
            whole=whole | (accepted & (share > 0.999)),
            last_step=jnp.where(trusted & accepted, length, jnp.inf),
            damping=damping,
            steps=search.steps + 1,
            going=~found & (accepted | again) & (search.steps < _MOST_STEPS),
        )

    first = _Search(
        start, no_mode(stages), jnp.array(False), jnp.array(jnp.inf), jnp.zeros(()), jnp.array(0), jnp.array(True)
    )
    return lax.while_loop(lambda search: search.going, advance, strongly_typed(first)).mode


def _definite(bends: Bends, any_factor: Factor, last: Array) -> tuple[Factor, Array]:
    """With as little damping as makes it so, to within a factor of 4."""

    def attempt(state: tuple[Factor, Array]) -> tuple[Factor, Array]:
        damping = jnp.where(state[1] < 0, 0.0, jnp.maximum(4 * state[1], jnp.maximum(last / 16, _LEAST_DAMPING)))
        return Factor.of(bends.damped(damping)), damping

    first = any_factor._replace(definite=jnp.array(False)), -jnp.ones(())
    return lax.while_loop(lambda state: ~state[0].definite & (state[1] < _MOST_DAMPING), attempt, first)


def no_mode(stages: Stages) -> Mode:
    (count, size, controls), qs = stages.shape, len(stages.model.closed_form_qs)

    def zeros(*shape: int) -> Array:
        return jnp.zeros((count, *shape))

    width, no = size + controls, jnp.array(False)
    sweep = Sweep(zeros(size, width), zeros(controls, size), zeros(controls, controls), zeros(size, size), no)
    factor = Factor(sweep, Response(zeros(controls, qs), zeros(width, qs), zeros(size, qs)), jnp.zeros((qs, qs)), no)
    bends = Bends(zeros(size, width), zeros(width, width), zeros(width, qs), jnp.zeros((qs, qs)))
    return Mode(Point(zeros(width), jnp.zeros(qs), zeros(size)), no, no, bends, factor)


def _moved(stages: Stages, point: Point, step: Step, gains: Array, gaps: Array, share: Array) -> Point:
    """That share of the step, which closes the same share of the gaps."""
    size = stages.shape[1]

    def steering(given: tuple[Array, ...], state: Array) -> tuple[Array, Array]:
        row, move, gain, gap = given
        return row[size:] + share * move + product(gain, (state - row[:size])[:, None])[:, 0], (share - 1) * gap

    u = stages.roll_out(steering, (point.u, step.moves, gains, gaps))
    return Point(u, point.log_qs + share * step.point.log_qs, point.costates + step.point.costates)


def _held_step(stages: Stages, point: Point, hold: Hold, factor: Factor, bends: Bends, step: Step) -> Step:
    """With the penalty's own curvature, which has rank one (Sherman and Morrison)."""
    slope = jax.grad(lambda u: hold.miss(outcome_of(stages, u)))(point.u)
    along = factor.step(Slopes(slope, jnp.zeros_like(point.log_qs), jnp.zeros_like(point.costates)), bends.border)
    share = (slope * step.point.u).sum() / (1 / hold.stiffness - (slope * along.point.u).sum())
    return jax.tree.map(lambda a, b: a + share * b, step, along)
