"""After heavy whaling, r and K lie in a thin, curved valley. The backwards method has none, and so is the check."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxwhale as jw

YEARS, SURVEYS = np.arange(1900, 2021), np.array([1985, 1995, 2005, 2015])
SHAPE = np.exp(-0.5 * ((YEARS - 1935) / 12) ** 2) * (YEARS < 1966)


def trajectory(catches, r=0.07, K=20_000):
    numbers = [K]
    for catch in catches[:-1]:
        numbers.append(max(numbers[-1] * (1 + r * (1 - (numbers[-1] / K) ** 2.39)) - catch, 1e-9))
    return np.array(numbers)


def stock(lowest_depletion, backwards=False):
    catches = SHAPE * brentq(lambda peak: trajectory(peak * SHAPE)[66] / 20_000 - lowest_depletion, 0, 20_000)
    estimates = trajectory(catches)[SURVEYS - 1900] * [1.1, 0.8, 1.25, 0.95]
    size = {"N": {"bounds": [10, 1e5]}} if backwards else {"K": {"bounds": [1000, 1e6]}}
    return jw.build(
        years=[1900, 2020],
        dynamics={"kind": "logistic", "r": "r", "K": "K", "z": 2.39},
        catches={"landed": {"table": pd.DataFrame({"year": YEARS, "catch": catches})}},
        observations={
            "surveys": {"kind": "survey", "table": pd.DataFrame({"year": SURVEYS, "estimate": estimates, "cv": 0.25})}
        },
        parameters={"r": {"bounds": [0, 0.118]}} | size,
        backwards={"K": {"target": "N", "year": 2005}} if backwards else {},
    )


@pytest.mark.parametrize("lowest_depletion", [0.02, 0.001])
def test_errors_and_profiles_do_not_depend_on_the_parameterisation(lowest_depletion):
    forwards, backwards = (jw.fit(stock(lowest_depletion, backwards)) for backwards in (False, True))
    assert forwards.nll == pytest.approx(backwards.nll, abs=1e-6)
    for name in ("r", "K"):
        assert forwards.standard_errors[name] == pytest.approx(backwards.standard_errors[name], rel=0.03)
    free, solved = jw.profile(forwards, "K"), jw.profile(backwards, "K")
    assert (solved.lower, solved.upper) == pytest.approx((free.lower, free.upper), rel=1e-3)


def test_replicates_converge_where_the_valley_meets_a_bound():
    model = stock(0.02)
    nearly_on_the_bound = jw.fit(model.fix(r=0.117)).estimates["K"]
    with pytest.warns(jw.UntrustedWarning, match="No crossing"):
        bounds = jw.bounds(model, "K", at=[nearly_on_the_bound], replicates=500)
    assert bounds.grid[["failed", "retried"]].to_numpy().sum() == 0


def test_a_sampler_that_fails_on_the_ridge_names_the_remedy():
    with pytest.warns(jw.UntrustedWarning, match=r"thin ridge.*\[backwards\]"):
        jw.sample(stock(0.001), method="sir", max_draws=100_000)
