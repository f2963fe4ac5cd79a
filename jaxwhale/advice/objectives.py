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
    """1 for a draw that meets an objective, 0 if it does not, and NaN if it has no value. `killed` is [draw, year]."""
    met: dict[str, np.ndarray] = {}
    for name, objective in objectives.items():
        if isinstance(objective, Branch):
            condition = met[objective.condition]
            chosen = np.where(condition == 1, met[objective.then], met[objective.otherwise])
            met[name] = np.where(np.isnan(condition), np.nan, chosen)
            continue
        value, threshold = objective.times * known[objective.quantity], objective.threshold
        if threshold == CATCH:
            level = killed.max(1) if objective.above else killed.min(1)
        else:
            level = known[threshold] if isinstance(threshold, str) else threshold
        holds = value > level if objective.above else value < level
        met[name] = np.where(np.isnan(value) | np.isnan(level), np.nan, holds)
    return met
