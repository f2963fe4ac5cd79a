"""Closed-form q and sigma in posteriors, under process error and in comparisons; and what a weight means."""

import conjugate
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import plain_stock as stock
import pytest
from scipy import optimize, stats

import jaxwhale as jw

INDEX = pd.DataFrame({"year": [1975, 1985, 1995, 2005, 2015], "value": [66.0, 41, 36, 33, 55]})
K_GRID = np.linspace(3000, 30000, 6001)
SHARES = np.array([0.05, 0.5, 0.95])


def with_index(table=INDEX, parameters=None, **keys):
    surveys = {"kind": "survey", "table": stock.SURVEYS.assign(cv=0.6)}
    return stock.model(
        observations={"surveys": surveys, "cpue": {"kind": "index", "table": table, **keys}},
        parameters={"K": {"prior": "uniform", "bounds": [3000, 30000]}} | (parameters or {}),
    )


def assert_quantiles(posterior, name, cdf):
    errors = np.sqrt(SHARES * (1 - SHARES) / posterior.summary().loc[name, "ess"])
    assert (np.abs([cdf(x) for x in np.quantile(posterior.draws[name], SHARES)] - SHARES) < 4 * errors).all()


@pytest.mark.parametrize(("method", "weight"), [("sir", 1), ("nuts", 1), ("sir", 0.6)])
def test_a_posterior_integrates_q_and_sigma_and_draws_them(method, weight):
    numbers = stock.path(K_GRID)
    ratios = np.log(INDEX["value"].to_numpy()[:, None] / numbers[INDEX["year"] - stock.FIRST])
    squares, degrees = weight * 5 * ratios.var(0), weight * 5 - 1
    chances = np.exp(-0.5 * stock.deviance(numbers, stock.SURVEYS.assign(cv=0.6))) * squares ** (-degrees / 2)
    chances /= chances.sum()
    posterior = jw.sample(with_index(weight=weight), method=method)
    assert_quantiles(posterior, "K", lambda K: chances[K_GRID <= K].sum())
    assert_quantiles(posterior, "sigma_cpue", lambda sigma: chances @ stats.chi2.sf(squares / sigma**2, degrees))
    errors = np.sqrt(squares / degrees / (5 * weight))
    assert_quantiles(posterior, "q_cpue", lambda q: chances @ stats.t.cdf(np.log(q), degrees, ratios.mean(0), errors))


def test_correlated_series_with_a_gap_are_integrated_by_generalised_least_squares():
    table = pd.DataFrame({"year": [2, 4, 6, 8, 2, 4], "series": list("aaaabb"), "value": [19.0, 16, 10, 8, 40, 35]})
    matrix = pd.DataFrame({"series": ["a", "b"], "a": [0.09, 0.08], "b": [0.08, 0.09]})
    index = {"kind": "index", "table": table, "covariance": {"table": matrix}}
    model = conjugate.model(observations={"surveys": {"kind": "survey", "table": conjugate.SURVEYS}, "cpue": index})
    covariance = 0.09 * np.eye(6) + 0.08 * (np.eye(6, k=4) + np.eye(6, k=-4))
    design = np.eye(2)[[0, 0, 0, 0, 1, 1]]
    variance = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
    centre = variance @ design.T @ np.linalg.solve(covariance, np.log(table["value"]))
    log_K, sd = conjugate.posterior_of_log_K()
    truth = stats.norm(centre[1] - log_K, np.sqrt(variance[1, 1] + sd**2))
    assert_quantiles(jw.sample(model, method="sir"), "q_b", lambda q: truth.cdf(np.log(q)))
    assert any("plain means" in text for text in jw.fit(model, starts=1).warnings)


def test_a_weight_that_leaves_sigma_without_a_posterior_is_refused():
    with pytest.raises(jw.InputError, match=r"weight of 0.2.*too few"):
        jw.sample(with_index(weight=0.2))


@pytest.mark.slow
def test_under_process_error_q_is_a_parameter_and_the_likelihood_ratio_is_marginal():
    """Without growth or catch the logarithms are jointly normal."""
    years, logs = np.array([3, 5, 6, 8, 10]), np.log([52.0, 61, 44, 70, 66])

    def model(**keys):
        table = pd.DataFrame({"year": years, "value": np.exp(logs)})
        return jw.build(
            years=[1, 10],
            dynamics={"kind": "logistic", "r": 0, "K": 1000, "z": 1},
            observations={"cpue": {"kind": "index", "table": table, "sigma": "s"}},
            parameters={"s": {"prior": "uniform", "bounds": [0.02, 1]}},
            **keys,
        )

    def exact(process):
        def nll(x):
            covariance = process**2 * np.minimum.outer(years - 1, years - 1) + np.exp(2 * x[0]) * np.eye(5)
            return -stats.multivariate_normal.logpdf(logs - np.log(1000) - x[1], cov=covariance)

        return optimize.minimize(nll, [-2, -3], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})

    noisy = model(process_error={"sigma": 0.1})
    fit, best = jw.fit(noisy, starts=2), exact(0.1)
    assert fit.nll + 2.5 * np.log(2 * np.pi) == pytest.approx(best.fun, abs=1e-6)
    assert [fit.estimates["s"], fit.estimates["q_cpue"]] == pytest.approx(np.exp(best.x), rel=1e-4)
    ratios = jw.compare({"plain": model(), "noisy": noisy}, min_ess=500).summary()["likelihood_ratio"]
    assert ratios["plain"] / ratios["noisy"] == pytest.approx(np.exp(exact(0).fun - best.fun), rel=1e-4)
    # Simulated indices keep the q of the real ones, and so wander with the new process errors.
    keys = jax.random.split(jax.random.key(0), 2000)
    simulated = np.log(jax.vmap(lambda key: noisy.simulate({"s": 0.1}, key)["cpue"])(keys))
    assert simulated[:, -1].var() == pytest.approx(9 * 0.1**2 + 0.1**2, rel=0.13)


@pytest.mark.slow
def test_sir_reaches_the_upper_tail_of_a_process_sigma():
    rng, years = np.random.default_rng(3), np.arange(0, 31, 2)
    logs = np.r_[0, np.cumsum(0.1 * rng.standard_normal(30))][years] + 0.1 * rng.standard_normal(len(years))
    table = pd.DataFrame({"year": years, "estimate": np.exp(7 + logs), "cv": 0.1})
    model = conjugate.model(
        surveys=table,
        years=[0, 30],
        process_error={"sigma": "s"},
        parameters={"r": 0, "K": {"prior": "lognormal", "log_mean": 7, "log_sd": 0.5}, "s": {"bounds": [0, 0.4]}},
    )
    sigmas = (np.arange(800) + 0.5) / 2000
    covariances = (0.25 + s**2 * np.minimum.outer(years, years) + 0.01 * np.eye(len(years)) for s in sigmas)
    chances = np.array([stats.multivariate_normal.pdf(logs, cov=covariance) for covariance in covariances])
    posterior = jw.sample(model, method="sir")
    assert_quantiles(posterior, "s", lambda s: chances[sigmas <= s].sum() / chances.sum())
    error = posterior.statistics["log_evidence"] - np.log(chances.mean()) + (7 + logs).sum()
    assert abs(error) < 4 * posterior.statistics["log_evidence_error"]
    with pytest.warns(jw.UntrustedWarning, match="misses the variance's tail"):
        jw.sample(model, method="sir", proposal="prior", max_draws=20_000)


@pytest.mark.slow
def test_an_improper_prior_gives_a_bayes_factor_only_where_it_cancels():
    table = INDEX.assign(cv=0.15)
    extra = {"v": {"prior": "uniform", "bounds": [0, 0.2]}}
    closed, wider = with_index(table), with_index(table, extra, additional_variance="v")
    comparison = jw.compare({"absolute": with_index(table, q=0.01), "index": closed}, min_ess=1000)
    summary = comparison.summary()
    assert np.isnan([comparison.log_evidence["index"], *comparison.weights.values()]).all()
    assert "bayes_factor" not in summary
    assert "improper prior" in " ".join(comparison.warnings)
    fits = 2 * summary["nll"] + 2 * np.array([1, 2]) * 8 / (8 - np.array([1, 2]) - 1)
    assert summary["delta_aicc"].tolist() == pytest.approx(fits - fits.min())
    assert summary["aic"].tolist() == pytest.approx(2 * summary["nll"] + 2 * np.array([1, 2]))  # q counts too

    wide = {"q": {"prior": "log-uniform", "bounds": [1e-4, 1]}}
    explicit = {
        "a": with_index(table, wide, q="q"),
        "b": with_index(table, wide | extra, q="q", additional_variance="v"),
    }
    ours, theirs = (jw.compare(models, min_ess=4000) for models in ({"a": closed, "b": wider}, explicit))
    errors = np.array([*ours.log_evidence_error.values(), *theirs.log_evidence_error.values()])
    factors = [made.log_evidence["a"] - made.log_evidence["b"] for made in (ours, theirs)]
    assert abs(factors[0] - factors[1]) < 4 * np.linalg.norm(errors)
    assert np.isnan(jw.sample(closed, method="sir").statistics["log_evidence"])


def test_a_weight_is_a_variance_in_residuals_simulation_and_evidence():
    weighted = stock.model(survey_keys={"weight": 0.25})
    widened = stock.model(surveys=stock.SURVEYS.eval("cv = 2 * cv"))
    key = jax.random.key(1)
    assert weighted.simulate([7000.0], key)["surveys"] == pytest.approx(widened.simulate([7000.0], key)["surveys"])
    pd.testing.assert_frame_equal(*(jw.fit(model, starts=1).fitted for model in (weighted, widened)), rtol=1e-5)
    ours, theirs = (jw.sample(model, method="sir").statistics["log_evidence"] for model in (weighted, widened))
    assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("weight", [0.3, 3])
@pytest.mark.parametrize("kind", ["counts", "estimated variance"])
def test_weighted_replicates_have_chi_squared_deviances(kind, weight):
    """Otherwise the bootstrap would undo the weight, and contradict the profile."""
    if kind == "counts":
        table = pd.DataFrame({"capture_year": [2, 2, 4], "recapture_year": [4, 6, 6], "recaptures": [88, 93, 90]})
        captures = {"table": pd.DataFrame({"year": [2, 4, 6], "captured": 300})}
        seen = {"kind": "capture-recapture", "table": table, "captures": captures, "mortality": 0}
    else:
        values = 1000 * np.exp(0.2 * np.random.default_rng(0).standard_normal(60))
        seen = {"kind": "index", "table": pd.DataFrame({"year": range(1, 61), "value": values}), "q": 1}
    model = conjugate.model(K={"bounds": [10, 1e5]}, years=[1, 60], observations={"seen": seen | {"weight": weight}})
    deviances = jw.bounds(model, "K", replicates=1000).deviances[-1]
    assert deviances.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 1000))


def test_optimise_weighs_given_data_as_the_fit_does():
    model = with_index(weight=0.2)
    given = model.optimise([7000.0], {"cpue": INDEX["value"].to_numpy()})
    assert given["estimates"]["K"] == pytest.approx(model.optimise([7000.0])["estimates"]["K"])


def test_a_weight_on_a_distribution_of_ones_own_is_not_simulated_in_silence():
    table = conjugate.SURVEYS.rename(columns={"estimate": "value"})
    seen = {"kind": "custom", "table": table, "distribution": lambda n, row, p: dist.Normal(n["total"], 300.0)}
    model = conjugate.model(K={"bounds": [10, 1e5]}, observations={"seen": seen | {"weight": 2}})
    with pytest.warns(jw.UntrustedWarning, match="weight of 2"):
        jw.bounds(model, "K", replicates=50)


def test_checks_that_a_closed_form_sigma_cannot_fail_are_not_passed_and_others_can():
    years = np.arange(1, 25)
    table = pd.DataFrame({"year": years, "value": np.exp(7 + 0.5 * np.sin(years / 3))})
    model = conjugate.model(years=[1, 24], observations={"seen": {"kind": "index", "table": table, "q": 1}})
    diagnosis = jw.diagnose(model, replicates=0, peels=0, starts=0)
    checked = diagnosis.predictive.set_index("source").loc["posterior"]
    assert np.isnan([diagnosis.residuals["size_p"][0], checked["p_value"]]).all()
    assert checked["pattern_p"] < 0.01
    outcomes = diagnosis.summary()["outcome"]
    assert (outcomes["prior predictive"], outcomes["posterior predictive"]) == ("skipped", "doubt")
    assert "the size of the residuals of seen" in diagnosis.verdict


def test_a_peel_drops_a_series_that_is_too_short_for_its_sigma():
    surveys = pd.DataFrame({"year": [1980, 1984], "estimate": [5000, 4500], "cv": 0.2})
    seen = {"surveys": {"kind": "survey", "table": surveys}, "cpue": {"kind": "index", "table": INDEX}}
    peels = jw.diagnose(stock.model(observations=seen), peels=3, starts=0, replicates=0).retrospective
    alone = jw.fit(stock.model(surveys=surveys)).abundance.set_index("year")["estimate"]
    assert peels.set_index("last_year")["abundance"][1985] == pytest.approx(alone[1985], rel=1e-4)
