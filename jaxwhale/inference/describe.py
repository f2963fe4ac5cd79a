"""Everything worth reporting at a point of the parameter space."""

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxwhale.inference.marginal import evaluate_inner, marginal
from jaxwhale.model.assessment import Assessment, Evaluation, Rows
from jaxwhale.numerics.batches import run_batch, run_each
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree
from jaxwhale.numerics.rows import join, take
from jaxwhale.numerics.scope import Scope
from jaxwhale.observations.measurement import Measurement
from jaxwhale.observations.noise import LogNormal, Normal

_CLOSED_FORMS = 77  # a random stream
_DESCRIBED_AT_ONCE = 1000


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
    sds: tuple[np.ndarray, ...]  # NaN unless a normal measurement
    log_prior: np.ndarray  # 0 unless the model is fitted with its priors
    yearly: dict[str, np.ndarray]  # [year, area]: random effects and formulas


class Sensitivity(NamedTuple):
    nll: np.ndarray
    effects: np.ndarray
    gradients: dict[str, np.ndarray]  # of each quantity in the free parameters
    effect_variances: dict[str, np.ndarray]  # what the random effects add to each quantity's variance


def _describe(model: Assessment, evaluation: Evaluation) -> Description:
    values, trajectory = evaluation.values, evaluation.trajectory
    noises = [(o.scatter(trajectory, values), o.observed) for o in model.observations]
    return Description._make(
        (
            values,
            model.quantities(evaluation),
            model.closed_forms(values, trajectory),
            evaluation.components,
            model.constant(evaluation),
            evaluation.status,
            {name: margin.min() for name, margin in evaluation.margins.items()},
            trajectory.series,
            tuple(noise.centre for noise, _ in noises),
            tuple(noise.residual(observed) for noise, observed in noises),
            tuple(jnp.sqrt(n.variance) if isinstance(n, LogNormal) else jnp.nan * observed for n, observed in noises),
            trajectory.catches,
            tuple(
                jnp.sqrt(n.variance) if isinstance(n, Normal) and isinstance(o, Measurement) else jnp.nan * observed
                for o, (n, observed) in zip(model.observations, noises, strict=True)
            ),
            model.log_prior(jnp.array([values[name] for name in model.parameters.free]))
            if model.with_priors
            else jnp.zeros(()),
            _yearly(model, trajectory.scope(values)),
        )
    )


def _yearly(model: Assessment, scope: Scope) -> dict[str, Array]:
    years = scope.in_years(np.arange(model.first_year, model.last_year + 1))
    return {
        name: (years.along("area")[name] + np.zeros((len(model.dynamics.areas) if by_area else 1, model.year_count))).T
        for name, by_area in model.yearly
    }


def _describe_estimate(model: Assessment, theta: Array) -> tuple[Description, Sensitivity]:
    def quantities(theta: Array) -> tuple[Array, tuple]:
        found = marginal(model, theta)
        description = _describe(model, found.evaluation)
        stacked = jnp.array([description.quantities[name] for name in sorted(description.quantities)])
        return stacked, (description, found.nll, found.inner, found.factor)

    jacobian, (description, nll, inner, factor) = jax.jacfwd(quantities, has_aux=True)(theta)
    names = sorted(description.quantities)
    variances = dict.fromkeys(names, jnp.zeros(()))
    if model.effect_count and names:
        slopes = jax.jacfwd(lambda inner: model.quantities(evaluate_inner(model, theta, inner)[0]))(inner)
        spread = solve_triangular(factor, jnp.stack([slopes[name] for name in names], 1), lower=True)
        variances = dict(zip(names, (spread**2).sum(0), strict=True))
    effects = inner[: model.effect_count]
    return description, Sensitivity._make((nll, effects, dict(zip(names, jacobian, strict=True)), variances))


@pytree
class _Estimates(Job):
    chunk: ClassVar[int] = 1
    optimisation: ClassVar[int] = 0

    model: Assessment  # without its rows

    def one(self, item: tuple[Rows, Array]) -> tuple[Description, Sensitivity]:
        return _describe_estimate(self.model.with_rows(item[0]), item[1])


def describe_estimates(model: Assessment, thetas: Iterable[np.ndarray]) -> list[tuple[Description, Sensitivity]]:
    rows = jax.device_get(model.rows)
    return run_each(_Estimates(model=model.with_rows(None)), ((rows, theta) for theta in thetas))


@pytree
class _Draws(Job):
    model: Assessment

    def one(self, item: tuple[Array, Array, dict[str, Array]]) -> Description:
        theta, effects, luck = item
        evaluation = self.model.evaluate(theta, effects)
        values = dict(evaluation.values)
        for observation in self.model.observations:
            values |= observation.draw_closed_forms(evaluation.trajectory, evaluation.values, luck)
        return _describe(self.model, evaluation._replace(values=values))


def _with_luck(model: Assessment, thetas: np.ndarray, effects: np.ndarray, seed: int) -> tuple:
    rng = np.random.default_rng((seed, _CLOSED_FORMS))
    observations = jax.device_get(model.observations)
    return thetas, effects, {name: draws for o in observations for name, draws in o.luck(rng, len(thetas)).items()}


def describe_draws(model: Assessment, thetas: np.ndarray, effects: np.ndarray, seed: int) -> Description:
    """Each array gains a first axis of draws. Closed forms are drawn too, from their posterior given the rest."""
    return run_batch(_Draws(model=model), _with_luck(model, thetas, effects, seed))


def describe_draws_briefly(model: Assessment, thetas: np.ndarray, effects: np.ndarray, seed: int) -> Description:
    """Without trajectories and predictions, which would fill the memory on a long chain."""
    items, parts = _with_luck(model, thetas, effects, seed), []
    for rows in np.array_split(np.arange(len(thetas)), -(-len(thetas) // _DESCRIBED_AT_ONCE)):
        whole = run_batch(_Draws(model=model), take(items, rows))
        parts.append(
            whole._replace(
                series={}, predicted=(), residuals=(), log_sds=(), sds=(), yearly={}, catches=np.zeros(len(rows))
            )
        )
    return join(parts)


@pytree
class _Statuses(Job):
    optimisation: ClassVar[int] = 0

    model: Assessment

    def one(self, item: Array) -> Array:
        return self.model.evaluate(item, jnp.zeros(self.model.effect_count)).status


def statuses(model: Assessment, thetas: np.ndarray) -> np.ndarray:
    return run_batch(_Statuses(model=model), thetas)
