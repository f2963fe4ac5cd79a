"""Coordinates for a stock that its catches have nearly exhausted.

Its recent abundance then hangs so finely on K that the posterior is a thin, curved sheet. So the sampler moves the
log of that abundance in place of K, and K is solved for. The Jacobian keeps the posterior exactly as the priors say.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.inference.density import evaluate
from jaxwhale.inference.importance import Draws
from jaxwhale.model.assessment import Assessment, Evaluation
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.roots import increasing_root

_SENSITIVE = 3.0  # the percent by which abundance changes for one percent of the parameter
_TESTED_DRAWS, _TESTED_VALUES = 40, 25
_REACH = 30.0  # of the search, in the parameter's unbounded coordinate
_LARGEST_MISS = 1e-6


def _net_abundance(model: Assessment, z: Array, year: int) -> Array:
    """Uncaught whales count as debt, which keeps it rising through a crash."""
    free = len(model.parameters.free)
    trajectory = model.run(model.parameters.values(model.parameters.from_unbounded(z[:free])[0]), z[free:], year)
    return trajectory.series[model.dynamics.main_component][-1].sum() - trajectory.uncaught[:-1].sum()


@pytree
class Anchor:
    position: int = static()  # of the parameter that is solved for
    year: int = static()
    guess: float

    def released(self, model: Assessment, anchored: Array) -> tuple[Array, Evaluation, Array]:
        """The usual z, the model there, and the log prior density in these coordinates: −inf if there is no such z."""
        own = np.arange(len(anchored)) == self.position

        def miss(value: Array) -> Array:
            return (
                _net_abundance(model, jnp.where(own, value, anchored), self.year)[None]
                / jnp.exp(anchored[self.position])
                - 1
            )

        guess = jnp.full(1, self.guess)
        value, residual = increasing_root(miss, guess, guess - _REACH, guess + _REACH)
        slope = jax.jvp(miss, (value,), (jnp.ones(1),))[1][0]
        found = (residual < _LARGEST_MISS) & (slope > 0)
        z = jnp.where(own, value, anchored)
        evaluation, log_prior = evaluate(model, z)
        return z, evaluation, jnp.where(found, log_prior - jnp.log(jnp.where(found, slope, 1.0)), -jnp.inf)


@pytree
class _Sensitivities(Job):
    optimisation: ClassVar[int] = 0

    model: Assessment
    year: int = static()

    def one(self, item: Array) -> tuple[Array, Array]:
        """Abundance, and its elasticity in each free parameter."""
        parameters, free = self.model.parameters, len(self.model.parameters.free)
        abundance, slopes = jax.value_and_grad(lambda z: _net_abundance(self.model, z, self.year))(item)
        theta, stretch = jax.jvp(lambda z: parameters.from_unbounded(z)[0], (item[:free],), (jnp.ones(free),))
        return abundance, slopes[:free] / abundance * jnp.abs(theta / stretch)


def find_anchor(model: Assessment, points: np.ndarray, prior: Draws) -> tuple[Anchor, np.ndarray] | None:
    """An anchor for chains at `points`, and those points in its coordinates; if one would help and is safe.

    It is safe if abundance rises with the parameter over its whole prior, so that each abundance has one solution.
    """
    if model.backwards is not None or not model.observations:
        return None
    job = _Sensitivities(model=model, year=max(int(np.max(o.years)) for o in model.observations))
    abundance, elasticity = run_batch(job, points)
    tested, spans = np.vstack([points, prior.points[np.argsort(-prior.log_weights)[:_TESTED_DRAWS]]]), {}
    for position in np.flatnonzero(np.median(elasticity, axis=0) > _SENSITIVE).tolist():
        grid = np.repeat(tested[:, None], _TESTED_VALUES, 1)
        grid[..., position] = np.quantile(prior.points[:, position], np.linspace(0.001, 0.999, _TESTED_VALUES))
        numbers = run_batch(job, grid.reshape(-1, grid.shape[2]))[0].reshape(grid.shape[:2])
        if ((np.diff(numbers) > 0) | (numbers[:, :-1] <= 0)).all() and (np.diff(1 * (numbers > 0)) >= 0).all():
            spans[position] = np.median(numbers[:, -1])
    if not spans or not (abundance > 0).all():
        return None
    position, anchored = max(spans, key=lambda position: spans[position]), points.copy()
    anchored[:, position] = np.log(abundance)
    return Anchor(position=position, year=job.year, guess=float(np.median(points[:, position]))), anchored
