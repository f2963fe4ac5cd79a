"""Conditions that a projection meets or misses."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxwhale.numerics.values import Setting

CATCH = "catch"  # as a threshold: the projected yearly catch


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


def judge(objectives: Mapping[str, Objective], known: Mapping[str, np.ndarray], catch: float) -> dict[str, np.ndarray]:
    """Whether each draw meets each objective."""
    met: dict[str, np.ndarray] = {}
    for name, objective in objectives.items():
        if isinstance(objective, Branch):
            met[name] = np.where(met[objective.condition], met[objective.then], met[objective.otherwise])
            continue
        value, threshold = objective.times * known[objective.quantity], objective.threshold
        level = catch if threshold == CATCH else known[threshold] if isinstance(threshold, str) else threshold
        met[name] = value > level if objective.above else value < level
    return met
