"""The likelihood of the parameters alone: random effects are integrated out by the Laplace approximation.

The mode is found without derivatives. One more Newton step, with the factor frozen, then carries its implicit gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.inference.modes import (
    Mode,
    Point,
    Slopes,
    expansion_at,
    find_mode,
    first_guess,
    joint_at,
    no_mode,
    slopes_at,
)
from jaxwhale.model.assessment import CRASH_NLL, Assessment, Evaluation
from jaxwhale.model.stages import Stages, stages_of
from jaxwhale.numerics.compiling import apart
from jaxwhale.numerics.jobs import strongly_typed
from jaxwhale.numerics.riccati import product

_SETTLED_QS, _MOST_SEARCHES = 1e-18, 30  # the squared change, in standard errors
_DIFFERENCE = 1e-6


class Guess(NamedTuple):
    """Where to look for the mode."""

    point: Point
    tilt: Array
    usable: Array

    @classmethod
    def none(cls, stages: Stages) -> "Guess":
        point = no_mode(stages).point
        return cls(point, point.log_qs, jnp.array(False))


class Located(NamedTuple):
    mode: Mode
    tilt: Array  # the slope of half the log determinant in each log q

    @property
    def guess(self) -> Guess:
        return Guess(self.mode.point, self.tilt, self.mode.found)


class _Looking(NamedTuple):
    guess: Guess
    located: Located
    searches: Array
    going: Array


def locate(stages: Stages, guess: Guess | None = None) -> Located:
    """From the guess; and afresh if there is none, or it leads nowhere.

    A closed-form q is an ordinary parameter: it minimises the marginal NLL, which holds the log determinant too. So
    its joint density with the effects is tilted by the slope of that, until the slope no longer changes.
    """
    stages = lax.stop_gradient(stages)

    def search(state: _Looking) -> _Looking:
        guess = state.guess
        start = lax.cond(guess.usable, lambda: guess.point, lambda: first_guess(stages))
        tilt = jnp.where(guess.usable, guess.tilt, 0.0)
        mode = find_mode(stages, start, tilt)
        following = _tilt(stages, mode)
        unsettled = (product(mode.factor.root.mT, (following - tilt)[:, None]) ** 2).sum() > _SETTLED_QS
        going = jnp.where(mode.found, unsettled, guess.usable & (state.searches == 0))
        going &= state.searches < _MOST_SEARCHES
        return _Looking(Guess(mode.point, following, mode.found), Located(mode, tilt), apart(state.searches) + 1, going)

    guess = guess or Guess.none(stages)
    first = _Looking(guess, Located(no_mode(stages), guess.tilt), jnp.array(0), jnp.array(True))
    return lax.while_loop(lambda state: state.going, search, lax.stop_gradient(strongly_typed(first))).located


def _tilt(stages: Stages, mode: Mode) -> Array:
    def following(shift: Array) -> Array:
        _, steps, costates = (product(columns, shift[:, None])[..., 0] for columns in mode.factor.border)
        return _determinant_change(stages, mode, jax.tree.map(jnp.add, mode.point, Point(steps, shift, costates)))

    return jax.grad(following)(jnp.zeros_like(mode.point.log_qs)) if len(mode.point.log_qs) else mode.point.log_qs


def _determinant_change(stages: Stages, mode: Mode, point: Point) -> Array:
    """In half the log determinant, to first order: the trace of the covariance times the change in the curvature."""
    sweep, bends = mode.factor.sweep, expansion_at(stages, point)[1]
    spread = sweep.covariances()
    carried = product(sweep.bends, product(sweep.slopes, spread))
    return (spread * (bends.within - mode.bends.within)).sum() / 2 + (
        carried * (bends.transitions - sweep.slopes)
    ).sum()


def settled(stages: Stages, located: Located) -> Point:
    """The mode, with its derivatives in whatever `stages` depend on."""
    mode, slopes = located.mode, slopes_at(stages, located.mode.point)
    step = mode.factor.step(Slopes(slopes.u, slopes.log_qs + located.tilt, slopes.gaps), mode.bends.border)
    return jax.tree.map(jnp.add, mode.point, step.point)


class Marginal(NamedTuple):
    nll: Array
    evaluation: Evaluation


def integrated(stages: Stages, theta: Array, located: Located) -> Marginal:
    """First derivatives are exact. Where there is no mode, the NLL is that of a crash, and leads back as that does."""
    model, mode = stages.model, located.mode

    def at_the_mode() -> Marginal:
        point = settled(stages, located)
        joint = joint_at(stages, mode.point) - (located.tilt * (point.log_qs - mode.point.log_qs)).sum()
        nll = joint + mode.factor.sweep.half_log_determinant + _determinant_change(stages, mode, point)
        return strongly_typed(Marginal(nll, stages.evaluate(point.u, stages.held(point.log_qs))))

    def without_effects() -> Marginal:
        evaluation = model.evaluate(
            theta, jnp.zeros(model.effect_count), stages.held(jnp.nan_to_num(mode.point.log_qs))
        )
        return strongly_typed(Marginal(evaluation.nll + CRASH_NLL, evaluation))

    return lax.cond(mode.found, at_the_mode, without_effects)


def marginal(model: Assessment, theta: Array) -> Marginal:
    """Of the data alone, without priors."""
    if not model.effect_count:
        evaluation = model.evaluate(theta, jnp.zeros(0))
        return Marginal(evaluation.nll, evaluation)
    stages = stages_of(model, theta)
    return integrated(stages, theta, locate(stages))


def marginal_nll(model: Assessment, theta: Array) -> Array:
    """It can be differentiated twice. With random effects, the second time is by differences of the gradient."""
    return _twice_differentiable(model, theta) if model.effect_count else marginal(model, theta).nll


@jax.custom_jvp
def _twice_differentiable(model: Assessment, theta: Array) -> Array:
    return marginal(model, theta).nll


@jax.custom_jvp
def _with_gradient(model: Assessment, theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda theta: marginal(model, theta).nll)(theta)


@_twice_differentiable.defjvp
def _first_derivative(point: tuple, tangents: tuple) -> tuple[Array, Array]:
    nll, gradient = _with_gradient(*point)
    return nll, (gradient * tangents[1]).sum()


@_with_gradient.defjvp
def _second_derivative(point: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    model, theta = point
    steps = jnp.diag(_DIFFERENCE * jnp.hypot(model.parameters.scale, theta))
    shifts = jnp.concatenate([jnp.zeros((1, len(theta))), steps, -steps])
    values, gradients = lax.map(lambda shift: _with_gradient(model, theta + shift), shifts)
    rows = (gradients[1 : len(theta) + 1] - gradients[len(theta) + 1 :]) / (2 * jnp.diagonal(steps))[:, None]
    return (values[0], gradients[0]), (gradients[0] @ tangents[1], (rows + rows.T) / 2 @ tangents[1])
