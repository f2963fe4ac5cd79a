"""Profiles and standard errors of minima, against the likelihood ellipsoid of a linear Gaussian model."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxwhale as jw
from jaxwhale.api.fit import assessment_of, estimate_of
from jaxwhale.inference.profile import Profiler, judge_profile

Z = 1.959964
YEARS = np.arange(12)
SURVEYED = np.array([0, 1, 2, 3, 4, 8, 9])
LOGS = 7 + np.array([0.05, 0.0, -0.08, -0.02, 0.03, 0.02, 0.06])


def build(sigma, derived):
    table = pd.DataFrame({"year": 2000 + SURVEYED, "estimate": np.exp(LOGS), "cv": 0.1})
    return jw.build(
        years=[2000, 2011],
        dynamics={"kind": "equations", "states": {"N": {"initial": "exp(level)", "next": "N * exp(trend)"}}},
        observations={"counts": {"kind": "survey", "table": table}},
        parameters={"level": {"bounds": [5, 9]}, "trend": {"bounds": [-0.5, 0.5]}},
        derived=derived,
        **({"process_error": {"sigma": sigma}} if sigma else {}),
    )


def design(sigma):
    return np.column_stack([np.ones(12), YEARS, sigma * (YEARS[:, None] > YEARS[:-1])])


def limits_of_minimum(sigma, rows):
    """`rows` give the logs that the minimum is taken from."""
    seen = design(sigma)[SURVEYED] / 0.1
    covariance = np.linalg.inv(seen.T @ seen + np.diag(np.arange(13) > 1))
    centre, root = rows @ covariance @ seen.T @ LOGS / 0.1, rows @ np.linalg.cholesky(covariance)
    # By duality, the greatest minimum is the least upper limit of any weighted mean of the years.
    upper = optimize.minimize(
        lambda w: w @ centre + Z * np.sqrt(((w @ root) ** 2).sum() + 1e-14),
        np.full(len(rows), 1 / len(rows)),
        method="SLSQP",
        bounds=[(0, 1)] * len(rows),
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    ).fun
    return np.exp([(centre - Z * np.linalg.norm(root, axis=1)).min(), upper])


@pytest.fixture(scope="module")
def fit():
    return jw.fit(build(0, {"least": {"kind": "minimum"}}), starts=1)


def test_the_limits_of_a_minimum_lie_in_another_year_and_on_a_kink(fit):
    profile = jw.profile(fit, "least")
    assert profile.trusted
    assert [profile.lower, profile.upper] == pytest.approx(limits_of_minimum(0, design(0)), rel=2e-4)


def test_a_minimum_has_no_standard_error_if_another_year_could_go_much_lower():
    derived = {"least": {"kind": "minimum", "value": "total / exp(level)"}, "most": {"kind": "maximum"}}
    fit = jw.fit(build(0, derived), starts=1)
    slopes = design(0)[SURVEYED, :2] / 0.1
    error = np.sqrt([1, 11] @ np.linalg.inv(slopes.T @ slopes) @ [1, 11])
    assert np.isnan(fit.standard_errors["least"])  # that of the first year is 0
    assert fit.standard_errors["most"] == pytest.approx(error * fit.estimates["most"], rel=1e-4)
    assert "no standard error for least:" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda end: end._replace(optimum=end.optimum._replace(converged=False)), "did not converge"),
        (lambda end: end._replace(optimum=end.optimum._replace(nll=end.optimum.nll + 0.1)), "gave an NLL of"),
        (lambda end: end._replace(value=1.01 * end.value), "was to hold the value"),
    ],
)
def test_an_end_that_is_not_what_it_claims_is_a_problem(fit, spoil, words):
    profiler = Profiler(assessment_of(fit), estimate_of(fit), "least")
    lower, upper = profiler.sides(0.95)
    upper = upper._replace(points=[*upper.points[:-1], spoil(upper.points[-1])])
    (problem,) = judge_profile(profiler, [lower, upper], 0.95)[0]
    assert "upper limit" in problem
    assert words in problem


@pytest.mark.parametrize("lag", [pytest.param(0, marks=pytest.mark.long), pytest.param(3, marks=pytest.mark.slow)])
def test_the_profile_of_a_minimum_with_process_error_is_exact(lag):
    least = {"kind": "minimum"} | ({"value": f"total / lag(total, {lag})"} if lag else {})
    profile = jw.profile(jw.fit(build(0.06, {"least": least}), starts=1), "least")
    rows = design(0.06) - (design(0.06)[np.maximum(YEARS - lag, 0)] if lag else 0)
    assert profile.trusted
    assert [profile.lower, profile.upper] == pytest.approx(limits_of_minimum(0.06, rows), rel=1e-3)
