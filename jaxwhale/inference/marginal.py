"""The likelihood of the parameters alone: random effects are integrated out by the Laplace approximation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxwhale.model.assessment import CRASH_NLL, Assessment, Evaluation
from jaxwhale.numerics.newton import newton_minimum


class Marginal(NamedTuple):
    nll: Array
    evaluation: Evaluation
    effects: Array  # at their mode
    factor: Array  # Cholesky factor of their precision


def marginal(model: Assessment, theta: Array) -> Marginal:
    """First derivatives are exact: the mode carries its implicit gradient."""
    origin = jnp.zeros(model.effect_count)
    if not model.effect_count:
        evaluation = model.evaluate(theta, origin)
        return Marginal(evaluation.nll, evaluation, origin, jnp.zeros((0, 0)))

    def joint(effects: Array, theta: Array) -> Array:
        return model.evaluate(theta, effects).nll + 0.5 * (effects**2).sum()

    frozen, everywhere = lax.stop_gradient(theta), jnp.full_like(origin, jnp.inf)
    mode = newton_minimum(lambda effects: joint(effects, frozen), origin, -everywhere, everywhere, 1e-13, 200)
    curvature = jax.hessian(joint)
    frozen_factor = jnp.linalg.cholesky(curvature(mode.x, frozen))
    found = mode.converged & jnp.isfinite(frozen_factor).all()
    frozen_factor = jnp.where(found, frozen_factor, jnp.eye(len(origin)))
    effects = mode.x - jnp.where(found, cho_solve((frozen_factor, True), jax.grad(joint)(mode.x, theta)), 0.0)
    factor = jnp.linalg.cholesky(jnp.where(found, curvature(effects, theta), jnp.eye(len(origin))))
    evaluation = model.evaluate(theta, effects)
    nll = evaluation.nll + 0.5 * (effects**2).sum() + jnp.log(jnp.diagonal(factor)).sum()
    return Marginal(jnp.where(found, nll, nll + CRASH_NLL), evaluation, effects, factor)


def displaced(
    model: Assessment, theta: Array, mode: Marginal, quantity: Callable[[Evaluation], Array], distance: Array
) -> Marginal:
    """With the effects moved `distance` standard errors from their mode, the way that changes `quantity` cheapest.

    A profile that left them at the mode would miss their share of the quantity's uncertainty.
    """
    slope = jax.grad(lambda effects: quantity(model.evaluate(theta, effects)))(mode.effects)
    whitened = solve_triangular(mode.factor, slope, lower=True)
    variance = (whitened**2).sum()
    direction = solve_triangular(mode.factor.T, whitened) / jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    effects = mode.effects + distance * direction
    evaluation = model.evaluate(theta, effects)
    rise = evaluation.nll - mode.evaluation.nll + 0.5 * (effects**2 - mode.effects**2).sum()
    return mode._replace(
        nll=mode.nll + jnp.where(variance > 0, rise, distance**2 / 2), evaluation=evaluation, effects=effects
    )
