"""The report's first screen: its figures against plain sums, and its words."""

import html
import re

import conjugate
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxwhale as jw
from jaxwhale.api.fit_status import status_of_fit
from jaxwhale.report import digits
from jaxwhale.report.steps import Outcome
from jaxwhale.report.story import story_of
from jaxwhale.report.wording import Words

YEARS = np.arange(2000, 2021, 4)
SURVEYS = pd.DataFrame({"year": YEARS, "estimate": [1000, 950, 700, 720, 560, 500], "cv": 0.1})
DESIGN = np.column_stack([np.ones(6), YEARS - 2020])
LINE, SPREAD = np.linalg.lstsq(DESIGN, np.log(SURVEYS["estimate"]))[0], 0.01 * np.linalg.inv(DESIGN.T @ DESIGN)


def exponential(**changes):
    """Its logarithm is a straight line, so a fit is a regression."""
    study = {
        "years": [2000, 2020],
        "dynamics": {"kind": "equations", "states": {"N": {"initial": "exp(start)", "next": "N * exp(rate)"}}},
        "observations": {"surveys": {"kind": "survey", "table": SURVEYS}},
        "parameters": {"start": {"bounds": [5, 9]}, "rate": {"bounds": [-0.2, 0.2]}},
        "run": {"steps": ["fit"], "level": 0.9},
    }
    return jw.build(**study | changes)


def text_of(report):
    return " ".join(re.sub(r"<[^>]*>", " ", report.path.read_text(encoding="utf-8")).split())


@pytest.mark.parametrize(("step", "tolerance"), [("fit", 1e-3), ("sir", 0.12)])
def test_abundance_and_trend_are_those_of_a_regression(step, tolerance, tmp_path):
    report = jw.run(exponential(run={"steps": [step], "level": 0.9}), out=tmp_path)
    found, errors = report.status.set_index("quantity"), np.sqrt(np.diag(SPREAD))
    logs = np.log(found.loc[["abundance", "trend"], ["lower", "estimate", "upper"]].to_numpy() + np.c_[[0, 1]])
    np.testing.assert_allclose((logs - LINE[:, None]) / errors[:, None], [[-1.6449, 0, 1.6449]] * 2, atol=tolerance)
    assert found.loc["depletion", "against"] == 2000  # a stock that only shrinks has no unfished size
    assert re.fullmatch(
        r"Trend: −3\.\d% a year in the model, from 2010 to 2020: declining\. 90% interval: −4\.\d% to −2\.\d%\.",
        report.headline[-1],
    )
    assert "of its size in 2000" in report.headline[-2]
    assert pd.read_csv(tmp_path / "status.csv")["estimate"].tolist() == pytest.approx(list(found["estimate"]))


def test_areas_the_year_and_profiles_agree_with_the_study_s_own_quantities(tmp_path):
    surveys = pd.concat([SURVEYS.assign(area="W"), SURVEYS.assign(area="E", estimate=3000)])
    derived = {"east": {"kind": "depletion", "year": 2015, "area": "E"}, "both": {"kind": "abundance", "year": 2015}}
    model = exponential(
        dynamics={"kind": "logistic", "stocks": ["W", "E"], "r": 0.03, "K": {"W": "K_W", "E": "K_E"}, "z": 1},
        catches={"landed": {"table": pd.DataFrame({"year": range(2000, 2012), "W": 40, "E": 20})}},
        observations={"surveys": {"kind": "survey", "table": surveys}},
        parameters={"K_W": {"bounds": [600, 9000]}, "K_E": {"bounds": [600, 9000]}},
        derived=derived,
        run={"steps": ["fit"], "profile": ["both"], "status_year": 2015},
    )
    report = jw.run(model, out=tmp_path)
    fit, profile = report.results["base"].values()
    found = report.status.set_index(["area", "quantity"])
    whole, east = found.loc["all", "abundance"], found.loc["E", "depletion"]
    assert [whole["lower"], whole["upper"]] == pytest.approx([profile.lower, profile.upper])
    assert np.log(east["upper"] / fit.estimates["east"]) == pytest.approx(
        1.959964 * fit.standard_errors["east"] / fit.estimates["east"]
    )
    told = story_of(Outcome(model, fit, status=report.status), fit)
    stock = told.history.set_index("year")["centre"][told.data["year"]].to_numpy()
    assert set(told.data["kind"]) == {"scaled survey"}
    np.testing.assert_allclose(np.sort(np.log(told.data["value"] / stock)), 0.1 * np.sort(fit.fitted["residual"]))


def test_with_process_error_the_trend_counts_the_uncertainty_of_the_states():
    model = exponential(process_error={"sigma": 0.05}, parameters={"start": 6.9, "rate": -0.03})
    trend = status_of_fit(jw.fit(model), 0.95, None, True)[0].set_index("quantity").loc["trend"]
    times = np.array([*YEARS, 2010]) - 2000
    walk, change = 0.05**2 * np.minimum.outer(times, times), np.eye(7)[5] - np.eye(7)[6]
    gain = np.linalg.solve(walk[:6, :6] + 0.01 * np.eye(6), walk[:6]).T
    mean = -0.3 + change @ gain @ (np.log(SURVEYS["estimate"]) - 6.9 + 0.03 * times[:6])
    sd = np.sqrt(change @ (walk - gain @ walk[:6]) @ change)
    assert 10 * np.log1p(trend[["estimate", "upper"]].astype(float).to_numpy()) == pytest.approx(
        [mean, mean + 1.959964 * sd]
    )


def test_an_estimate_at_the_stand_in_for_infinity_is_not_shown_as_one(tmp_path):
    K = {"bounds": [100, 1000], "open_ended": True}
    report = jw.run(conjugate.model(K=K, run={"steps": ["fit"]}), out=tmp_path)
    assert report.status["estimate"].isna().all()
    assert report.headline[1] == "Abundance: not known from these data."


def test_routine_warnings_fold_away_and_slips_stand_above_the_answer(tmp_path):
    model = conjugate.model(
        catches={"landed": {"amount": 60, "years": [1, 8], "multiplier": 7}},
        parameters={"r": 0.1, "K": {"prior": "log-uniform", "bounds": [500, 50_000]}},
        rules={"us": {"kind": "pbr", "recovery_factor": 1}},
        projection={"catch": [10], "objectives": {"up": {"quantity": "msy", "times": 0.9, "above": "catch"}}},
        run={"steps": ["sir", "project", "limit"]},
    )
    report = jw.run(model, out=tmp_path)
    text, limit = html.unescape(text_of(report)), report.results["base"]["limit"].limits["us"]
    order = [
        "multiplier",
        "at the start of 10",
        "future ones count struck and lost whales too",
        "0.9 × maximum sustainable yield is above the kill of every projected year up >99%",
        "Set projection.multiplier",
        f"Potential Biological Removal us {limit:.1f}",
        "Contents Summary",
        "1 routine",
        "prior draws, ",
    ]
    assert re.search(".*".join(map(re.escape, order)), text), text[text.index("Reasons") :][:2500]


def test_names_are_put_into_words():
    egi, west = Words(jw.load("egi-fin")), Words(jw.load("wg-fin", scenario="Da"))
    assert egi.quantity("K_WI") == "Unfished size, West Iceland\nK_WI"
    assert egi.quantity("N_2004_EI") == "Abundance in 2004 (recruited, EI)\nN_2004_EI"
    assert egi.quantity("q_cpue1") == "q_cpue1"
    assert egi.objective("mature_WI_below_0.6").startswith(
        "Stock (mature female, WI) is below 60% of its unfished size"
    )
    assert west.objective("increase") == "Stock is larger in 2013 than in 2008\nincrease"
    assert west.objective("below_msyl").startswith("Share of the unfished size in 2008 is below ‘msyl’")


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((8049.3, 6612.0, 9688.1), ("8,000", "6,600 to 9,700")),
        ((147.26, 11.99, 707.99), ("150", "12 to 710")),
        ((0.0222, -0.0004, 0.0431), ("0.022", "0.000 to 0.043")),
        ((5000.0, 2011.0, np.nan), ("5,000", "from 2,000 up")),
        ((99.999, 43.994, 100.0), ("100", "44 to 100")),
        ((0.6, 0.6, 0.6), ("0.6", "")),
        ((3.083e-9, 2.5e-9, 3.9e-9), ("3.1e-09", "2.5e-09 to 3.9e-09")),
    ],
)
def test_digits_follow_the_interval(numbers, expected):
    assert digits.interval(*numbers) == expected


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e15, 1e15), st.floats(1e-12, 1e12))
def test_rounding_moves_a_value_by_little_beside_its_error(value, error):
    text = digits.with_decimals(value, digits.decimals_for(value, [error]))
    assert float(text.replace(",", "").replace("−", "-")) == pytest.approx(
        value, abs=error / 7 * 1.001, rel=5e-3 if error <= 1e-9 * abs(value) else 1e-6
    )


def declining(K, tmp_path):
    """Without a catch this stock stays at K, whatever the surveys do."""
    model = exponential(
        dynamics={"kind": "logistic", "r": 0.03, "K": "K", "z": 1}, parameters={"K": K}, run={"steps": ["sir"]}
    )
    return jw.run(model, out=tmp_path)


def test_a_trend_that_the_model_cannot_follow_and_a_bound_that_decides_stand_above_the_answer(tmp_path):
    wide, tight = (
        declining({"prior": "log-uniform", "bounds": [100, top]}, tmp_path / str(top)) for top in (5000, 650)
    )
    assert re.search("The data of surveys fall over the years.*a year in the model, from 2010 to 2020", text_of(wide))
    assert wide.headline[0] == "The report opens with 1 reason for care."
    assert re.search("K presses against its upper bound, 650.*at the start of 2020", text_of(tight))


def test_an_abundance_that_the_data_do_not_determine_is_not_given(tmp_path):
    index = {"y": {"kind": "index", "table": SURVEYS}}
    with pytest.warns(jw.UntrustedWarning, match="do not determine start"):
        report = jw.run(exponential(observations=index), out=tmp_path)
    assert report.headline[:2] == ("Not to be trusted.", "Abundance: not known from these data.")
