"""An estimate's description, and how all of it depends on the parameters and on the random effects."""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.inference.describe import Description, describe, yearly_values
from jaxwhale.inference.marginal import locate, settled
from jaxwhale.inference.modes import Mode, Slopes, outcome_of
from jaxwhale.inference.one_step import one_step_residuals
from jaxwhale.model.assessment import Assessment, Evaluation, Rows, evaluated
from jaxwhale.model.stages import Stages, stages_of
from jaxwhale.numerics.batches import run_each
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, select
from jaxwhale.numerics.riccati import product
from jaxwhale.numerics.rows import Packed


class Paths(NamedTuple):
    """Arrays are [year, area, ...]."""

    series: dict[str, np.ndarray]
    yearly: dict[str, np.ndarray]


class Sensitivity(NamedTuple):
    gradients: dict[str, np.ndarray]  # of each quantity in the free parameters
    path_gradients: Paths
    effect_variances: dict[str, np.ndarray]  # what the random effects add to each quantity's variance
    # Only with random effects:
    path_covariances: Paths | None = None  # between areas, given the parameters
    one_step: tuple[np.ndarray, ...] = ()
    nll: np.ndarray | None = None  # from a fresh search for their mode; infinite if that fails


def _paths(model: Assessment, series: dict[str, Any], yearly: dict[str, Any]) -> Paths:
    return Paths({name: series[name] for name in model.dynamics.reported}, yearly)


def _described(model: Assessment, evaluation: Evaluation) -> tuple[tuple[dict[str, Any], Paths], Description]:
    description = describe(model, evaluation)
    return (description.quantities, _paths(model, description.series, description.yearly)), description


def _without_effects(model: Assessment, theta: Array) -> tuple[Description, Sensitivity]:
    slopes, description = jax.jacfwd(lambda at: _described(model, evaluated(model, at, jnp.zeros(0))), has_aux=True)(
        theta
    )
    return description, Sensitivity(slopes[0], slopes[1], dict.fromkeys(description.quantities, np.zeros(())))


def _with_effects(model: Assessment, theta: Array) -> tuple[Description, Sensitivity]:
    frozen = stages_of(model, theta)
    located = locate(frozen)
    mode = located.mode

    def at(theta: Array) -> tuple[tuple[dict[str, Array], Paths], tuple[Description, Array]]:
        stages = stages_of(model, theta)
        point = select(mode.found, settled(stages, located), mode.point)
        evaluation = stages.evaluate(point.u, stages.held(point.log_qs))
        outputs, description = _described(model, evaluation)
        return outputs, (description, evaluation.nll + 0.5 * (stages.effects(point.u) ** 2).sum())

    slopes, (description, joint) = jax.jacfwd(at, has_aux=True)(theta)
    nll = jnp.where(mode.found, joint + mode.factor.sweep.half_log_determinant, jnp.inf)
    nll -= model.log_prior(theta) if model.with_priors else 0.0
    spreads = _effect_variances(frozen, mode), _path_covariances(frozen, mode)
    variances = dict.fromkeys(description.quantities, np.zeros(())) | spreads[0]
    return description, Sensitivity._make((*slopes, variances, spreads[1], one_step_residuals(frozen, mode), nll))


def _effect_variances(stages: Stages, mode: Mode) -> dict[str, Array]:
    model, point = stages.model, mode.point
    names = [name for name, quantity in model.derived if model.backwards or not quantity.is_reference_point]
    names += model.backwards.unknowns if model.backwards else ()
    if not names:
        return {}

    def quantity(u: Array, name: str) -> Array:
        outcome = outcome_of(stages, u)
        return model.with_derived(outcome.values, outcome.trajectory, {name})[name]

    def variance(slope: Array) -> Array:
        step = mode.factor.step(Slopes(slope, 0 * point.log_qs, 0 * point.costates), mode.bends.border)
        return jnp.abs((slope * step.point.u).sum())

    # One by one, so that a quantity without a value cannot spoil the slopes of the others.
    slopes = jnp.stack([jax.grad(quantity)(point.u, name) for name in names])
    return dict(zip(names, lax.map(variance, slopes), strict=True))


def _path_covariances(stages: Stages, mode: Mode) -> Paths:
    def paths(shift: Array) -> Paths:
        outcome = outcome_of(stages, mode.point.u + shift)
        yearly = yearly_values(stages.model, outcome.trajectory.scope(outcome.values))
        return _paths(stages.model, outcome.trajectory.series, yearly)

    spread, slopes = mode.factor.covariances(), jax.jacfwd(paths)(jnp.zeros(mode.point.u.shape[1]))
    found = jax.tree.map(lambda slope: product(product(slope, spread), slope.mT), slopes)
    # A formula that reads earlier years would need the covariances between stages.
    unknown = stages.model.staging.lagging if stages.shape[0] > 1 else ()
    return found._replace(yearly={name: np.nan * v if name in unknown else v for name, v in found.yearly.items()})


@pytree
class _Estimates(Job):
    chunk: ClassVar[int] = 1

    model: Assessment  # without its rows

    def one(self, item: tuple[Rows, Array]) -> Packed:
        described = _with_effects if self.model.effect_count else _without_effects
        return Packed.of(described(self.model.with_rows(item[0]), item[1]))


@pytree
class _PlainEstimates(_Estimates):
    optimisation: ClassVar[int] = 0


def describe_estimates(model: Assessment, thetas: Iterable[np.ndarray]) -> list[tuple[Description, Sensitivity]]:
    rows, kind = jax.tree.map(np.asarray, model.rows), _Estimates if model.effect_count else _PlainEstimates
    return [one.opened() for one in run_each(kind(model=model.with_rows(None)), ((rows, theta) for theta in thetas))]
