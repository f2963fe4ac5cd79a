"""Predictive checks: could draws from the prior or the posterior have produced the data?"""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxwhale.inference.replicates import replicate_key
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.workers import map_rows


class Predictions(NamedTuple):
    """One entry for each observation."""

    data: tuple[np.ndarray, ...]  # [draw, row]
    worse: tuple[np.ndarray, ...]  # [draw]: whether the simulated data fit the draw worse than the real data do


def _predict_rows(model: Assessment, seed: Array, rows: tuple[Array, dict[str, Array], Array]) -> Predictions:
    def one(row: tuple[Array, dict[str, Array], Array]) -> Predictions:
        number, values, effects = row
        data, _ = model.simulate(replicate_key(seed, number), values, effects)
        trajectory = model.run(values, effects)
        worse = []
        for observation, simulated in zip(model.observations, data, strict=True):
            noise = observation.noise(trajectory, values)
            worse.append((noise.residual(simulated) ** 2).sum() >= (noise.residual(observation.observed) ** 2).sum())
        return Predictions._make((data, tuple(worse)))

    return lax.map(one, rows)


_compiled_predict = compiled(_predict_rows, optimisation=0)


def predict(model: Assessment, values: dict[str, np.ndarray], effects: np.ndarray, seed: int) -> Predictions:
    return map_rows(_compiled_predict, (model, seed), (np.arange(len(effects)), values, effects), 100)
