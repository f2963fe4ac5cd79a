"""Conditions that a projection meets or misses."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxwhale.numerics.values import Setting

CATCH = "catch"  # as a threshold: the whales killed in a projected year, whichever year that is


class Comparison(NamedTuple):
    quantity: str
    times: float
    above: bool
    threshold: Setting


class Branch(NamedTuple):
    """Each field names an earlier objective."""

    condition: str
    then: str
    otherwise: str


Objective = Comparison | Branch


def judge(
    objectives: Mapping[str, Objective], known: Mapping[str, np.ndarray], killed: np.ndarray
) -> dict[str, np.ndarray]:
    """Whether each draw meets each objective. `killed` is [draw, year]."""
    met: dict[str, np.ndarray] = {}
    for name, objective in objectives.items():
        if isinstance(objective, Branch):
            met[name] = np.where(met[objective.condition], met[objective.then], met[objective.otherwise])
            continue
        value, threshold = objective.times * known[objective.quantity], objective.threshold
        if threshold == CATCH:
            level = killed.max(1) if objective.above else killed.min(1)
        else:
            level = known[threshold] if isinstance(threshold, str) else threshold
        met[name] = value > level if objective.above else value < level
    return met
