import conjugate
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxwhale as jw

CUT = {
    "vague": ({"prior": "inverse-gamma", "shape": 0.001, "scale": 0.001}, stats.invgamma(0.001, scale=0.001), 1e-4, 10),
    "narrow": ({"prior": "beta", "a": 2, "b": 5}, stats.beta(2, 5), 0.001, 0.004),
    "far tail": ({"prior": "normal", "mean": 0, "sd": 1}, stats.norm(), 12, 13),
    "lognormal": ({"prior": "lognormal", "log_mean": 1, "log_sd": 2}, stats.lognorm(2, scale=np.e), 50, 90),
    "gamma": ({"prior": "gamma", "shape": 2, "rate": 4}, stats.gamma(2, scale=0.25), 3, 5),
    "exponential": ({"prior": "exponential", "rate": 3}, stats.expon(scale=1 / 3), 1, 2),
    "half-normal": ({"prior": "half-normal", "scale": 2}, stats.halfnorm(scale=2), 1, 3),
    "half-cauchy": ({"prior": "half-cauchy", "scale": 2}, stats.halfcauchy(scale=2), 1, 30),
    "NumPyro's": ({"prior": dist.Weibull(2.0, 3.0)}, stats.weibull_min(3, scale=2), 0.01, 0.1),
}


def with_parameters(**parameters):
    return conjugate.model(
        parameters={"r": 0.1, "K": {"prior": "lognormal", "log_mean": 7, "log_sd": 0.5}} | parameters
    )


@pytest.mark.parametrize("proposal", ["prior", "adapted"])
def test_cut_priors_are_drawn_exactly_and_cost_no_evidence(proposal):
    """No data bear on these, and together the cuts keep 1e-60 of the priors."""
    model = with_parameters(**{name: keys | {"bounds": ends} for name, (keys, _, *ends) in CUT.items()})
    posterior = jw.sample(model, method="sir", proposal=proposal, min_ess=3000)
    for name, (_, whole, lower, upper) in CUT.items():
        grid = np.geomspace(lower, upper, 20_001)
        cdf = integrate.cumulative_trapezoid(whole.pdf(grid), grid, initial=0)
        assert stats.kstest(np.interp(posterior.prior_draws[name], grid, cdf / cdf[-1]), "uniform").pvalue > 1e-3
    covariance = 0.25 + np.diag(1 / conjugate.PRECISIONS)
    exact = stats.multivariate_normal.logpdf(conjugate.LOGS, np.full(4, 7), covariance) - conjugate.LOGS.sum()
    assert abs(posterior.statistics["log_evidence"] - exact) < 4 * posterior.statistics["log_evidence_error"]


@pytest.mark.parametrize(
    "prior",
    [
        {"prior": "inverse-gamma", "shape": 0.001, "scale": 0.001},
        {"prior": "inverse-gamma", "shape": 0.001, "scale": 0.001, "bounds": [1e-5, np.inf]},
        {"prior": "gamma", "shape": 0.001, "rate": 0.001},
        {"prior": dist.InverseGamma(0.001, 0.001)},
    ],
)
def test_a_vague_prior_starts_at_a_sensible_value(prior):
    assert 0.01 < with_parameters(v=prior).summary().loc["v", "value"] < 100


def test_a_cut_that_keeps_nothing_is_refused():
    with pytest.raises(jw.InputError, match="almost no weight"):
        with_parameters(v={"prior": "beta", "a": 2, "b": 2, "bounds": [3, 4]})
