"""Rules and trials against the output of the IWC's programs, which lies in `rules` beside the validation data."""

import os
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw
from jaxwhale.io.catalogue import locate

FOLDER = Path(os.environ.get("JAXWHALE_VALIDATION_DATA", "absent"))
RULES = FOLDER.resolve().parent / "rules"
pytestmark = pytest.mark.skipif(not (FOLDER.exists() and RULES.exists()), reason="the outside data are not here")
BASE = [f"F{component}-T1-{start}{msyr}" for component in "12" for msyr in "14" for start in "DSR"]
FINER = {"cla": {"kind": "cla", "trial_nodes": [16, 256]}}


def read(name, **chosen):
    table = pd.read_csv(RULES / f"{name}.csv", dtype={"tuning": str})
    return table[(table[list(chosen)] == pd.Series(chosen)).all(axis=1)]


def base_trial(name, **changes):
    scenarios = tomllib.loads(locate("rmp-trials").read_text(encoding="utf-8"))["scenarios"]
    settings = {key: value for key, value in scenarios["F2-T1-D1"].items() if key != "description"}
    settings["parameters"] |= scenarios[name]["parameters"]
    settings["trial"]["survey"]["deterministic"] = True
    return jw.build(**settings | changes)


@pytest.mark.parametrize("number", range(10))
def test_the_catch_limit_algorithm(number):
    case, year, _ = read("cla_cases").iloc[number]
    runs, surveys, expected = (read(f"cla_{name}", case=case) for name in ("catches", "surveys", "expected"))
    rows = [(y, run.catch_per_year) for run in runs.itertuples() for y in range(run.first_year, run.last_year + 1)]
    zeros, surveys = surveys.query("estimate == 0"), surveys.query("estimate > 0").set_index("year")
    section = {"kind": "survey", "table": surveys[["estimate", "cv"]].reset_index()}
    if len(links := read("cla_correlations", case=case)):
        matrix = pd.DataFrame(np.eye(len(surveys)), surveys.index, surveys.index)
        for _, one, other, correlation in links.itertuples(index=False):
            matrix.loc[one, other] = matrix.loc[other, one] = correlation
        matrix = (matrix * np.outer(surveys["cv"], surveys["cv"])).rename(columns=str).reset_index()
        section |= {"table": section["table"].drop(columns="cv"), "year_covariance": {"table": matrix}}
    model = jw.build(
        years=[1880, int(year)],
        dynamics={"kind": "logistic", "r": 0.04, "K": 1e6, "z": 2},
        catches={} if "no_catch" in case else {"landed": {"table": pd.DataFrame(rows, columns=["year", "catch"])}},
        observations={"surveys": section},
        management={"zeros": [{"year": row.year, "one_sighting": row.zero_multiplier} for row in zeros.itertuples()]},
        rules={
            row.tuning: {"kind": "cla", "percentile": row.alpha, "slope": row.slope, "phase_out_after": 100}
            for row in expected.itertuples()
        },
    )
    tolerance = 0.005 if len(zeros) else 0.002
    assert jw.limit(model, year=int(year)).limits == pytest.approx(
        dict(expected[["tuning", "limit"]].to_numpy()), rel=tolerance
    )


@pytest.mark.parametrize("name", BASE)
def test_the_trials_without_noise(name):
    model, setup, expected = (
        base_trial(name, rules=FINER),
        read("trial_setup", trial=name).iloc[0],
        read("trial_deterministic", trial=name),
    )
    np.testing.assert_allclose(
        model.summary()["value"][["A", "z", "K"]], setup[["A", "z", "K_mature"]].astype(float), rtol=1e-4
    )
    ours = (
        jw.trial(model, replicates=1)
        .trajectories.pivot(index="year", columns="quantity", values="median")
        .loc[expected["year"]]
    )
    np.testing.assert_allclose(ours["depletion"], expected["mature"] / setup["K_mature"], atol=1e-3)
    np.testing.assert_allclose(ours["catch"][:20], expected["catch"][:20], atol=0.005 * expected["catch"].max())


@pytest.mark.parametrize("number", range(3))
def test_replayed_surveys_give_the_same_catches(number):
    """The surveys are the study's own, and the trial draws none."""
    (name, _), expected = list(read("trial_replay").groupby(["trial", "replicate"]))[number]
    table = expected[["estimate", "cv"]].assign(year=2000 + expected["survey_year"])
    surveys = {"surveys": {"kind": "survey", "table": table, "component": "older"}}
    keys = {
        "years": [1970, 2099],
        "catches": {"past": {"amount": 1, "years": [1970, 1999]}},
        "management": {"surveys": ["surveys"]},
    }
    model = base_trial(
        name,
        observations=surveys,
        **keys,
        trial={"years": [2000, 2100], "survey": {"first_year": 2100, "deterministic": True}},
    )
    ours = jw.trial(model, replicates=1).trajectories.query("quantity == 'catch'").set_index("year")["median"]
    np.testing.assert_allclose(
        ours[2000 + expected["limit_year"]], expected["catch"], atol=0.01 * expected["catch"].max()
    )


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.long] * (name != "F2-T1-D1")) for name in BASE])
def test_the_table_of_johnson_and_punt(name):
    table = pd.read_csv(FOLDER / "iwc_trials/johnson_punt_2015.csv").query("rule == 'adopted' and years == 100")
    errors = read("trial_numpy_check", trial=name, row="standard_error").iloc[0, 2:].astype(float)
    published = table.set_index("trial").loc[name, errors.index].astype(float)
    ours = pd.Series(jw.trial(jw.load("rmp-trials", scenario=name)).statistics["cla"])[errors.index]
    gaps = ((ours - published).abs() - 0.0005).clip(lower=0) / (np.sqrt(2) * errors + 1e-4)
    print(f"{name}: {(gaps < 2).sum()} of {len(gaps)} within two errors; the worst is {gaps.max():.1f}")
    assert gaps.max() < 4


@pytest.mark.parametrize("number", range(9))
def test_wades_trials(number):
    for expected_cv, suffix in ((0.2, ""), (0.8, "-imprecise")):
        found = jw.trial(jw.load("rmp-trials", scenario=f"wade-{number}{suffix}"), replicates=500)
        for row in read("pbr_trials", trial=number, cv=expected_cv).itertuples():
            ours, errors = (table[f"pbr-{row.recovery_factor:g}"] for table in (found.statistics, found.errors))
            for key, theirs in (
                ("final_5", row.logistic_5),
                ("final_median", row.logistic_50),
                ("above_mnpl", row.logistic_prob_above_mnpl),
            ):
                assert abs(ours[key] - theirs) < 4.5 * errors[key] + 0.003, (row, key)
