"""After heavy whaling, r and K lie in a thin, curved valley. The backwards method has none, and so is the check."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from test_sampling import assert_quantiles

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


@pytest.mark.slow
def test_nuts_follows_the_ridge_with_the_prior_on_K_as_it_is():
    """The check is quadrature: for each r, on a grid of K that is fine enough for the ridge."""
    model = stock(0.001)
    posterior = jw.sample(model, seed=1)
    assert (posterior.trusted, posterior.statistics["solved_for"]) == (True, "K")
    catches, seen = jw.fit(model, starts=1).catches["catch"].to_numpy(), model._assessment.observations[0].observed
    rates, masses = np.linspace(0, 0.118, 60)[:-1] + 0.001, []
    for r in rates:
        edge = brentq(lambda K, r=r: trajectory(catches, r, K)[70] - 1e-3, 5000, 1e5, xtol=1e-9)
        K = edge + np.geomspace(1e-3, 1e4, 400)
        paths = np.array([trajectory(catches, r, one)[SURVEYS - 1900] for one in K])
        masses.append(np.trapezoid(np.exp(-0.5 * ((np.log(np.asarray(seen) / paths) / 0.25) ** 2).sum(1)), K))
    shares = np.r_[0, np.cumsum(masses)] / np.sum(masses)
    assert_quantiles(posterior, "r", lambda r: np.interp(r, np.linspace(0, 0.118, 60), shares))
