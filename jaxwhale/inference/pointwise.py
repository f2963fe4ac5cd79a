"""The log likelihood of each point of the data, at each draw. A point is a row, or a composition's whole sample."""

from typing import ClassVar

import numpy as np
from jax import Array

from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree
from jaxwhale.observations.base import Observation
from jaxwhale.observations.measurement import Measurement


@pytree
class _Rows(Job):
    optimisation: ClassVar[int] = 0

    model: Assessment

    def one(self, item: tuple[dict[str, Array], Array]) -> tuple[Array, ...]:
        trajectory = self.model.run(*item)
        return tuple(o.log_densities(trajectory, item[0]) for o in self.model.observations)


def first_rows(observation: Observation) -> np.ndarray:
    """Of each point. One class of a composition follows from the others, so it cannot be left out alone."""
    if isinstance(observation, Measurement) and observation.samples is not None:
        return np.flatnonzero(np.diff(np.asarray(observation.samples), prepend=-1))
    return np.arange(len(observation.years))


def has_closed_forms(model: Assessment, points: Points) -> bool:
    """Whether these were drawn with the rest. At their estimates, each row would have helped to predict itself."""
    return set(model.closed_form_names) <= set(points.values)


def log_likelihoods(model: Assessment, points: Points) -> list[np.ndarray]:
    """[draw, point] for each observation, given the draw's random effects and closed forms."""
    rows = run_batch(_Rows(model=model), tuple(points))
    return [np.add.reduceat(own, first_rows(o), 1) for o, own in zip(model.observations, rows, strict=True)]
