"""Find roughly where a log density peaks, from its values alone, for when its gradient would be slow to compile.

The density may jump, or be −inf. A library's line search gives up at that; this one tries many lengths in one batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_DIFFERENCE = 1e-4
_LENGTHS = 3.0 ** np.arange(1, -7, -1)
_MOST_STEPS, _LEAST_GAIN = 200, 0.003


class Top(NamedTuple):
    x: np.ndarray
    height: float
    covariance: np.ndarray  # as BFGS has learnt it


def climb(heights: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> Top:
    """`heights` takes rows of points. Coordinates vary on a scale of about 1."""
    identity, height = np.eye(len(x)), heights(x[None])[0]

    def slope_at(x: np.ndarray) -> np.ndarray:
        above, below = heights(x + _DIFFERENCE * np.vstack([identity, -identity])).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((above - below) / (2 * _DIFFERENCE), nan=0, posinf=0, neginf=0)

    slope, covariance, stalls = slope_at(x), identity, 0
    for _ in range(_MOST_STEPS):
        direction = covariance @ slope
        steps = _LENGTHS[:, None] * direction / max(1, _LENGTHS[0] * np.abs(direction).max())
        reached = heights(x + steps)
        step, gain = steps[np.argmax(reached)], reached.max() - height
        if (stalls := (stalls + 1) * (gain < _LEAST_GAIN)) > 2:
            break
        if gain <= 0:
            covariance = np.diag(np.diag(covariance))
            continue
        x, height, last, slope = x + step, reached.max(), slope, slope_at(x + step)
        if (bend := step @ (last - slope)) > 0:
            turn = identity - np.outer(step, last - slope) / bend
            covariance = turn @ covariance @ turn.T + np.outer(step, step) / bend
    return Top(x, float(height), covariance)
