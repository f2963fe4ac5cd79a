"""A hunted logistic stock: as a study, and as a plain loop over any number of parameter values at once."""

import numpy as np
import pandas as pd

import jaxwhale as jw

FIRST, LAST, Z = 1971, 2020, 2.39
CATCH = np.where(np.arange(FIRST, LAST + 1) < 1996, 200.0, 0.0)
SURVEYS = pd.DataFrame({"year": [1998, 2008, 2018], "estimate": [3300.0, 4100, 5200], "cv": [0.25, 0.2, 0.2]})


def model(r=0.04, surveys=SURVEYS, catch_keys=None, survey_keys=None, **changes):
    settings = {
        "years": [FIRST, LAST],
        "dynamics": {"kind": "logistic", "r": r, "K": "K", "z": Z},
        "catches": {"landed": {"table": pd.DataFrame({"year": range(FIRST, LAST + 1), "catch": CATCH})}},
        "observations": {"surveys": {"kind": "survey", "table": surveys, **(survey_keys or {})}},
        "parameters": {"K": {"prior": "uniform", "bounds": [3000, 30000]}},
    }
    settings["catches"]["landed"] |= catch_keys or {}
    return jw.build(**settings | changes)


def path(K, r=0.04, catches=CATCH):
    """Numbers [year, ...], one year past the catches."""
    numbers = [np.asarray(K, float)]
    for catch in catches:
        numbers.append(np.maximum(numbers[-1] * (1 + r * (1 - (numbers[-1] / K) ** Z)) - catch, 1e-9))
    return np.array(numbers)


def deviance(numbers, surveys=SURVEYS):
    errors = np.log(surveys["estimate"].to_numpy()[:, None] / numbers[surveys["year"] - FIRST])
    return ((errors / surveys["cv"].to_numpy()[:, None]) ** 2).sum(0)
