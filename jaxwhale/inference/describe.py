"""Everything worth reporting at a point of the parameter space."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxwhale.inference.marginal import marginal
from jaxwhale.model.assessment import Assessment, Evaluation
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.workers import map_rows
from jaxwhale.observations.noise import LogNormal


class Description(NamedTuple):
    values: dict[str, np.ndarray]
    quantities: dict[str, np.ndarray]
    closed_forms: dict[str, np.ndarray]
    components: np.ndarray
    constant: np.ndarray  # what the components leave out of the full negative log-likelihood
    status: np.ndarray
    margins: dict[str, np.ndarray]
    series: dict[str, np.ndarray]
    predicted: tuple[np.ndarray, ...]
    residuals: tuple[np.ndarray, ...]
    log_sds: tuple[np.ndarray, ...]  # NaN unless lognormal
    catches: np.ndarray


class Sensitivity(NamedTuple):
    nll: np.ndarray
    effects: np.ndarray
    gradients: dict[str, np.ndarray]  # of each quantity in the free parameters
    effect_variances: dict[str, np.ndarray]  # what the random effects add to each quantity's variance


def _describe(model: Assessment, evaluation: Evaluation) -> Description:
    values, trajectory = evaluation.values, evaluation.trajectory
    noises = [(o.noise(trajectory, values), o.observed) for o in model.observations]
    return Description._make(
        (
            values,
            model.quantities(evaluation),
            model.closed_forms(values, trajectory),
            evaluation.components,
            jnp.asarray(sum(o.constant(trajectory, values) for o in model.observations)),
            evaluation.status,
            {name: margin.min() for name, margin in evaluation.margins.items()},
            trajectory.series,
            tuple(noise.centre for noise, _ in noises),
            tuple(noise.residual(observed) for noise, observed in noises),
            tuple(jnp.sqrt(n.variance) if isinstance(n, LogNormal) else jnp.nan * observed for n, observed in noises),
            trajectory.catches,
        )
    )


def _describe_estimate(model: Assessment, theta: Array) -> tuple[Description, Sensitivity]:
    def quantities(theta: Array) -> tuple[Array, tuple]:
        found = marginal(model, theta)
        description = _describe(model, found.evaluation)
        stacked = jnp.array([description.quantities[name] for name in sorted(description.quantities)])
        return stacked, (description, found.nll, found.effects, found.factor)

    jacobian, (description, nll, effects, factor) = jax.jacfwd(quantities, has_aux=True)(theta)
    names = sorted(description.quantities)
    variances = dict.fromkeys(names, jnp.zeros(()))
    if model.effect_count:
        slopes = jax.jacfwd(lambda effects: model.quantities(model.evaluate(theta, effects)))(effects)
        spread = solve_triangular(factor, jnp.stack([slopes[name] for name in names], 1), lower=True)
        variances = dict(zip(names, (spread**2).sum(0), strict=True))
    return description, Sensitivity._make((nll, effects, dict(zip(names, jacobian, strict=True)), variances))


describe_estimate = compiled(_describe_estimate, optimisation=0)


def _describe_rows(model: Assessment, rows: tuple[Array, Array]) -> Description:
    return lax.map(lambda row: _describe(model, model.evaluate(*row)), rows)


_compiled_describe_rows = compiled(_describe_rows, optimisation=1)


def describe_draws(model: Assessment, thetas: np.ndarray, effects: np.ndarray) -> Description:
    """Each array gains a first axis of draws."""
    return map_rows(_compiled_describe_rows, (model,), (thetas, effects), 250)


def _statuses(model: Assessment, thetas: Array) -> Array:
    return lax.map(lambda theta: model.evaluate(theta, jnp.zeros(model.effect_count)).status, thetas)


statuses = compiled(_statuses, optimisation=0)


def _without_paths(model: Assessment, rows: tuple[np.ndarray, np.ndarray]) -> Description:
    return _compiled_describe_rows(model, rows)._replace(
        series={}, predicted=(), residuals=(), log_sds=(), catches=np.zeros(len(rows[0]))
    )


def describe_draws_briefly(model: Assessment, thetas: np.ndarray, effects: np.ndarray) -> Description:
    """Without trajectories and predictions, which would fill the memory on a long chain."""
    return map_rows(_without_paths, (model,), (thetas, effects), 250)
