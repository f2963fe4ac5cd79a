"""Predictive checks: could draws from the prior or the posterior have produced the data?"""

from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxwhale.inference.simulation import replicate_key
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree
from jaxwhale.observations.base import Observation

_LEAST_NEIGHBOURS = 4


class Predictions(NamedTuple):
    """One entry for each observation, [draw, row]."""

    data: tuple[np.ndarray, ...]
    simulated_residuals: tuple[np.ndarray, ...]
    real_residuals: tuple[np.ndarray, ...]


class Chances(NamedTuple):
    """That data simulated from a draw fit it worse than the real data do. NaN where a measure says nothing."""

    size: float  # the sum of squares
    pattern: float  # the correlation of each residual with the next in its series
    outlier: float  # the largest square, as a share of their sum


@pytree
class _Predicting(Job):
    chunk: ClassVar[int] = 100
    optimisation: ClassVar[int] = 0

    model: Assessment
    seed: int

    def one(self, item: tuple[Array, dict[str, Array], Array]) -> Predictions:
        model, (number, values, effects) = self.model, item
        data, _ = model.simulate(replicate_key(self.seed, number), values, effects)
        trajectory = model.run(values, effects)
        noises = [o.scatter(trajectory, values) for o in model.observations]
        simulated = tuple(noise.residual(drawn) for noise, drawn in zip(noises, data, strict=True))
        real = tuple(noise.residual(o.observed) for noise, o in zip(noises, model.observations, strict=True))
        return Predictions._make((data, simulated, real))


def predict(model: Assessment, points: Points, seed: int) -> Predictions:
    if not model.observations:
        return Predictions((), (), ())
    return run_batch(_Predicting(model=model.as_scattered(), seed=seed), (np.arange(len(points.effects)), *points))


def chances(observation: Observation, simulated: np.ndarray, real: np.ndarray) -> Chances:
    """A closed-form sigma follows the residuals, so their size cannot fail. Pattern and outliers need no scale."""
    series = np.asarray(observation.series)
    order = np.lexsort((np.asarray(observation.years), series))
    neighbours = series[order][1:] == series[order][:-1]

    def measures(residuals: np.ndarray) -> np.ndarray:
        ordered, size = residuals[:, order], (residuals**2).sum(1)
        scale = np.maximum(size, 1e-300)
        return np.array([size, (ordered[:, 1:] * ordered[:, :-1]) @ neighbours / scale, (residuals**2).max(1) / scale])

    worse = (measures(simulated) >= measures(real)).mean(1)
    # Among small counts, the order of the cells and one large residual mean little.
    shaped = neighbours.sum() >= _LEAST_NEIGHBOURS and not observation.counts
    return Chances(*np.where([not observation.estimated_variances, shaped, shaped], worse, np.nan).tolist())
