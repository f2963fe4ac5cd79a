"""Random effects against linear Gaussian models, for which everything has a closed form."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_stock import LOGISTIC, POINT, build, equations

import jaxwhale as jw

YEARS = np.arange(2000, 2012)
SEEN = np.random.default_rng(0).normal(0, 0.5, 12)
LAGS = np.abs(YEARS[:, None] - YEARS[None, :])
LATE = np.outer((YEARS >= 2003) & (YEARS <= 2008), (YEARS >= 2003) & (YEARS <= 2008))
KINDS = {
    "independent": ({}, np.eye(12)),
    "ar1": ({"correlation": "rho"}, 0.7**LAGS),
    "walk": ({"walk": True}, np.minimum.outer(YEARS, YEARS) - 1999),
    "some years": ({"correlation": "rho", "years": [2003, 2008]}, 0.7**LAGS * LATE),
}


def seen(random, table=None, areas=("all",), **changes):
    table = pd.DataFrame({"year": YEARS, "value": SEEN}) if table is None else table
    return jw.build(
        years=[2000, 2011],
        dynamics=equations("N", 100, areas=list(areas)),
        random={"e": random},
        observations={
            "y": {"kind": "measurement", "table": table, "distribution": "normal", "mean": "m + 0.4 * e", "sd": 0.3}
        },
        parameters={"m": {"prior": "normal", "mean": 0, "sd": 1}, "rho": 0.7},
        **changes,
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_and_the_estimated_effects_are_those_of_the_covariance(kind):
    random, covariance = KINDS[kind]
    fit, whole = jw.fit(seen(random).fix(m=0.1)), 0.16 * covariance + 0.09 * np.eye(12)
    assert fit.nll == pytest.approx(-stats.multivariate_normal.logpdf(SEEN, np.full(12, 0.1), whole))
    expected = 0.4 * covariance @ np.linalg.solve(whole, SEEN - 0.1)
    np.testing.assert_allclose(fit.yearly["estimate"], expected, atol=1e-8)


@pytest.mark.parametrize("by_area", [False, True])
def test_areas_share_an_effect_or_have_their_own(by_area):
    table = pd.DataFrame({"year": np.tile(YEARS[:6], 2), "area": np.repeat(["E", "W"], 6), "value": SEEN})
    between = np.eye(2) if by_area else np.ones((2, 2))
    covariance = 0.16 * np.kron(between, 0.7 ** LAGS[:6, :6]) + 0.09 * np.eye(12)
    model = seen({"correlation": "rho", "by_area": by_area}, table, ("E", "W"))
    assert model.nll({"m": 0.0}) == pytest.approx(-stats.multivariate_normal.logpdf(SEEN, np.zeros(12), covariance))


def test_simulated_data_have_that_covariance():
    model = seen({"correlation": "rho"})
    data = jax.vmap(lambda key: model.simulate({"m": 0.0}, key)["y"])(jax.random.split(jax.random.key(0), 20_000))
    np.testing.assert_allclose(np.cov(data.T), 0.16 * 0.7**LAGS + 0.09 * np.eye(12), atol=0.01)


def test_a_projection_carries_an_effect_on_from_its_last_value(tmp_path):
    later = {"derived": {"later": {"kind": "expression", "value": "e", "year": 2013}}, "years": [2012, 2016]}
    posterior = jw.sample(seen({"correlation": "rho"}, projection=later), draws=8000, seed=1)
    covariance = 0.7 ** np.abs(np.subtract.outer(np.r_[YEARS, 2013], np.r_[YEARS, 2013]))
    whole, link = 1 + 0.16 * covariance[:12, :12] + 0.09 * np.eye(12), 0.4 * covariance[12, :12]
    mean, sd = link @ np.linalg.solve(whole, SEEN), np.sqrt(1 - link @ np.linalg.solve(whole, link))
    projected = jw.project(jw.load_result(posterior.save(tmp_path / "saved"))).quantities.iloc[0]
    assert projected[["lower", "median", "upper"]].tolist() == pytest.approx(
        mean + sd * np.array([-1.96, 0, 1.96]), abs=0.12
    )
    assert posterior.to_arviz().posterior["e"].dims == ("chain", "draw", "year")
    assert len(posterior.plot("yearly").axes) == 1


def test_an_effect_that_ends_with_the_data_says_so_in_a_projection():
    posterior = jw.sample(seen({"years": [2010, 2011]}), method="sir", proposal="prior", min_ess=500, draws=100)
    assert "'e' ends in 2011" in " ".join(jw.project(posterior).warnings)


def test_process_error_is_one_case_of_a_random_effect():
    keys = {"years": [2004, 2015], "correlation": 0.5}
    built_in = build(process_error={"sigma": "0.05 + 0.001 * (year - 2000)", **keys})
    text = "(N + r * N * (1 - (N / K) ** 2) - catch) * exp((0.05 + 0.001 * (year - 2000)) * e)"
    assert built_in.nll(POINT) == pytest.approx(build(dynamics=equations(text), random={"e": keys}).nll(POINT))


def test_a_projection_that_leaves_a_range_is_not_trusted():
    dynamics = LOGISTIC | {"kind": "two-sex", "births": "regulated", "survival": "0.95 + 0.03 * e"}
    model = build(dynamics=dynamics, catches={}, random={"e": {"years": [2021, 2041]}})
    posterior = jw.sample(model, method="sir", min_ess=500, draws=500)
    with pytest.warns(jw.UntrustedWarning, match="dynamics.survival = 0.95 . 0.03 . e must be below 1"):
        jw.project(posterior)
