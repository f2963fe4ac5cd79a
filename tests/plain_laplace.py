"""The Laplace approximation by brute force: the whole Hessian of a run from the effects alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwhale.numerics.compiling import Compiled


class Expansion(NamedTuple):
    """In the effects, then the log q."""

    joint: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    paths: dict  # the slopes of the derived quantities, and of total abundance by year


def _expand(model, theta, inner):
    def joint(inner):
        effects, log_qs = jnp.split(inner, [model.effect_count])
        evaluation = model.evaluate(theta, effects, dict(zip(model.closed_form_qs, jnp.exp(log_qs), strict=True)))
        paths = model.quantities(evaluation) | {"total": evaluation.trajectory.series["total"].sum(1)}
        return evaluation.nll + (effects**2).sum() / 2, paths

    def gradient(inner):
        (value, paths), slopes = jax.value_and_grad(joint, has_aux=True)(inner)
        return (slopes, paths), (value, slopes)

    (hessian, paths), (value, slopes) = jax.jacfwd(gradient, has_aux=True)(inner)
    return Expansion(value, slopes, hessian, paths)


expand = Compiled(_expand, optimisation=0)


def laplace(model, theta, effects, log_qs):
    """The NLL at these q, by Newton steps from effects that are near their mode; and the expansion there."""
    count, inner = model.effect_count, np.r_[effects, log_qs]
    for _ in range(6):
        found = jax.tree.map(np.asarray, expand(model, theta, inner))
        inner[:count] -= np.linalg.solve(found.hessian[:count, :count], found.gradient[:count])
    return found.joint + np.linalg.slogdet(found.hessian[:count, :count])[1] / 2, found
