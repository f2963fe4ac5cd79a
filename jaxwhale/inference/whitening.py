"""Coordinates in which the random effects' posterior is near standard normal, whatever the parameters.

Each year's innovations are those of the Laplace approximation's mode, plus its feedback on how far the state has
strayed, plus its spread times the new coordinates. Where the data say nothing these are the innovations themselves;
where they say much, nearly the states. The feedback also keeps an unstable stock from magnifying early effects.

Mode, feedback and spread come from one sweep, along a path that follows the parameters linearly. However rough that is,
the map is triangular with a known determinant, so the posterior is exact. Away from the mode the curvature may be
small or negative, as when only the total of several areas is seen. Such an innovation passes smoothly to its prior's
spread, without feedback, so that the map is a continuous bijection at every value of the parameters.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxwhale.inference.modes import Factor, Point, expansion_at, find_mode, first_guess, joint_at
from jaxwhale.model.assessment import CRASH_NLL, Assessment, Evaluation
from jaxwhale.model.stages import YearByYear
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.climbing import climb
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree
from jaxwhale.numerics.riccati import product

_CLIMBS, _RIVAL = 3, 10.0  # how many; and how far below the highest peak another still counts
_REACH = 5.0  # in standard deviations of the parameters; further out the map ceases to follow them


def suits(model: Assessment) -> bool:
    if not model.effect_count or not model.staging.stepwise or model.staging.compared:
        return False
    return jax.eval_shape(YearByYear.at, model, model.parameters.start).worthwhile


@pytree
class _Modes(Job):
    """Of the effects, at the z of the parameters; and the log posterior density there, or −inf."""

    chunk: ClassVar[int] = 8
    sparse: ClassVar[bool] = True

    model: Assessment

    def one(self, item: Array) -> tuple[Point, Array]:
        theta, log_prior = self.model.parameters.from_unbounded(item)
        stages = YearByYear.at(self.model, theta)
        start = first_guess(stages)
        mode = find_mode(stages, start, jnp.zeros_like(start.log_qs))
        # Where two modes of the effects meet, their spread would grow without limit, and make a false peak.
        spreads = jnp.minimum(jnp.diagonal(mode.factor.sweep.roots, 0, 1, 2), 1)
        density = log_prior - joint_at(stages, mode.point) + jnp.log(spreads).sum()
        return mode.point, jnp.where(mode.whole & (density > -CRASH_NLL / 2), density, -jnp.inf)


def peaks(model: Assessment, scouts: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The parameters' z where the approximate posterior peaks, best first; and a root of its covariance there."""
    job = _Modes(model=model)

    def heights(points: np.ndarray) -> np.ndarray:
        return run_batch(job, points)[1]

    first = heights(scouts)
    starts = [scouts[i] for i in np.argsort(-first)[:_CLIMBS] if np.isfinite(first[i])]
    if not (tops := sorted((climb(heights, z) for z in starts), key=lambda top: -top.height)):
        return None
    variances, axes = np.linalg.eigh(tops[0].covariance)
    factor = np.linalg.cholesky((axes * variances.clip(1e-10, 1)) @ axes.T)
    return np.array([top.x for top in tops if top.height > tops[0].height - _RIVAL]), factor


@pytree
class Whitening:
    centre: np.ndarray  # the z of the parameters
    standardising: np.ndarray  # [direction, parameter]
    path: Point
    slopes: Point  # with a first axis of directions

    @classmethod
    def around(cls, model: Assessment, centre: np.ndarray, factor: np.ndarray) -> "Whitening | None":
        """For parameters with this mean and this root of their covariance. None if the effects have no mode there."""
        modes, densities = run_batch(_Modes(model=model), np.vstack([centre, centre + factor.T, centre - factor.T]))
        if not np.isfinite(densities[0]):
            return None
        sound = np.isfinite(densities[1:]).reshape(2, -1)

        def slopes(parts: np.ndarray) -> np.ndarray:
            ends = parts[1:].reshape(2, len(centre), parts[0].size)
            above, below = np.where(sound[..., None], ends, parts[0].ravel())
            return ((above - below) / np.maximum(sound.sum(0), 1)[:, None]).reshape(len(centre), *parts.shape[1:])

        middle = jax.tree.map(lambda parts: parts[0], modes)
        return cls(centre=centre, standardising=np.linalg.inv(factor), path=middle, slopes=jax.tree.map(slopes, modes))

    def released(self, model: Assessment, z: Array) -> tuple[Array, Evaluation, Array]:
        """The usual z, the model there, and the log prior density in these coordinates."""
        free = len(self.centre)
        theta, log_prior = model.parameters.from_unbounded(z[:free])
        stages = YearByYear.at(model, theta)
        size, away = stages.shape[1], _REACH * jnp.tanh((self.standardising * (z[:free] - self.centre)).sum(1) / _REACH)
        path = jax.tree.map(lambda part, slopes: part + (slopes.T * away).sum(-1).T, self.path, self.slopes)
        slopes, bends, _ = expansion_at(stages, path._replace(costates=0 * self.path.costates))
        factor, freedoms = Factor.guarded(bends)
        moves, gains = factor.step(slopes, bends.border).moves, factor.sweep.gains
        roots = factor.sweep.roots + (1 - freedoms)[..., None] * np.eye(freedoms.shape[1])
        spread = product(roots, stages.controls(z[free:])[..., None])
        offsets = (path.u[:, size:] + moves)[..., None] + spread - product(gains, path.u[:, :size, None])
        log_jacobian = stages.effects(jnp.pad(jnp.log(jnp.diagonal(roots, 0, 1, 2)), ((0, 0), (size, 0)))).sum()

        def steering(given: tuple[Array, Array], state: Array) -> tuple[Array, Array]:
            return (given[0] + product(given[1], state[:, None]))[:, 0], jnp.zeros(size)

        u = stages.roll_out(steering, (offsets, gains))
        effects = stages.effects(u)
        log_prior += log_jacobian + norm.logpdf(effects).sum()
        return jnp.concatenate([z[:free], effects]), stages.evaluate(u, {}), log_prior
