"""An estimate's description, and how all of it depends on the parameters and on the random effects."""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.inference.describe import Description, describe, yearly_values
from jaxwhale.inference.extremes import compares_years, extreme_paths
from jaxwhale.inference.marginal import locate, settled
from jaxwhale.inference.modes import Mode, Slopes, outcome_of
from jaxwhale.inference.one_step import one_step_residuals
from jaxwhale.model.assessment import Assessment, Evaluation, Rows, evaluated
from jaxwhale.model.stages import Outcome, Stages, stages_of
from jaxwhale.numerics.batches import run_each
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, select
from jaxwhale.numerics.riccati import product
from jaxwhale.numerics.rows import Packed

_MOST_GROWTH = 1e6


class Paths(NamedTuple):
    """Arrays are [year, area, ...]."""

    series: dict[str, np.ndarray]
    yearly: dict[str, np.ndarray]
    extremes: dict[str, np.ndarray]  # what each minimum and maximum is taken from


class Approximation(NamedTuple):
    """The normal that the Laplace approximation puts in place of the effects' posterior. See `Point` and `Sweep`."""

    u: Any
    log_qs: Any
    costates: Any
    gains: Any
    roots: Any
    bends: Any
    slopes: Any
    nll: np.ndarray  # without priors; infinite if there is no mode

    @property
    def unstable(self) -> bool:
        """Whether the dynamics magnify rounding so much that the stock cannot be run from its effects alone."""
        size = self.slopes.shape[1]
        error, rounding = np.zeros(size), np.cos(np.arange(size))
        for slope in self.slopes[:, :, :size]:
            if np.linalg.norm(error := slope @ error + rounding) > _MOST_GROWTH:
                return True
        return False


class Sensitivity(NamedTuple):
    gradients: dict[str, np.ndarray]  # of each quantity in the free parameters
    path_gradients: Paths
    effect_variances: dict[str, np.ndarray]  # what the random effects add to each quantity's variance
    extremes: dict[str, np.ndarray]  # as in `Paths`
    # Only with random effects:
    path_covariances: Paths | None = None  # between areas, given the parameters
    one_step: tuple[np.ndarray, ...] = ()
    nll: np.ndarray | None = None  # from a fresh search for their mode; infinite if that fails
    normal: Approximation | None = None


def _paths(model: Assessment, evaluation: Evaluation | Outcome, yearly: dict[str, Any]) -> Paths:
    trajectory = evaluation.trajectory
    series = {name: trajectory.series[name] for name in model.dynamics.reported}
    return Paths._make((series, yearly, extreme_paths(model, evaluation)))


def _described(
    model: Assessment, evaluation: Evaluation
) -> tuple[tuple[dict[str, Any], Paths], tuple[Description, dict]]:
    description = describe(model, evaluation)
    paths = _paths(model, evaluation, description.yearly)
    return (description.quantities, paths), (description, paths.extremes)


def _without_effects(model: Assessment, theta: Array) -> tuple[Description, Sensitivity]:
    slopes, (description, extremes) = jax.jacfwd(
        lambda at: _described(model, evaluated(model, at, jnp.zeros(0))), has_aux=True
    )(theta)
    return description, Sensitivity(slopes[0], slopes[1], dict.fromkeys(description.quantities, np.zeros(())), extremes)


def _with_effects(model: Assessment, theta: Array) -> tuple[Description, Sensitivity]:
    frozen = stages_of(model, theta)
    located = locate(frozen)
    mode = located.mode

    def at(theta: Array) -> tuple[tuple[dict[str, Array], Paths], tuple[tuple, Array]]:
        stages = stages_of(model, theta)
        point = select(mode.found, settled(stages, located), mode.point)
        evaluation = stages.evaluate(point.u, stages.held(point.log_qs))
        outputs, described = _described(model, evaluation)
        return outputs, (described, evaluation.nll + 0.5 * (stages.effects(point.u) ** 2).sum())

    slopes, ((description, extremes), joint) = jax.jacfwd(at, has_aux=True)(theta)
    nll = jnp.where(mode.found, joint + mode.factor.sweep.half_log_determinant, jnp.inf)
    sweep = mode.factor.sweep
    normal = Approximation._make((*mode.point, sweep.gains, sweep.roots, sweep.bends, sweep.slopes, nll))
    nll -= model.log_prior(theta) if model.with_priors else 0.0
    spreads = _effect_variances(frozen, mode), _path_covariances(frozen, mode)
    variances = dict.fromkeys(description.quantities, np.zeros(())) | spreads[0]
    one_step = one_step_residuals(frozen, mode)
    return description, Sensitivity._make((*slopes, variances, extremes, spreads[1], one_step, nll, normal))


def _effect_variances(stages: Stages, mode: Mode) -> dict[str, Array]:
    model, point = stages.model, mode.point
    names = [name for name, quantity in model.derived if model.backwards or not quantity.is_reference_point]
    names += model.backwards.unknowns if model.backwards else ()
    if not names:
        return {}

    def quantity(u: Array, name: str) -> Array:
        outcome = outcome_of(stages, u)
        return model.with_derived(outcome.values, outcome.trajectory, {name})[name]

    # One by one, so that a quantity without a value cannot spoil the slopes of the others.
    slopes = jnp.stack([jax.grad(quantity)(point.u, name) for name in names])
    return dict(zip(names, lax.map(lambda slope: _variance(mode, slope), slopes), strict=True))


def _variance(mode: Mode, slope: Array) -> Array:
    """Given the parameters, of something with that slope in u."""
    step = mode.factor.step(Slopes(slope, 0 * mode.point.log_qs, 0 * mode.point.costates), mode.bends.border)
    return jnp.abs((slope * step.point.u).sum())


def _year_by_year(stages: Stages, mode: Mode, name: str) -> Array:
    """The variances of an extreme's path, with a sweep for each year."""

    def path(u: Array) -> Array:
        return extreme_paths(stages.model, outcome_of(stages, u))[name][:, 0]

    slope_of, years = jax.vjp(path, mode.point.u)[1], jnp.arange(stages.model.year_count)
    return lax.map(lambda year: _variance(mode, slope_of(1.0 * (years == year))[0]), years)[:, None, None]


def _path_covariances(stages: Stages, mode: Mode) -> Paths:
    def paths(shift: Array) -> Paths:
        outcome = outcome_of(stages, mode.point.u + shift)
        yearly = yearly_values(stages.model, outcome.trajectory.scope(outcome.values))
        return _paths(stages.model, outcome, yearly)

    spread, slopes = mode.factor.covariances(), jax.jacfwd(paths)(jnp.zeros(mode.point.u.shape[1]))
    found = jax.tree.map(lambda slope: product(product(slope, spread), slope.mT), slopes)
    # A formula that reads earlier years would need the covariances between stages.
    unknown = stages.model.staging.lagging if stages.shape[0] > 1 else ()
    for name, quantity in stages.model.derived:
        if quantity.is_extreme and stages.shape[0] > 1 and compares_years(stages.model, quantity):
            found.extremes[name] = _year_by_year(stages, mode, name)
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
