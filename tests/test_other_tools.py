"""ArviZ, other samplers and leave-one-out, against an unfished stock whose every answer has a closed form."""

import conjugate
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conjugate import LOGS, PRECISIONS, SURVEYS
from scipy import stats
from scipy.special import logsumexp
from test_docs import ROOT, blocks

import jaxwhale as jw
from jaxwhale.api.comparison_parts import loo_of
from jaxwhale.api.model import scenario_of
from jaxwhale.inference.arviz_bridge import arviz, is_old_arviz
from jaxwhale.inference.pointwise import log_likelihoods
from jaxwhale.model.points import Points


@pytest.fixture(scope="module")
def posterior():
    return jw.sample(conjugate.model(), percentiles=[0.25, 0.025])


@pytest.fixture(scope="module")
def data(posterior):
    return posterior.to_arviz()


def exact_loo(logs, covariance):
    """Of lognormal values whose logarithms are jointly normal about 7."""

    def density(rows):
        return stats.multivariate_normal.logpdf(logs[rows], np.full(len(rows), 7), covariance[np.ix_(rows, rows)])

    every = np.arange(len(logs))
    return np.array([density(every) - density(np.delete(every, i)) for i in every]) - logs


def test_tables_have_the_mean_and_any_percentile(posterior):
    mean, sd = conjugate.posterior_of_log_K()
    row, truth = posterior.summary().loc["K"], stats.lognorm(sd, scale=np.exp(mean))
    assert list(row.index) == ["median", "lower", "upper", "ess", "r_hat", "mean", "2.5%", "25%"]
    assert row["2.5%"] == pytest.approx(row["lower"])
    assert [row["mean"], row["25%"]] == pytest.approx([truth.mean(), truth.ppf(0.25)], rel=5.5 * sd / row["ess"] ** 0.5)
    assert posterior.summary(percentiles=0.9).loc["K", "90%"] == np.quantile(posterior.draws["K"], 0.9)
    projected = jw.project(posterior).quantities.iloc[0]
    assert list(projected[["mean", "25%"]]) == pytest.approx(list(row[["mean", "25%"]]))
    with pytest.raises(jw.InputError, match=r"0\.05 for the 5th"):
        posterior.summary(percentiles=[5])


def test_arviz_gets_the_likelihood_the_data_and_predictions(posterior, data):
    K = posterior.draws["K"][..., None]
    np.testing.assert_allclose(
        data.log_likelihood["surveys"], stats.lognorm.logpdf(SURVEYS["estimate"], SURVEYS["cv"], scale=K)
    )
    assert list(data.observed_data["surveys"]) == list(SURVEYS["estimate"])
    assert list(data.observed_data["surveys_year"]) == list(SURVEYS["year"])
    for group, centre in (("posterior_predictive", K), ("prior_predictive", posterior.prior_draws["K"][:, None])):
        errors = np.log(data[group]["surveys"].to_numpy() / centre) * np.sqrt(PRECISIONS)
        assert stats.kstest(errors.ravel(), "norm").pvalue > 0.001


def test_the_sampler_statistics_belong_to_their_draws(posterior, data):
    figures, density = data.sample_stats, posterior.model.log_density()
    offsets = figures["lp"].to_numpy().ravel() - jax.vmap(density)(np.log(posterior.draws["K"].reshape(-1, 1)))
    assert np.ptp(offsets) < 1e-8
    kinetic = (figures["energy"] + figures["lp"]).to_numpy()
    assert kinetic.mean() == pytest.approx(0.5, abs=0.06)
    assert ((figures["n_steps"] < 2 ** figures["tree_depth"]) & (figures["acceptance_rate"] <= 1)).all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_arviz_can_use_it(posterior, data):
    loo = arviz().loo(data)
    found = loo.elpd_loo if is_old_arviz() else loo.elpd
    expected = exact_loo(LOGS, 0.25 + np.diag(1 / PRECISIONS)).sum()
    assert found == pytest.approx(expected, abs=0.15)
    assert loo_of(posterior, 0).densities.sum() == pytest.approx(found, abs=0.01)
    plt.switch_backend("agg")
    arviz().plot_energy(data)
    arviz().plot_ppc(data, num_pp_samples=5) if is_old_arviz() else arviz().plot_ppc_dist(data, num_samples=5)
    assert [bool(plt.figure(number).axes[0].lines) for number in plt.get_fignums()] == [True, True]
    plt.close("all")


def test_several_observations_are_one_likelihood_unless_asked_apart():
    shares = pd.DataFrame({"year": [3, 3, 5, 5], "class": list("abab"), "value": [3, 7, 6, 4]})
    observations = {
        "K": {"kind": "survey", "table": SURVEYS},
        "a/b": {"kind": "measurement", "table": shares, "distribution": "multinomial", "share": {"a": "K", "b": 1000}},
    }
    drawn = jw.sample(conjugate.model(observations=observations), method="sir", draws=500, min_ess=500)
    joined, K = drawn.to_arviz().log_likelihood, drawn.draws["K"][..., None]
    assert (list(joined.data_vars), list(joined["year"])) == (["data"], [2, 4, 6, 8, 3, 5])
    np.testing.assert_allclose(joined["data"][..., 4:], stats.binom.logpmf([3, 6], 10, K / (K + 1000)), atol=1e-9)
    np.testing.assert_array_equal(drawn.to_arviz(by_observation=True).log_likelihood["K"], joined["data"][..., :4])
    assert not hasattr(drawn.to_arviz(observations=False), "log_likelihood")


@pytest.mark.parametrize("link", ["years", "series"])
def test_a_correlated_row_is_taken_given_all_the_others(link):
    years = SURVEYS["year"].to_numpy()
    if link == "years":
        section = {"table": SURVEYS, "year_correlation": 0.7}
        covariance = np.outer(SURVEYS["cv"], SURVEYS["cv"]) * 0.7 ** np.abs(years[:, None] - years)
    else:
        table = pd.DataFrame({"year": [2, 4, 2, 6], "series": list("aabb"), "value": SURVEYS["estimate"]})
        matrix = pd.DataFrame({"series": ["a", "b"], "a": [0.09, 0.04], "b": [0.04, 0.05]})
        section = {"table": table, "q": 1, "covariance": {"table": matrix}}
        covariance = np.diag([0.09, 0.09, 0.05, 0.05]) + 0.04 * np.isin(np.arange(16), [2, 8]).reshape(4, 4)
    model = conjugate.model(
        observations={"y": {"kind": "survey" if link == "years" else "index", "weight": 2, **section}}
    )
    points = Points({"K": np.exp([7.0]), "r": np.array([0.1])}, np.zeros((1, 0)))
    found = log_likelihoods(scenario_of(model).assessment, points)[0][0]
    np.testing.assert_allclose(found, exact_loo(LOGS, covariance / 2))


def test_compare_leaves_one_out_and_refits_where_a_point_is_too_influential():
    surveys = SURVEYS.assign(cv=[0.3, 0.03, 0.25, 0.4])
    models = {"wide": conjugate.model(surveys=surveys), "narrow": conjugate.model(7, 0.1, surveys[::-1])}
    found, variances = jw.compare(models, percentiles=0.1), np.diag(surveys["cv"] ** 2)
    wide, narrow = (exact_loo(LOGS, sd**2 + variances) for sd in (0.5, 0.1))
    assert list(found.loo["elpd_loo"]) == pytest.approx([wide.sum(), narrow.sum()], abs=0.12)
    assert list(found.loo["loo_refits"]) == [1, 1]
    assert found.loo["delta_loo"].max() == pytest.approx(abs(wide.sum() - narrow.sum()), abs=0.15)
    assert found.loo["delta_loo_error"].max() == pytest.approx(2 * (wide - narrow).std(ddof=1), abs=0.15)
    assert list(found.averaged.columns[-2:]) == ["mean", "10%"]
    evidence = [stats.multivariate_normal.logpdf(LOGS, np.full(4, 7), sd**2 + variances) for sd in (0.5, 0.1)]
    ratio = np.exp(evidence[1] - evidence[0])
    assert found.summary().loc["wide", "bayes_factor"] == pytest.approx(ratio, rel=0.03)
    assert f"The data favour narrow over wide by {ratio:.1f} to 1: weak evidence." in found._repr_html_()


def test_leave_one_out_with_a_closed_form_q_predicts_without_the_row():
    """With q integrated out, a value is predicted by the weighted mean of the others."""
    index = {"y": {"kind": "index", "table": SURVEYS}}
    others = (PRECISIONS.sum() - PRECISIONS, PRECISIONS @ LOGS - PRECISIONS * LOGS)
    expected = stats.norm.logpdf(LOGS, others[1] / others[0], np.sqrt(1 / others[0] + 1 / PRECISIONS)) - LOGS
    found = jw.compare([conjugate.model(observations=index)], min_ess=2000)
    assert found.loo["elpd_loo"].item() == pytest.approx(expected.sum(), abs=0.15)


def test_where_it_is_not_valid_compare_says_why():
    linked = {"y": {"kind": "survey", "table": SURVEYS.assign(cv=[0.3, 0.01, 0.25, 0.4]), "year_correlation": 0.1}}
    found = jw.compare([conjugate.model(observations=linked)], min_ess=500)
    assert found.loo["elpd_loo"].isna().all()
    assert any("no leave-one-out score: 1 of 4 points (in y) are too influential" in text for text in found.warnings)


def test_the_log_density_integrates_to_the_evidence_inside_the_limits():
    density = conjugate.model(limits={"K": {"above": 1100}}).log_density()
    grid = np.linspace(5, 9, 8001)[:, None]
    logs = np.asarray(jax.vmap(density)(grid))
    evidence = stats.multivariate_normal.logpdf(LOGS, np.full(4, 7), 0.25 + np.diag(1 / PRECISIONS)) - LOGS.sum()
    inside = stats.norm.logsf(np.log(1100), *conjugate.posterior_of_log_K())
    assert logsumexp(logs) + np.log(0.0005) == pytest.approx(evidence + inside, abs=2e-3)
    assert (density.quantities(density.starts(chains=3))["K"] > 1100).all()
    with pytest.raises(jw.InputError, match="1 of these 1 positions have no density"):
        density.quantities([5.0])
    with pytest.raises(jw.InputError, match="values by name"):
        density({"K": 1200})


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_the_examples_of_numpyro_and_blackjax_give_our_posterior(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arviz()
    plt.switch_backend("agg")
    names = {}
    exec("\n".join(blocks(ROOT / "docs/other-tools.md", "python")), names)
    plt.close("all")
    ours = names["data"].posterior["N_2008"].to_numpy()
    for theirs in (names["by_numpyro"]["N_2008"], names["by_blackjax"]["N_2008"]):
        error = 0.5 * np.sqrt(sum(1 / float(arviz().ess(np.atleast_2d(draws))) for draws in (ours, theirs)))
        assert [(theirs < np.quantile(ours, p)).mean() for p in (0.1, 0.5, 0.9)] == pytest.approx(
            [0.1, 0.5, 0.9], abs=4 * error
        )
