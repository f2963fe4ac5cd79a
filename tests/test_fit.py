import conjugate
import jax
import numpy as np
import pandas as pd
import pytest
from conjugate import ERROR, ESTIMATE
from scipy import stats

import jaxwhale as jw
from jaxwhale.numerics.batches import looped

BOUNDED = {"bounds": [10, 100_000]}


@pytest.fixture(scope="module")
def fit():
    return jw.fit(conjugate.model(K=BOUNDED))


def test_estimate_standard_errors_and_aic_match_the_closed_form(fit):
    K = np.exp(ESTIMATE)
    nll = 0.5 * conjugate.PRECISIONS @ (conjugate.LOGS - ESTIMATE) ** 2
    assert fit.estimates == pytest.approx({"K": K, "msy": 0.1 * K / 4}, rel=1e-5)
    assert fit.standard_errors == pytest.approx({"K": K * ERROR, "msy": 0.1 * K * ERROR / 4}, rel=1e-4)
    assert (fit.nll, fit.aic, fit.aicc) == pytest.approx((nll, 2 * nll + 2, 2 * nll + 4))


@pytest.mark.parametrize(("name", "factor"), [("K", 1), ("msy", 0.025)])
def test_profile_of_a_parameter_and_of_a_derived_quantity(fit, name, factor):
    profile = jw.profile(fit, name, level=0.9)
    expected = factor * np.exp(ESTIMATE + stats.norm.ppf([0.05, 0.95]) * ERROR)
    assert [profile.lower, profile.upper] == pytest.approx(expected, rel=1e-4)
    assert profile.curve["nll_surveys"].to_numpy() == pytest.approx(profile.curve["total"], abs=1e-8)


def test_an_estimate_sits_exactly_on_its_bound_and_the_profile_says_so():
    fit = jw.fit(conjugate.model(K={"bounds": [10, 1000]}))
    assert (fit.estimates["K"], fit.at_bound, fit.converged) == (1000, ("K",), True)
    assert np.isnan(fit.standard_errors["K"])
    profile = jw.profile(fit, "K")
    assert profile.upper == 1000
    assert "upper limit of K is its bound" in profile.warnings[0]


def test_a_limit_holds_the_fit():
    fit = jw.fit(conjugate.model(K=BOUNDED, limits={"msy": {"below": 25}}))
    assert fit.estimates["K"] == pytest.approx(1000, rel=1e-6)
    assert any("msy below 25" in warning for warning in fit.warnings)


def test_a_singular_hessian_keeps_the_fit_and_names_the_weak_parameter():
    with pytest.warns(jw.UntrustedWarning, match="do not determine r"):
        fit = jw.fit(conjugate.model(parameters={"K": BOUNDED, "r": {"bounds": [0.01, 0.2]}}))
    assert fit.weak == ("r",)
    assert fit.standard_errors["K"] == pytest.approx(np.exp(ESTIMATE) * ERROR, rel=1e-4)
    assert np.isnan([fit.standard_errors["r"], fit.standard_errors["msy"]]).all()
    assert not fit.summary()["trusted"].any()


def test_a_stock_that_every_start_crashes_is_no_fit():
    catches = {"all": {"table": pd.DataFrame({"year": [3], "catch": [1e6]})}}
    with pytest.warns(jw.UntrustedWarning, match="crashes"):
        fit = jw.fit(conjugate.model(K=BOUNDED, catches=catches))
    assert (fit.converged, fit.nll) == (False, np.inf)
    assert np.isfinite(list(fit.estimates.values())).all()
    with pytest.raises(jw.AssessmentError, match="no valid fit"):
        jw.profile(fit, "K")


def test_simulate_and_fit_can_be_vmapped(fit):
    model = fit.model

    def replicate(key):
        data = model.simulate({"K": 1000.0}, key)
        return data["surveys"], model.optimise({"K": 300.0}, data)

    data, fits = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 20))
    assert fits["converged"].all()
    expected = np.exp(np.log(data) @ conjugate.PRECISIONS / conjugate.PRECISIONS.sum())
    np.testing.assert_allclose(fits["estimates"]["K"], expected, rtol=1e-5)


def test_new_data_fixed_values_peels_and_replicates_compile_nothing(fit):
    def compilations():
        return [looped(level)._jitted._cache_size() for level in range(3)]

    jw.diagnose(fit, peels=1, starts=1, replicates=1)
    before = compilations()
    doubled = jw.fit(conjugate.model(K=BOUNDED, surveys=conjugate.SURVEYS.eval("estimate = 2 * estimate")).fix(r=0.2))
    jw.diagnose(doubled, peels=3, starts=3, replicates=5)
    assert doubled.estimates["msy"] == pytest.approx(4 * fit.estimates["msy"], rel=1e-5)
    assert compilations() == before


@pytest.mark.long
def test_the_profile_of_an_abundance_counts_its_process_errors():
    """Without growth or catch, log abundance is a random walk, and generalised least squares gives the interval."""
    years, logs, sigma, cv = np.array([2, 5, 9]), np.log([900.0, 1300.0, 1000.0]), 0.15, 0.1
    model = jw.build(
        years=[1, 10],
        dynamics={"kind": "logistic", "r": 0, "K": "K", "z": 1},
        observations={
            "surveys": {"kind": "survey", "table": pd.DataFrame({"year": years, "estimate": np.exp(logs), "cv": cv})}
        },
        process_error={"sigma": sigma},
        parameters={"K": BOUNDED},
        derived={"N_7": {"kind": "abundance", "year": 7}},
    )
    steps, seen = np.diff(np.eye(10), axis=0) / sigma, np.eye(10)[years - 1] / cv
    covariance = np.linalg.inv(steps.T @ steps + seen.T @ seen)
    centre, error = (covariance @ seen.T @ logs / cv)[6], np.sqrt(covariance[6, 6])
    profile = jw.profile(jw.fit(model, starts=1), "N_7")
    assert [profile.lower, profile.upper] == pytest.approx(
        np.exp(centre + 1.959964 * error * np.array([-1, 1])), rel=1e-3
    )
