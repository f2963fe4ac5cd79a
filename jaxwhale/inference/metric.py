"""The scales and correlations that NUTS moves in, as a map from its standard coordinates x to changes in z.

A full covariance of hundreds of random effects could not be learnt from a warm-up, and would cost more than the model.
So it covers the parameters, and the few directions of the effects in which the posterior is least like a standard
normal. The gradients show those directions without the noise of the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MOST_DIRECTIONS = 24


class Metric(NamedTuple):
    factor: np.ndarray  # Cholesky's, of the covariance of the parameters and the directions
    directions: np.ndarray | None  # [direction, effect], orthonormal; None if the effects themselves are few enough

    @classmethod
    def of(cls, factor: np.ndarray, size: int, effects: int) -> "Metric":
        """From a factor for the first coordinates of z; the others get a scale of 1."""
        covered = size - max(effects - MOST_DIRECTIONS, 0)
        whole, known = np.eye(covered), min(len(factor), covered)
        whole[:known, :known] = factor[:known, :known]
        return cls(whole, None if covered == size else np.eye(MOST_DIRECTIONS, effects))

    def change(self, x: Array) -> Array:
        if self.directions is None:
            return (jnp.asarray(self.factor) * x[None, :]).sum(1)
        free, directions = len(self.factor) - MOST_DIRECTIONS, jnp.asarray(self.directions)
        along = jnp.concatenate([x[:free], (directions.T * x[free:, None]).sum(0)])
        scaled = (jnp.asarray(self.factor) * along[None, :]).sum(1)
        return jnp.concatenate([scaled[:free], x[free:] + (directions * (scaled - along)[free:, None]).sum(0)])

    def standardised(self, changes: np.ndarray) -> np.ndarray:
        """The reverse, for rows on the host."""
        return self._through(changes, np.linalg.inv(self.factor).T)

    def learnt(self, points: np.ndarray, gradients: np.ndarray) -> "Metric":
        """From [chain, draw, z]: within chains, and shrunk towards the diagonal while draws are few."""
        centred, metric = (points - points.mean(1, keepdims=True)).reshape(-1, points.shape[2]), self
        if self.directions is not None:
            unexplained = (gradients - points)[..., -self.directions.shape[1] :]
            unexplained = (unexplained - unexplained.mean(1, keepdims=True)).reshape(len(centred), -1)
            metric = self._replace(directions=_main_directions(unexplained))
        reduced = metric._reduced(centred)  # noqa: SLF001
        covariance = reduced.T @ reduced / len(reduced)
        shrink = min(1.0, (len(covariance) / len(reduced)) ** 2 * 10)
        covariance = (1 - shrink) * covariance + shrink * np.diag(np.diag(covariance))
        return metric._replace(factor=np.linalg.cholesky(covariance + 1e-6 * self.factor @ self.factor.T))

    def gradients_in_z(self, gradients: np.ndarray) -> np.ndarray:
        return self._through(gradients, np.linalg.inv(self.factor))

    def _reduced(self, rows: np.ndarray) -> np.ndarray:
        if self.directions is None:
            return rows
        free = len(self.factor) - MOST_DIRECTIONS
        return np.concatenate([rows[..., :free], _times(rows[..., free:], self.directions.T)], -1)

    def _through(self, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        along = self._reduced(rows)
        mapped = _times(along, matrix)
        if self.directions is None:
            return mapped
        free = len(self.factor) - MOST_DIRECTIONS
        rest = rows[..., free:] + _times((mapped - along)[..., free:], self.directions)
        return np.concatenate([mapped[..., :free], rest], -1)


def _times(rows: np.ndarray, matrix: np.ndarray) -> Any:
    """Without BLAS, whose idle threads would spin on the cores that the chains need."""
    return np.einsum("...i,ij->...j", rows, matrix)


def _main_directions(rows: np.ndarray) -> np.ndarray:
    """The leading right singular vectors, by a few rounds of subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((rows.shape[1], MOST_DIRECTIONS))
    for _ in range(3):
        basis = np.linalg.qr(_times(_times(rows, basis).T, rows).T + 1e-9 * basis)[0]
    return basis.T
