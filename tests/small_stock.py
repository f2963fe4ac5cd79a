"""A small stock, for tests that change one part of it."""

import numpy as np
import pandas as pd

import jaxwhale as jw

YEARS = np.arange(2000, 2021)
CATCH = np.where(YEARS < 2010, 120.0, 0.0)
SURVEYS = pd.DataFrame({"year": [2003, 2010, 2018], "estimate": [2700, 2100, 2500], "cv": 0.2})
ICE = pd.DataFrame({"year": range(1995, 2046), "value": np.sin(np.arange(51) / 2)})
LOGISTIC = {"kind": "logistic", "r": "r", "K": "K", "z": 2}
PARAMETERS = {"r": {"prior": "uniform", "bounds": [0.01, 0.2]}, "K": {"prior": "uniform", "bounds": [2000, 6000]}}
POINT = {"r": 0.08, "K": 3000.0}


def ice(year):
    return np.sin((year - 1995) / 2)


def landed(**keys):
    return {"landed": {"table": pd.DataFrame({"year": YEARS, "catch": CATCH}), **keys}}


def build(more=None, **changes):
    settings = {
        "years": [2000, 2020],
        "dynamics": LOGISTIC,
        "catches": landed(),
        "observations": {"surveys": {"kind": "survey", "table": SURVEYS}},
        "covariates": {"ice": {"table": ICE}},
        "parameters": PARAMETERS | (more or {}),
    }
    return jw.build(**settings | changes)


def equations(following, initial="K", **keys):
    return {"kind": "equations", "states": {"N": {"initial": initial, "next": following}}, **keys}


def total(model, point=POINT, component="total"):
    return np.asarray(model.abundance(point)[component]).squeeze()


def path(step, first):
    numbers = [first]
    for year, catch in zip(YEARS[:-1], CATCH, strict=False):
        numbers.append(step(numbers[-1], year, catch))
    return np.array(numbers)
