"""The likelihood of the parameters alone: random effects are integrated out by the Laplace approximation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxwhale.model.assessment import CRASH_NLL, Assessment, Evaluation
from jaxwhale.numerics.newton import newton_minimum

_TETHER = 1e-10  # keeps the q of a series that is wholly held out from being undetermined


class Marginal(NamedTuple):
    """The inner unknowns are the random effects, then the logarithms of the closed-form q."""

    nll: Array
    evaluation: Evaluation
    inner: Array  # at their mode
    factor: Array  # Cholesky factor of their precision


def evaluate_inner(model: Assessment, theta: Array, inner: Array) -> tuple[Evaluation, Array]:
    """The model, and the joint negative log density of the data and the effects."""
    effects, log_qs = inner[: model.effect_count], inner[model.effect_count :]
    evaluation = model.evaluate(theta, effects, dict(zip(model.closed_form_qs, jnp.exp(log_qs), strict=True)))
    return evaluation, evaluation.nll + 0.5 * (effects**2).sum()


def marginal(model: Assessment, theta: Array) -> Marginal:
    found = _integrated(model, theta)
    return found._replace(nll=found.nll - model.log_prior(theta)) if model.with_priors else found


def _integrated(model: Assessment, theta: Array) -> Marginal:
    """First derivatives are exact: the mode carries its implicit gradient.

    A closed-form q is a parameter here, found along with the effects. If it followed them inside the integral, the
    data would seem to constrain them less than they do, and the likelihood would be too high.
    """
    no_effects = jnp.zeros(model.effect_count)
    if not model.effect_count:
        evaluation = model.evaluate(theta, no_effects)
        return Marginal(evaluation.nll, evaluation, no_effects, jnp.zeros((0, 0)))
    frozen = lax.stop_gradient(theta)
    origin = jnp.concatenate([no_effects, _log_qs(model, frozen)])

    def joint(inner: Array, theta: Array) -> Array:
        return evaluate_inner(model, theta, inner)[1] + _TETHER * ((inner - origin)[model.effect_count :] ** 2).sum()

    everywhere = jnp.full_like(origin, jnp.inf)
    mode = newton_minimum(lambda inner: joint(inner, frozen), origin, -everywhere, everywhere, 1e-13, 200)
    curvature = jax.hessian(joint)
    frozen_factor = jnp.linalg.cholesky(curvature(mode.x, frozen))
    found = mode.converged & jnp.isfinite(frozen_factor).all()
    frozen_factor = jnp.where(found, frozen_factor, jnp.eye(len(origin)))
    inner = mode.x - jnp.where(found, cho_solve((frozen_factor, True), jax.grad(joint)(mode.x, theta)), 0.0)
    factor = jnp.linalg.cholesky(jnp.where(found, curvature(inner, theta), jnp.eye(len(origin))))
    evaluation, nll = evaluate_inner(model, theta, inner)
    nll += jnp.log(jnp.diagonal(factor)[: model.effect_count]).sum()
    return Marginal(jnp.where(found, nll, nll + CRASH_NLL), evaluation, inner, factor)


def _log_qs(model: Assessment, theta: Array) -> Array:
    if not model.closed_form_qs:
        return jnp.zeros(0)
    evaluation = model.evaluate(theta, jnp.zeros(model.effect_count))
    closed_forms = model.closed_forms(evaluation.values, evaluation.trajectory)
    return jnp.log(jnp.stack([closed_forms[name] for name in model.closed_form_qs]))


def displaced(
    model: Assessment, theta: Array, mode: Marginal, quantity: Callable[[Evaluation], Array], distance: Array
) -> Marginal:
    """With the effects moved `distance` standard errors from their mode, the way that changes `quantity` cheapest.

    A profile that left them at the mode would miss their share of the quantity's uncertainty.
    """
    slope = jax.grad(lambda inner: quantity(evaluate_inner(model, theta, inner)[0]))(mode.inner)
    whitened = solve_triangular(mode.factor, slope, lower=True)
    variance = (whitened**2).sum()
    direction = solve_triangular(mode.factor.T, whitened) / jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    inner = mode.inner + distance * direction
    evaluation, joint = evaluate_inner(model, theta, inner)
    rise = joint - mode.evaluation.nll - 0.5 * (mode.inner[: model.effect_count] ** 2).sum()
    return mode._replace(
        nll=mode.nll + jnp.where(variance > 0, rise, distance**2 / 2), evaluation=evaluation, inner=inner
    )
