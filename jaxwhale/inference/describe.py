"""Everything worth reporting at a point of the parameter space."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.model.assessment import Assessment, Evaluation
from jaxwhale.numerics.batches import run_batch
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


def describe(model: Assessment, evaluation: Evaluation) -> Description:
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
            yearly_values(model, trajectory.scope(values)),
        )
    )


def yearly_values(model: Assessment, scope: Scope) -> dict[str, Array]:
    years = scope.in_years(np.arange(model.first_year, model.last_year + 1))
    return {
        name: (years.along("area")[name] + np.zeros((len(model.dynamics.areas) if by_area else 1, model.year_count))).T
        for name, by_area in model.yearly
    }


@pytree
class _Draws(Job):
    model: Assessment

    def one(self, item: tuple[Array, Array, dict[str, Array]]) -> Description:
        theta, effects, luck = item
        evaluation = self.model.evaluate(theta, effects)
        values = dict(evaluation.values)
        for observation in self.model.observations:
            values |= observation.draw_closed_forms(evaluation.trajectory, evaluation.values, luck)
        return describe(self.model, evaluation._replace(values=values))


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
