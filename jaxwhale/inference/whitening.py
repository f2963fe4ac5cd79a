"""Coordinates in which the random effects' posterior is near standard normal, whatever the parameters.

Each year's innovations are those of the Laplace approximation's mode, plus its feedback on how far the state has
strayed, plus its spread times the new coordinates. Where the data say nothing these are the innovations themselves;
where they say much, nearly the states. The feedback also keeps an unstable stock from magnifying early effects.

Mode, feedback and spread follow the parameters linearly. However roughly they do, the map is triangular with a known
determinant, so the posterior is exact.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxwhale.inference.modes import find_mode, first_guess, joint_at
from jaxwhale.model.assessment import Assessment, Evaluation
from jaxwhale.model.stages import YearByYear
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree
from jaxwhale.numerics.riccati import product

_DIFFERENCE, _MOST_ITERATIONS = 1e-4, 150
_CLIMBS, _RIVAL = 3, 10.0  # how many; and how far below the highest peak another still counts
_REACH = 5.0  # in standard deviations of the parameters; further out the map ceases to follow them


class Shape(NamedTuple):
    """Of the effects' posterior. Arrays are [stage, ...]."""

    u: Array
    gains: Array
    roots: Array  # with the logarithms of the diagonal


def suits(model: Assessment) -> bool:
    if not model.effect_count or not model.staging.stepwise:
        return False
    return jax.eval_shape(YearByYear.at, model, model.parameters.start).worthwhile


@pytree
class Shapes(Job):
    """At the z of the parameters. Also gives the log posterior density there, or −inf."""

    chunk: ClassVar[int] = 8
    sparse: ClassVar[bool] = True

    model: Assessment

    def one(self, item: Array) -> tuple[Shape, Array]:
        theta, log_prior = self.model.parameters.from_unbounded(item)
        stages = YearByYear.at(self.model, theta)
        start = first_guess(stages)
        mode = find_mode(stages, start, jnp.zeros_like(start.log_qs))
        sweep, own = mode.factor.sweep, np.eye(stages.shape[2], dtype=bool)
        shape = Shape(mode.point.u, sweep.gains, jnp.where(own, jnp.log(jnp.abs(sweep.roots)), sweep.roots))
        density = log_prior - joint_at(stages, mode.point) - sweep.half_log_determinant
        sound = mode.whole & (density > -1e8) & jnp.isfinite(sum(part.sum() for part in shape))
        return shape, jnp.where(sound, density, -jnp.inf)


def peaks(model: Assessment, scouts: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The z of the parameters where the approximate posterior peaks, best first; and a root of its covariance there.

    Differences stand in for the gradient, which would take longer to compile than all these climbs take to run.
    """
    from scipy.optimize import minimize

    job, steps = Shapes(model=model), _DIFFERENCE * np.eye(scouts.shape[1])

    def falling(z: np.ndarray) -> tuple[float, np.ndarray]:
        here, *around = -run_batch(job, np.vstack([z, z + steps, z - steps]))[1]
        if not np.isfinite([here, *around]).all():
            return np.inf, np.zeros(len(z))
        return here, np.subtract(*np.reshape(around, (2, -1))) / (2 * _DIFFERENCE)

    starts = scouts[np.argsort(-run_batch(job, scouts)[1])[:_CLIMBS]]
    with np.errstate(all="ignore"):
        options = {"gtol": 0.01, "maxiter": _MOST_ITERATIONS, "xrtol": 1e-6}
        ends = sorted(
            (minimize(falling, z, jac=True, method="BFGS", options=options) for z in starts), key=lambda end: end.fun
        )
    if not np.isfinite(ends[0].fun):
        return None
    variances, axes = np.linalg.eigh(ends[0].hess_inv)
    factor = np.linalg.cholesky((axes * variances.clip(1e-10, 1)) @ axes.T)
    return np.array([end.x for end in ends if end.fun < ends[0].fun + _RIVAL]), factor


@pytree
class Whitening:
    centre: np.ndarray  # the z of the parameters
    standardising: np.ndarray  # [direction, parameter]
    shape: Shape
    slopes: Shape  # with a first axis of directions

    @classmethod
    def around(cls, model: Assessment, centre: np.ndarray, factor: np.ndarray) -> "Whitening | None":
        """For parameters with this mean and this root of their covariance. None if the effects have no mode there."""
        shapes, densities = run_batch(Shapes(model=model), np.vstack([centre, centre + factor.T, centre - factor.T]))
        if not np.isfinite(densities[0]):
            return None
        sound = np.isfinite(densities[1:]).reshape(2, -1)

        def slopes(parts: np.ndarray) -> np.ndarray:
            ends = parts[1:].reshape(2, len(centre), -1)
            above, below = np.where(sound[..., None], ends, parts[0].ravel())
            return ((above - below) / np.maximum(sound.sum(0), 1)[:, None]).reshape(len(centre), *parts.shape[1:])

        middle = jax.tree.map(lambda parts: parts[0], shapes)
        return cls(
            centre=centre, standardising=np.linalg.inv(factor), shape=middle, slopes=jax.tree.map(slopes, shapes)
        )

    def released(self, model: Assessment, z: Array) -> tuple[Array, Evaluation, Array]:
        """The usual z, the model there, and the log prior density in these coordinates."""
        free = len(self.centre)
        theta, log_prior = model.parameters.from_unbounded(z[:free])
        stages = YearByYear.at(model, theta)
        size, own = stages.shape[1], np.eye(stages.shape[2], dtype=bool)
        away = _REACH * jnp.tanh((self.standardising * (z[:free] - self.centre)).sum(1) / _REACH)
        u, gains, roots = (
            part + (jnp.reshape(slopes, (free, -1)) * away[:, None]).sum(0).reshape(part.shape)
            for part, slopes in zip(self.shape, self.slopes, strict=True)
        )
        log_jacobian = stages.effects(jnp.pad(jnp.diagonal(roots, 0, 1, 2), ((0, 0), (size, 0)))).sum()
        spread = product(jnp.where(own, jnp.exp(roots), roots), stages.controls(z[free:])[..., None])
        offsets = u[:, size:, None] + spread - product(gains, u[:, :size, None])

        def steering(given: tuple[Array, Array], state: Array) -> tuple[Array, Array]:
            return (given[0] + product(given[1], state[:, None]))[:, 0], jnp.zeros(size)

        path = stages.roll_out(steering, (offsets, gains))
        effects = stages.effects(path)
        log_prior += log_jacobian + norm.logpdf(effects).sum()
        return jnp.concatenate([z[:free], effects]), stages.evaluate(path, {}), log_prior
