"""Long state-space models through the public verbs, against TMB, closed forms and plain optimisers."""

import json
import logging
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from test_sampling import assert_quantiles

import jaxwhale as jw
from benchmarks.state_spaces import START, schaefer, schaefer_table
from jaxwhale.inference import forecast
from jaxwhale.inference.convergence import slowest_of
from jaxwhale.inference.metric import Metric
from jaxwhale.inference.sensitivity import describe_estimates

TMB = json.loads((Path(__file__).parent / "fixtures/schaefer-in-tmb.json").read_text(encoding="utf-8"))
TABLE = schaefer_table(100)
DERIVED = {
    "last": {"kind": "abundance", "year": 1100},
    "change": {"kind": "depletion", "year": 1100, "relative_to": 1080},
    "lowest": {"kind": "minimum"},
    "msy": {"kind": "msy"},
}


@pytest.fixture(scope="module")
def fit():
    return jw.fit(schaefer(TABLE, derived=DERIVED), starts=4)


def test_the_fit_and_its_standard_errors_are_those_of_tmb(fit):
    assert fit.trusted
    assert fit.nll + 50 * np.log(2 * np.pi) == pytest.approx(TMB["fit_nll"], abs=1e-6)
    for name in START:
        assert (fit.estimates[name], fit.standard_errors[name]) == pytest.approx((TMB[name], TMB[f"se_{name}"]), 1e-3)
    states = fit.abundance[1:]
    np.testing.assert_allclose(np.log(states["estimate"]), TMB["log_B"], atol=1e-4)
    np.testing.assert_allclose(states["standard_error"] / states["estimate"], TMB["se_log_B"], rtol=1e-3)
    assert fit.standard_errors["last"] == pytest.approx(states["standard_error"].iloc[-1])


def test_one_step_residuals_are_those_of_tmb(fit):
    """TMB linearises anew for each row, and we once for all."""
    np.testing.assert_allclose(fit.fitted["one_step_residual"], TMB["one_step_residuals"], atol=0.02)
    assert np.abs(fit.fitted["residual"] - TMB["one_step_residuals"]).max() > 0.2
    assert fit.plot("residuals").axes[0].get_ylabel() == "One-step-ahead residual"


def test_a_stock_that_would_crash_without_its_effects_is_found_alive(fit):
    point = START | {"r": 0.2, "K": 200.0}
    biomass = [200.0]
    for catch in TABLE["catch"]:
        biomass.append(max(biomass[-1] * (1.2 - biomass[-1] / 1000) - catch, 0))
    assert min(biomass) == 0
    ((description, sensitivity),) = describe_estimates(fit.model._assessment, [np.array(list(point.values()))])
    lowest = optimize.minimize(joint, np.log(TABLE["cpue"][1:] / 0.25), (point,), "L-BFGS-B", tol=1e-13)
    assert np.isfinite(sensitivity.nll)
    np.testing.assert_allclose(np.log(description.series["total"][1:, 0]), lowest.x, atol=2e-3)


def joint(logs, p):
    """Of the log states from the second year on, and the data."""
    biomass = np.exp(np.r_[np.log(p["K"]), logs])
    grown = (biomass + p["r"] * biomass * (1 - biomass / p["K"]) - TABLE["catch"].to_numpy())[:-1]
    errors = np.log(TABLE["cpue"].to_numpy() / (p["q"] * biomass)) / p["sigma_obs"]
    return (errors @ errors + (((logs - np.log(np.maximum(grown, 1e-3))) / p["sigma_process"]) ** 2).sum()) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["last", *(pytest.param(name, marks=pytest.mark.long) for name in ("change", "lowest"))]
)
def test_a_profile_moves_the_states_the_cheapest_way(name):
    """With r alone free, SciPy minimises over the states for each r, with and without the quantity held."""
    point = START | {"sigma_obs": 0.4, "sigma_process": 0.15}
    model = schaefer(TABLE, derived=DERIVED).fix(**{key: value for key, value in point.items() if key != "r"})
    fit = jw.fit(model, starts=1, start={"r": 0.3})
    profile, start = jw.profile(fit, name), np.log(fit.abundance["estimate"][1:].to_numpy())

    def rise(r, value):
        def held(logs):
            last = {"last": np.log(value), "change": np.log(value) + logs[-21]}.get(name)
            return joint(logs if last is None else np.r_[logs[:-1], last], point | {"r": r})

        ends = [(np.log(value), None)] * 99 if name == "lowest" else None
        free = optimize.minimize(joint, start, (point | {"r": r},), "L-BFGS-B", tol=1e-10).fun
        bound = optimize.minimize(held, start, method="L-BFGS-B", bounds=ends, tol=1e-10).fun
        return float(model.nll({"r": r})) + bound - free - fit.nll

    assert profile.trusted
    for value in (profile.upper, profile.lower)[: 1 if name == "lowest" else 2]:
        rates = fit.estimates["r"] + fit.standard_errors["r"] * np.array([-1.0, 0, 1])
        parabola = np.polynomial.Polynomial.fit(rates, [rise(r, value) for r in rates], 2)
        assert rise(parabola.deriv().roots()[0], value) == pytest.approx(1.9207, abs=0.01)


@pytest.mark.long
def test_a_closed_form_q_is_an_ordinary_parameter(fit):
    closed = jw.fit(schaefer(TABLE, closed_q=True), starts=1, start={n: v for n, v in START.items() if n != "q"})
    assert (closed.nll, closed.estimates["q_cpue"]) == pytest.approx((fit.nll, fit.estimates["q"]), rel=1e-5)
    np.testing.assert_allclose(closed.abundance["standard_error"], fit.abundance["standard_error"], rtol=0.01)


@pytest.mark.long
def test_the_likelihood_can_be_differentiated_twice(fit):
    hessian = jax.hessian(fit.model.nll)(np.array([fit.estimates[name] for name in START]))
    np.testing.assert_allclose(np.diag(np.linalg.inv(hessian)) ** 0.5, [TMB[f"se_{name}"] for name in START], 1e-3)


YEARS = np.arange(150)
SEEN = 7 + np.cumsum(np.random.default_rng(0).normal(0, 0.1, 150)) + np.random.default_rng(1).normal(0, 0.02, 150)


def walk(**keys):
    """Log abundance is a random walk, and is seen five times as finely as it moves."""
    table = pd.DataFrame({"year": YEARS, "value": np.exp(SEEN)})
    return jw.build(
        years=[0, 149],
        dynamics={"kind": "logistic", "r": 0, "K": 1000, "z": 1},
        process_error={"sigma": "s"},
        observations={"y": {"kind": "index", "table": table, "q": 1, "sigma": 0.02, **keys}},
        parameters={"s": {"prior": "uniform", "bounds": [0.01, 1]}},
        derived={"last": {"kind": "abundance", "year": 149}},
    )


def covariance(s, correlation=0.0):
    return s**2 * np.minimum.outer(YEARS, YEARS) + 0.02**2 * correlation ** np.abs(np.subtract.outer(YEARS, YEARS))


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [None, pytest.param(0.5, marks=pytest.mark.long)])
def test_nuts_is_exact_where_the_data_hold_each_effect_tightly(correlation):
    posterior = jw.sample(walk(**{"year_correlation": correlation} if correlation else {}), draws=2000, warmup=200)
    grid = np.linspace(0.06, 0.15, 181)
    densities = [
        stats.multivariate_normal.logpdf(SEEN - np.log(1000), cov=covariance(s, correlation or 0)) for s in grid
    ]
    weights = np.exp(densities - np.max(densities))
    assert posterior.trusted
    assert posterior.statistics["gradients"] < 32 * posterior.statistics["transitions"]
    assert_quantiles(posterior, "s", lambda s: np.interp(s, grid, (np.cumsum(weights) - weights / 2) / weights.sum()))


@pytest.mark.long
def test_the_dense_method_says_why_it_is_used_and_gives_the_same_kind_of_results():
    fit = jw.fit(walk(year_correlation=0.5), starts=1)
    root = np.linalg.cholesky(covariance(fit.estimates["s"], 0.5))
    assert "all at once" in " ".join(fit.warnings)
    assert "observations.y are linked between years" in " ".join(fit.warnings)
    np.testing.assert_allclose(fit.fitted["one_step_residual"], np.linalg.solve(root, SEEN - np.log(1000)), atol=1e-5)


def test_the_metric_learns_a_few_tight_directions_among_many():
    rng = np.random.default_rng(0)
    rows = rng.normal(0, 0.5, (5, 302))
    precision = np.eye(302) + rows.T @ rows
    points = rng.multivariate_normal(np.zeros(302), np.linalg.inv(precision), (4, 400))
    metric = Metric.of(np.eye(2), 302, 300).learnt(points, points @ precision)
    whole = np.array(jax.vmap(metric.change)(np.eye(302))).T
    assert np.linalg.cond(precision) > 50 > 2.5 > np.linalg.cond(whole.T @ precision @ whole)
    np.testing.assert_allclose(metric.standardised(whole.T), np.eye(302), atol=1e-9)
    np.testing.assert_allclose(metric.gradients_in_z(whole), np.eye(302), atol=1e-9)


def test_the_effects_that_mix_worst_are_among_those_examined():
    draws = np.random.default_rng(0).standard_normal((500, 4, 400))
    draws[7, 0] += 0.5
    draws[123, 1] *= 1.6
    draws[321] = np.repeat(draws[321, :, ::8], 8, 1)
    assert {7, 123, 321} <= set(slowest_of(draws, 12))


def test_a_slow_sampler_says_early_how_long_it_will_take(fit, caplog):
    clock = forecast.Forecast(fit.model._assessment, left=6000)
    with caplog.at_level(logging.WARNING):
        clock.note(100, 6300, 60.0)
        clock.note(100, 6300, 1.0)
        assert not caplog.messages
        clock.note(100, 100_000, 20.0)
        clock.note(100, 100_000, 21.0)
    (message,) = caplog.messages
    assert "about 19 minutes" in message
    assert "1,000 gradients. To be faster, fix a parameter" in message
