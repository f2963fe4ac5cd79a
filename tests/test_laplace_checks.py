"""The checks of the Laplace approximation against quadrature, and what is advised where it fails."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxwhale as jw
from jaxwhale.api.fit import constant_of
from jaxwhale.inference.laplace_check import LaplaceCheck
from jaxwhale.inference.sensitivity import describe_estimates

pytestmark = pytest.mark.filterwarnings("ignore::jaxwhale.errors.UntrustedWarning")

GRID = np.linspace(-6, 6, 1201)
STILL = {"kind": "equations", "states": {"N": {"initial": 1, "next": "N"}}}


def measured(values, mean, parameters, random=None, **keys):
    table = pd.DataFrame({"year": 1 + np.arange(len(values)), "value": values})
    return jw.build(
        years=[1, len(values)],
        dynamics=STILL,
        random={"e": random or {}},
        observations={"y": {"kind": "measurement", "table": table, "mean": mean, **keys}},
        parameters=parameters,
    )


def checked(model, theta):
    ((description, sensitivity),) = describe_estimates(model._assessment, [np.array(theta)])
    return LaplaceCheck(model._assessment, np.array(theta), sensitivity.normal), sensitivity.nll + description.constant


def filtered(densities, correlation):
    """The log likelihood of an AR(1) effect, from each year's density of the data on the grid."""
    step = stats.norm.pdf(GRID[:, None], correlation * GRID, np.sqrt(1 - correlation**2)) * 0.01
    weights, total = stats.norm.pdf(GRID) * 0.01, 0.0
    for density in densities:
        weights = weights * density
        total += np.log(weights.sum())
        weights = step @ weights / weights.sum()
    return total


def counts(mean, sigma, years=400):
    rng, effects = np.random.default_rng(0), [0.0]
    for _ in range(years - 1):
        effects.append(0.7 * effects[-1] + np.sqrt(0.51) * rng.standard_normal())
    seen = rng.poisson(mean * np.exp(sigma * np.array(effects)))
    parameters = {"a": {"bounds": [-5, 5]}, "s": {"bounds": [0.01, 5]}}
    return seen, measured(seen, "exp(a + s * e)", parameters, {"correlation": 0.7}, distribution="poisson")


@pytest.mark.parametrize(("mean", "sigma"), [(10, 0.5), (0.2, 2.5)])
def test_the_error_in_a_long_series_is_that_by_quadrature(mean, sigma):
    seen, model = counts(mean, sigma)
    check, nll = checked(model, [np.log(mean), sigma])
    right = nll + filtered(stats.poisson.pmf(seen[:, None], mean * np.exp(sigma * GRID)), 0.7)
    error = check.error()
    assert len(error.ends) > 1
    assert error.value == pytest.approx(right, abs=3 * error.standard_error)
    assert error.standard_error < max(abs(right) / 3, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "sigma"), [(10, 0.5), (0.05, 4.0)])
def test_a_fit_is_trusted_if_its_likelihood_is_that_by_quadrature(mean, sigma):
    seen, model = counts(mean, sigma)
    fit = jw.fit(model, starts=1)
    densities = stats.poisson.pmf(seen[:, None], np.exp(fit.estimates["a"] + fit.estimates["s"] * GRID))
    error = fit.nll + constant_of(fit) + filtered(densities, 0.7)
    assert fit.trusted == (abs(error) < 400 * 0.002)
    assert all("Laplace approximation" in problem for problem in fit.problems)


@pytest.mark.slow
def test_a_mirrored_mode_that_no_draw_reaches_is_found():
    seen = np.linspace(1.5, 4, 10)
    check, nll = checked(
        measured(seen, "(e + a) ** 2", {"a": {"bounds": [0, 1]}}, sd=0.3, distribution="normal"), [0.1]
    )
    right = nll + filtered(stats.norm.pdf(seen[:, None], (GRID + 0.1) ** 2, 0.3), 0.0)
    assert check.error().value < right / 4
    assert check.missed() == pytest.approx(right, rel=0.25)


def stock(step, seen=(1000.0,) * 9, **keys):
    states = {"N": {"initial": 1000, "next": step}, "clock": {"initial": 0, "next": "clock + 1", "whales": False}}
    states["food"] = {"initial": 0, "next": "food / 2 + e", "whales": False}
    table = pd.DataFrame({"year": np.arange(2001, 2010), "estimate": seen, "cv": 0.08})
    return jw.build(
        years=[2001, 2009],
        dynamics={"kind": "equations", "states": states},
        random={"e": {}},
        observations={"counts": {"kind": "survey", "table": table}},
        parameters={"r": {"prior": "uniform", "bounds": [0, 0.1]}},
        **keys,
    )


@pytest.mark.parametrize(
    ("factor", "jumps", "compared"),
    [
        ("where(e < -2, 0.5, 1)", True, True),
        ("1 - 0.3 * bad", True, True),
        ("where(year > 2004, 1 - 0.3 * (lag(e, 1) > 1), 1)", True, True),
        ("where(food < -1, 0.5, 1)", True, False),
        ("exp(0.1 * e) * where(N < 900, 0.9, 1)", True, False),
        ("where(N < 900, 0.9, 1)", False, False),
        ("exp(0.1 * e) * where(clock < 3, 0.9, 1)", False, False),
        ("exp(0.1 * e) * where(N > 0, 1, 0)", False, False),
        ("exp(0.1 * e) * where(N < 900, N / 900, 1)", False, False),
        ("1 + 0.1 * (e > 0) * e", False, False),
    ],
)
def test_jumps_are_told_from_kinks_and_from_what_no_effect_reaches(factor, jumps, compared):
    staging = stock(f"N * (1 + r) * ({factor})", formulas={"bad": "2 * e > 3"})._assessment.staging
    assert (bool(staging.jump), bool(staging.compared)) == (jumps, compared)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [pytest.param(0.0, marks=pytest.mark.long), 0.05])
def test_sir_is_right_where_a_die_off_makes_the_likelihood_jump(sigma):
    years, chance = np.arange(9), stats.norm.cdf(-1.2)
    logs = 0.05 * years + np.log(0.6) * (years > 3) + 0.08 * np.random.default_rng(3).standard_normal(9)
    keys = {"process_error": {"sigma": sigma}} if sigma else {}
    model = stock("N * (1 + r) * where(e < -1.2, 0.6, 1)", 1000 * np.exp(logs), **keys)
    posterior = jw.sample(model, method="sir", min_ess=1500)

    struck, rates = np.arange(256)[:, None] >> np.arange(8) & 1, np.linspace(0, 0.1, 201)
    means = np.log1p(rates)[:, None, None] * years + np.log(0.6) * np.pad(struck.cumsum(1), ((0, 0), (1, 0)))
    covariance = sigma**2 * np.minimum.outer(years, years) + 0.08**2 * np.eye(9)
    density = stats.multivariate_normal.pdf(logs - means, cov=covariance) @ np.where(struck, chance, 1 - chance).prod(1)
    assert posterior.trusted
    assert posterior.draws["r"].mean() == pytest.approx(rates @ density / density.sum(), abs=0.002)
    evidence = np.log(density.mean()) - np.log(1000 * np.exp(logs)).sum()  # of the estimates, not of their logs
    assert posterior.statistics["log_evidence"] == pytest.approx(evidence, abs=0.1)
