import conjugate
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxwhale as jw
from jaxwhale.report.tables import agreement


def assert_quantiles(posterior, name, cdf):
    """At three of our quantiles, the true probability is within four standard errors."""
    shares = np.array([0.1, 0.5, 0.9])
    errors = np.sqrt(shares * (1 - shares) / posterior.summary().loc[name, "ess"])
    assert (np.abs(cdf(np.quantile(posterior.draws[name], shares)) - shares) < 4 * errors).all()


def log_evidence(mean, sd):
    covariance = sd**2 + np.diag(1 / conjugate.PRECISIONS)
    return stats.multivariate_normal.logpdf(conjugate.LOGS, np.full(4, mean), covariance) - conjugate.LOGS.sum()


@pytest.fixture(scope="module")
def posterior():
    return jw.sample(conjugate.model(), seed=1)


@pytest.mark.parametrize(
    "options", [{}, {"method": "sir", "proposal": "prior"}, {"method": "sir", "proposal": "adapted"}]
)
def test_samplers_match_the_conjugate_posterior(options):
    truth = stats.norm(*conjugate.posterior_of_log_K())
    assert_quantiles(jw.sample(conjugate.model(), seed=1, **options), "K", lambda K: truth.cdf(np.log(K)))


@pytest.mark.parametrize("prior_sd", [0.5, 5.0])
def test_a_floor_truncates_the_posterior_exactly_and_causes_no_divergence(prior_sd, monkeypatch):
    monkeypatch.setattr("jaxwhale.inference.chains._JUMPS_PAY", 2)  # NUTS alone
    mean, sd = conjugate.posterior_of_log_K(sd=prior_sd)
    posterior = jw.sample(conjugate.model(sd=prior_sd, limits={"msy": {"above": 30}}), seed=2)
    truth = stats.truncnorm((np.log(1200) - mean) / sd, np.inf, mean, sd)
    assert_quantiles(posterior, "K", lambda K: truth.cdf(np.log(K)))
    assert posterior.draws["K"].min() >= 1200
    assert posterior.statistics["beyond_limit"] > 0
    assert posterior.divergences == 0


def test_a_crash_is_a_wall_hit_and_not_a_divergence():
    catches = {"last": {"table": pd.DataFrame({"year": [10], "catch": [1200]})}}
    posterior = jw.sample(conjugate.model(catches=catches), seed=3)
    mean, sd = conjugate.posterior_of_log_K()
    truth = stats.truncnorm((np.log(1200) - mean) / sd, np.inf, mean, sd)
    assert_quantiles(posterior, "K", lambda K: truth.cdf(np.log(K)))
    assert posterior.statistics["wall_hits"] > 100
    assert posterior.divergences == 0


def test_a_sampler_that_cannot_finish_stops_early_and_says_what_it_would_take(monkeypatch):
    def badly_tuned(self, length, then):
        self.tuning = self.tuning._replace(step_size=1e-4, jumps=0, depth=1)

    monkeypatch.setattr("jaxwhale.inference.chains.Chains.warm_up", badly_tuned)
    with pytest.warns(
        jw.UntrustedWarning, match="NUTS stopped: .* would take .* The slowest to mix is .* To be faster"
    ):
        assert jw.sample(conjugate.model()).statistics["transitions"] == 4000


def test_true_divergences_and_unmixed_chains_are_reported(monkeypatch):
    def badly_tuned(self, length, then):
        self.tuning = self.tuning._replace(step_size=3000.0, jumps=0)

    monkeypatch.setattr("jaxwhale.inference.chains.Chains.warm_up", badly_tuned)
    with pytest.warns(jw.UntrustedWarning, match="diverged"):
        posterior = jw.sample(conjugate.model(), draws=400, max_draws=400)
    assert posterior.divergences > 200
    assert "did not converge" in " ".join(posterior.problems)
    assert "Not to be trusted" in posterior._repr_html_()
    with pytest.warns(jw.UntrustedWarning):
        assert not jw.project(posterior).trusted


def test_evidence_and_bayes_factors_match_the_closed_form():
    priors = {"near": (7.0, 0.5), "far": (6.0, 0.5), "vague": (7.0, 60.0)}
    models = {name: conjugate.model(*prior) for name, prior in priors.items()}
    comparison = jw.compare(models, seed=1)
    exact = {name: log_evidence(*prior) for name, prior in priors.items()}
    for name in priors:
        assert 0 < comparison.log_evidence_error[name] < 0.01
        assert abs(comparison.log_evidence[name] - exact[name]) < 4 * comparison.log_evidence_error[name]
    weights = np.exp(list(exact.values())) / np.exp(list(exact.values())).sum()
    assert list(comparison.weights.values()) == pytest.approx(weights, rel=0.04)
    assert comparison.summary().loc["far", "bayes_factor"] == pytest.approx(
        np.exp(exact["near"] - exact["far"]), rel=0.04
    )
    median = np.log(comparison.averaged.set_index("name").loc["K", "median"])
    mixture = weights @ [stats.norm.cdf(median, *conjugate.posterior_of_log_K(*prior)) for prior in priors.values()]
    assert mixture == pytest.approx(0.5, abs=0.035)


def test_projections_are_averaged_by_the_weights_of_their_models():
    objectives = {"large": {"quantity": "K", "above": 1150}}
    models = {
        name: conjugate.model(mean, 0.2, projection={"objectives": objectives})
        for name, mean in (("a", 6.9), ("b", 7.2))
    }
    comparison = jw.compare(models, min_ess=2000)
    projections = {name: jw.project(jw.sample(model, method="sir")) for name, model in models.items()}
    expected = sum(comparison.weights[name] * made.probabilities["large"][0] for name, made in projections.items())
    assert comparison.average(projections).loc["large", "0"] == pytest.approx(expected)
    with pytest.raises(jw.InputError, match="one projection for each model"):
        comparison.average({"a": projections["a"]})


def test_evidence_under_a_numpyro_prior_that_is_cut_to_bounds():
    posterior = jw.sample(conjugate.model(K={"prior": dist.LogNormal(7.0, 0.5), "bounds": [1100, 5000]}), method="sir")
    ends = np.log([1100, 5000])
    kept = np.diff(stats.norm.cdf(ends, *conjugate.posterior_of_log_K())) / np.diff(stats.norm.cdf(ends, 7, 0.5))
    error = posterior.statistics["log_evidence"] - log_evidence(7, 0.5) - np.log(kept[0])
    assert abs(error) < 4 * posterior.statistics["log_evidence_error"]


def test_models_of_different_data_are_not_weighed_against_each_other():
    other = conjugate.model(K={"bounds": [10, 1e5]}, surveys=conjugate.SURVEYS.eval("estimate = 2 * estimate"))
    comparison = jw.compare({"one": conjugate.model(K={"bounds": [10, 1e5]}), "other": other})
    assert comparison.weights == {"one": 1, "other": 1}
    assert np.isnan(comparison.log_evidence["one"])
    assert any("different data" in warning for warning in comparison.warnings)


@pytest.mark.parametrize("method", ["nuts", "sir"])
def test_a_prior_under_which_every_draw_crashes_gives_no_table(method):
    catches = {"last": {"table": pd.DataFrame({"year": [10], "catch": [1e9]})}}
    with pytest.raises(jw.AssessmentError, match="catches crash the stock in 204,800"):
        jw.sample(conjugate.model(catches=catches), method=method)


def test_sir_with_too_few_draws_is_not_trusted():
    with pytest.warns(jw.UntrustedWarning, match="effective sample size is only"):
        posterior = jw.sample(conjugate.model(sd=60.0), method="sir", proposal="prior", max_draws=4096)
    assert posterior.statistics["largest_weight"] > 0.01
    assert posterior.statistics["unique_draws"] == len(np.unique(posterior.draws["K"]))


def test_the_same_seed_gives_the_same_draws(posterior):
    assert (jw.sample(conjugate.model(), seed=1).draws["K"] == posterior.draws["K"]).all()
    assert (jw.sample(conjugate.model(), seed=2).draws["K"][:, :100] != posterior.draws["K"][:, :100]).any()


def test_arviz_data_have_named_dimensions(posterior):
    abundance = posterior.to_arviz().posterior["abundance"]
    assert abundance.dims == ("chain", "draw", "year", "area")
    np.testing.assert_allclose(abundance.sel(year=5, area="all"), posterior.draws["K"])


def test_projection_matches_a_plain_loop():
    depletion = {"kind": "depletion", "year": 21}
    objectives = {
        "low": {"quantity": depletion, "below": 0.7},
        "sustainable": {"quantity": "msy", "times": 0.9, "above": "catch"},
        "large": {"quantity": "K", "above": 1200},
        "either": {"if": "large", "then": "sustainable", "else": "low"},
    }
    posterior = jw.sample(conjugate.model(projection={"years": [11, 21], "objectives": objectives}), method="sir")
    projection, K = jw.project(posterior, catch=[28, 130]), posterior.draws["K"].ravel()
    for catch in (28, 130):
        N = K
        for _ in range(10):
            N = np.maximum(N + 0.1 * N * (1 - N / K) - catch, 0)
        low, sustainable = N / K < 0.7, catch < 0.9 * K / 40
        expected = [low.mean(), sustainable.mean(), (K > 1200).mean(), np.where(K > 1200, sustainable, low).mean()]
        assert [by_catch[catch] for by_catch in projection.probabilities.values()] == pytest.approx(expected)
        assert projection.crashed[catch] == pytest.approx((N == 0).mean())
    assert 0 < projection.crashed[130] < 1
    assert "crashes the stock" in projection.warnings[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "scenario"),
    [("wg-fin", "I"), ("humpback-b", "model1"), pytest.param("humpback-b", "model2", marks=pytest.mark.long)],
)
def test_nuts_and_sir_agree_on_the_studies(study, scenario):
    model = jw.load(study, scenario=scenario)
    nuts, sir = (jw.sample(model, method=method, seed=1) for method in ("nuts", "sir"))
    assert nuts.summary()["ess"].min() >= 1000
    assert nuts.summary()["r_hat"].max() <= 1.01
    assert agreement(nuts, sir)["gap_in_standard_errors"].abs().max() < 4
