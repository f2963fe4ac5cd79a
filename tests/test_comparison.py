"""Which models a comparison weighs against each other, and what a report says of them and of its trials."""

import html
import re
from dataclasses import replace

import conjugate
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from conjugate import LOGS, PRECISIONS, SURVEYS
from scipy import stats

import jaxwhale as jw
from jaxwhale.api.comparison_entries import data_sets_of
from jaxwhale.report.alerts import trial_alerts
from jaxwhale.report.steps import Outcome
from jaxwhale.report.wording import Words

BOUNDED = {"bounds": [100, 10_000]}
LARGE = {"objectives": {"large": {"quantity": "K", "above": 1150}}}
STUDY = """
format = 1
years = [1, 10]
dynamics = { kind = "logistic", r = 0.1, K = "K", z = 1 }
observations.surveys = { kind = "survey", table = "surveys.csv" }
"""


def evidence(mean, sd):
    return stats.multivariate_normal.pdf(LOGS, np.full(4, mean), sd**2 + np.diag(1 / PRECISIONS))


def study_in(folder, text):
    SURVEYS.to_csv(folder / "surveys.csv", index=False)
    (folder / "study.toml").write_text(STUDY + text, encoding="utf-8")
    return folder


def first_screen(report):
    section = report.path.read_text(encoding="utf-8").split('<section id="summary">')[1].split("</section>")[0]
    return html.unescape(" ".join(re.sub("<[^>]*>", " ", section).split()))


def test_a_copy_changes_no_weight_and_no_average():
    two = {"a": conjugate.model(7, 0.2, projection=LARGE), "b": conjugate.model(6.7, 0.2, projection=LARGE)}
    copy = conjugate.model(7, 0.2, projection=LARGE | {"catch": [0, 5]}, labels={"K": "Capacity"})
    plain, copied = (jw.compare(models, min_ess=3000) for models in (two, two | {"copy": copy}))
    share = evidence(6.7, 0.2) / (evidence(6.7, 0.2) + evidence(7, 0.2))
    assert copied.weights["b"] == plain.weights["b"] == pytest.approx(share, rel=0.05)
    assert copied.weights["a"] == copied.weights["copy"] == plain.weights["a"] / 2
    assert copied.to_dict()["same_as"] == {"a": "", "b": "", "copy": "a"}
    pd.testing.assert_frame_equal(copied.averaged, plain.averaged)
    made = {name: jw.project(jw.sample(model, method="sir")) for name, model in two.items()}
    for given in (made, made | {"copy": made["a"]}, {"copy": made["a"], "b": made["b"]}):
        pd.testing.assert_frame_equal(copied.average(given), plain.average(made))
    unknown = copied.average(made | {"b": replace(made["b"], probabilities={"large": {0.0: np.nan}})})
    assert unknown["0"].isna().tolist() == [True, False]


@pytest.mark.slow
def test_a_model_is_known_by_its_numbers_however_it_is_written():
    step = "N + 0.1 * N * (1 - N / exp(-scarcity)) - catch"
    rewritten = conjugate.model(
        dynamics={"kind": "equations", "states": {"N": {"initial": "exp(-scarcity)", "next": step}}},
        observations={"counts": {"kind": "survey", "table": SURVEYS[::-1]}},
        parameters={"scarcity": {"prior": "normal", "mean": -6.8, "sd": 0.2}},
        derived={},
    )
    prior = {"prior": "lognormal", "log_mean": 6.8, "log_sd": 0.2}
    # Without a catch the data say nothing of r, but the models still differ in what a catch would do.
    faster = conjugate.model(parameters={"r": 0.15, "K": prior})
    found = jw.compare({"a": conjugate.model(K=prior), "rewritten": rewritten, "faster": faster}, min_ess=2000)
    assert found.weights == pytest.approx({"a": 0.25, "rewritten": 0.25, "faster": 0.5})


def test_the_aic_does_not_see_priors_nor_weigh_posteriors():
    models = {
        "flat": conjugate.model(K=BOUNDED, projection=LARGE),
        "informed": conjugate.model(K=BOUNDED | {"prior": "log-uniform"}, projection=LARGE),
        "held": conjugate.model(K={"bounds": [100, 1000]}, projection=LARGE),
    }
    found = jw.compare(models, min_ess=500)
    odds = np.exp(-0.5 * ((conjugate.ESTIMATE - np.log(1000)) / conjugate.ERROR) ** 2)
    assert list(found.weights.values()) == pytest.approx(np.array([0.5, 0.5, odds]) / (1 + odds))
    made = {name: jw.project(jw.sample(model, method="sir")) for name, model in models.items()}
    with pytest.raises(jw.InputError, match="State a prior for every free parameter"):
        found.average(made)


@pytest.mark.slow
def test_two_extensions_that_fall_back_to_one_fit_are_two_models():
    def extended(name, **keys):
        seen = {"surveys": {"kind": "survey", "table": SURVEYS, **keys}}
        return conjugate.model(observations=seen, parameters={"r": 0.1, "K": BOUNDED, name: {"bounds": [0, 0.1]}})

    models = {
        "noisy": extended("v", additional_variance="v"),
        "renamed": extended("extra", additional_variance="extra"),
        "fading": extended("d", q="exp(-d * year)"),
    }
    assert jw.compare(models).weights == pytest.approx({"noisy": 0.25, "renamed": 0.25, "fading": 0.5})


def test_counts_and_densities_are_different_data():
    table = pd.DataFrame({"year": [2, 4, 6], "value": [3, 1, 2]})

    def seen(kind="measurement", **keys):
        return conjugate.model(observations={"dead": {"kind": kind, "table": table, **keys}})

    def own(family):
        return seen("custom", distribution=lambda abundance, rows, p: family(abundance["total"] / 500))

    models = {
        "poisson": seen(distribution="poisson", mean="total / 500"),
        "normal": seen(distribution="normal", mean="total / 500", sd=1),
        "clumped": seen(distribution="negative-binomial", mean="total / 500", size=3),
        "lognormal": seen(distribution="lognormal", mean="total / 500", cv=0.5),
        "own counts": own(dist.Poisson),
        "own density": own(dist.Normal),
    }
    assert data_sets_of(models) == [["poisson", "clumped", "own counts"], ["normal", "lognormal", "own density"]]


def test_aics_side_by_side_differ_by_the_whole_likelihood(tmp_path):
    text = """parameters.K.bounds = [100, 10000]
run.steps = ["fit"]
[scenarios.stated]
[scenarios.wider]
observations.surveys.table = "wider.csv"
"""
    SURVEYS.assign(cv=0.6).to_csv(tmp_path / "wider.csv", index=False)
    report = jw.run(study_in(tmp_path, text), out=tmp_path / "out")
    stated = stats.norm.logpdf(LOGS, conjugate.ESTIMATE, SURVEYS["cv"]).sum()
    gap = 2 * (stated - stats.norm.logpdf(LOGS, LOGS.mean(), 0.6).sum())
    in_file = pd.read_csv(tmp_path / "out/scenarios.csv", encoding="utf-8-sig").set_index("scenario")["aic"]
    for aic in (report.comparison.aic, report.comparison.aicc, report.summary()["aic"], in_file):
        assert aic["wider"] - aic["stated"] == pytest.approx(gap)
    assert report.comparison.aic["stated"] == report.results["stated"]["fit"].aic
    assert f"weight of {1 / (1 + np.exp(-gap / 2)):.0%}, by AICc" in first_screen(report)


@pytest.mark.slow
@pytest.mark.parametrize("stated", [True, False])
def test_under_posterior_figures_stands_the_weight_by_evidence_or_none(stated, tmp_path):
    priors = [f'prior = "lognormal", log_mean = {mean}, log_sd = 0.2' for mean in (7, 6.6)]
    priors = priors if stated else [f"bounds = [100, {top}]" for top in (5000, 1000)]
    text = 'run.steps = ["fit", "sample"]\n'
    text += "".join(f"[scenarios.{name}]\nparameters.K = {{ {own} }}\n" for name, own in zip("ab", priors, strict=True))
    report = jw.run(study_in(tmp_path, text), out=tmp_path / "out")
    assert report.trusted
    if stated:
        odds = report.comparison.weights["a"] / report.comparison.weights["b"]
        error = np.hypot(*report.comparison.log_evidence_error.values())
        assert abs(np.log(odds * evidence(6.6, 0.2) / evidence(7, 0.2))) < 4 * error
    assert bool(re.search(r"weight of \d+%, by evidence", first_screen(report))) == stated
    assert "AIC" not in first_screen(report)


def test_the_first_screen_tells_of_crashes_in_another_scenario_s_trial(tmp_path):
    """The stock yields 25 whales at most, so it bears 20 and is sure to crash under 60."""
    text = """parameters.K = 1000
rules.quota = { kind = "custom", limit = 20 }
trial.replicates = 25
[scenarios.base]
run.steps = ["limit"]
[scenarios.unreported]
run.steps = ["trial"]
trial.multiplier = 3
"""
    report = jw.run(study_in(tmp_path, text), out=tmp_path / "out")
    alert = "Under the rule quota, the stock crashes in >99% of the replicates of the trial of scenario unreported."
    assert alert in report.headline
    assert re.search(f"{re.escape(alert)}.*Catch limits", first_screen(report))
    made = report.results["unreported"]["trial"]
    doubtful = Outcome(made.model, trial=replace(made, problems=("No value.",)))
    assert "not to be trusted" in list(trial_alerts([doubtful], None))[-1]
    assert "The trial failed" in next(trial_alerts([Outcome(made.model, failures=["No memory."])], None))


def test_without_an_unfished_size_no_words_speak_of_one():
    model = conjugate.model(
        dynamics={"kind": "two-sex", "births": "constant", "survival": 0.95, "r": 0.02, "initial": "K"},
        parameters={"K": BOUNDED},
        derived={"now": {"kind": "depletion", "year": 9}, "least": {"kind": "minimum_depletion"}},
        projection={"objectives": {"ok": {"quantity": {"kind": "depletion", "year": 20}, "above": 0.6}}},
    )
    words = Words(model)
    assert words.quantity("now") == "Size in 9 over that in 1\nnow"
    assert words.quantity("least") == "Lowest share of the size in 1 from 1 to 10\nleast"
    assert words.objective("ok") == "Stock in 20 is above 60% of its size in 1\nok"
