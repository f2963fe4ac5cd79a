import re
from pathlib import Path

import pandas as pd
import pytest
from test_public_surface import study_keys

import jaxwhale as jw
from jaxwhale.api.model import load_all
from jaxwhale.io.catalogue import bundled, copy_study


def edited(folder, *changes, study="simple"):
    copy_study(study, folder)
    for name, old, new in changes:
        text = (folder / name).read_text(encoding="utf-8")
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1), encoding="utf-8")
    return folder


@pytest.mark.parametrize(
    ("name", "old", "new", "clue"),
    [
        ("study.toml", "format = 1", "format = 2", "study.toml: this file has format 2"),
        (
            "study.toml",
            "variance =",
            "varience =",
            "observations.surveys.varience: unknown key. Did you mean 'variance'",
        ),
        ("study.toml", 'K = "K"', 'K = "KK"', "dynamics.K: there is no parameter 'KK'"),
        ("study.toml", "msyl = 0.6", "msyl = 60", "dynamics.msyl: this must be"),
        ("study.toml", "[0, 0.118]", "[0.118, 0]", "parameters.r: the lower bound"),
        ("study.toml", '"log-uniform", bounds = [1000,', '"uniform", bounds = [-1000,', "dynamics.K must be above 0"),
        ("study.toml", "[1950, 2025]", "[1950, 19025]", "limit of 5,000 years"),
        ("study.toml", "[1950, 2025]", "[1960, 2025]", "catches.csv, row 2: year 1950 is outside"),
        ("study.toml", '"abundance", year = 2025', '"abundance", year = 2052', "derived.N_2025.year: 2052 is outside"),
        ("study.toml", '"abundance.csv"', '"abundanse.csv"', "abundance.csv"),
        ("study.toml", "[2026, 2046]", "[2020, 2046]", "recorded catches from 2020"),
        ("study.toml", 'profile = ["r", "K"]', 'profile = ["k"]', "Did you mean 'K'"),
        ("abundance.csv", "2005,8520", "2005,0", "abundance.csv, row 3"),
        ("abundance.csv", "2005", "1989", "abundance.csv, row"),
        ("abundance.csv", "0.17", "35", "cv_unit"),
    ],
)
def test_bad_input_names_the_place_and_the_cause(tmp_path, name, old, new, clue):
    with pytest.raises(jw.InputError) as caught:
        jw.load(edited(tmp_path, (name, old, new)))
    assert clue in str(caught.value)


@pytest.mark.parametrize(
    ("study", "name", "old", "new", "clue"),
    [
        (
            "wg-minke-synthetic",
            "study.toml",
            "[derived]",
            "[projection]\nyears = [2007, 2020]\n[derived]",
            "recorded catches from 2007",
        ),
        (
            "wg-fin",
            "study.toml",
            '"q1", year = 2008',
            '"depletion", year = 2008, component = "birth_rate"',
            "is a rate",
        ),
        ("wg-fin", "study.toml", '"q1", year = 2008', '"q1", year = 2008, component = "total"', "the dynamics decide"),
        ("egi-fin", "recaptures.csv", "\n1966,WI,WI,M,", "\n1966,WI,WI,M,50", "recaptures in a catch of"),
        ("egi-fin", "recaptures.csv", "\n1966,WI,WI,M,", "\n1966,WI,WI,M,20", "marks placed in WI"),
    ],
)
def test_sections_that_contradict_each_other_are_refused(tmp_path, study, name, old, new, clue):
    with pytest.raises(jw.InputError, match=clue):
        load_all(edited(tmp_path, (name, old, new), study=study), None, None)


def test_check_lists_every_problem_at_once(tmp_path, command):
    changes = [
        ("abundance.csv", "8520", "-8520"),
        ("catches.csv", "1950,83", "1950,"),
        ("study.toml", '"uniform"', '"unifrom"'),
    ]
    done = command("check", edited(tmp_path, *changes, ("study.toml", "title", "titel")))
    assert done.returncode == 2
    for clue in ("abundance.csv, row 3", "catches.csv, row 2", "Did you mean 'uniform'", "Did you mean 'title'"):
        assert clue in done.stderr


def test_a_gap_in_the_catches_is_not_silent(tmp_path):
    assert "no row for 1990" in jw.load(edited(tmp_path, ("catches.csv", "1990,0\n", "")))._repr_html_()


@pytest.mark.parametrize(
    ("name", "old", "new", "clue"),
    [
        ("study.toml", '"catches.csv"', '"catches.csv"\nmultiplier = 0.15', "0.15 is unusual. It multiplies the catch"),
        ("study.toml", "[0, 0.118]", "[0, 11.8]", "dynamics.r: r, at about 5.9, is unusual"),
        ("study.toml", "[catches.landed]", '[catches.again]\ntable = "catches.csv"\n[catches.landed]', "count twice"),
        ("catches.csv", "1950,83", "1950,8300000", "is tiny beside the total catch"),
        ("abundance.csv", "0.17", "0.17%", "0.0017 is unusually small"),
    ],
)
def test_likely_slips_get_a_warning(tmp_path, name, old, new, clue):
    assert clue in jw.load(edited(tmp_path, (name, old, new)))._repr_html_()


def test_misnamed_headers_are_not_taken_for_a_wide_table(tmp_path):
    with pytest.raises(jw.InputError) as caught:
        jw.load(edited(tmp_path, ("abundance.csv", "year,estimate,cv", "Survey year,Whales,CV of estimate")))
    year, estimate = caught.value.problems
    assert 'columns = { year = "Survey year" }' in year
    assert 'columns = { estimate = "..." }' in estimate


def test_catches_by_sex_beside_a_total_are_not_passed_over():
    table = pd.DataFrame({"year": [1], "catch": [10], "female": [8], "male": [2]})
    dynamics = {"kind": "two-sex", "births": "constant", "survival": 0.95, "r": 0.04, "initial": 500}
    with pytest.raises(jw.InputError, match="columns female and male, which are not used"):
        jw.build(years=[1, 3], dynamics=dynamics, catches={"landed": {"table": table}})
    model = jw.build(years=[1, 3], dynamics=dynamics, catches={"landed": {"table": table, "female_share": 0.5}})
    assert "columns female and male, which are not used" in model._repr_html_()


def test_check_warns_of_catches_that_no_stock_can_bear(tmp_path, command):
    done = command("check", edited(tmp_path, ("catches.csv", "1950,83", "1950,830000")))
    assert "is not possible at any of 201 trial points" in done.stderr
    assert "No problems found" not in done.stdout


def test_scenarios_extend_drop_and_replace():
    model = jw.load("humpback-b", scenario="model3-x0.6")
    assert (model.areas, model.summary().loc["X", "value"]) == (("B1W", "B1E", "B2"), 0.6)
    assert "lambda_1" not in jw.load("egi-fin", scenario="all-movements").free


@pytest.mark.parametrize("study", bundled())
def test_every_bundled_scenario_loads_without_a_false_alarm(study):
    for model in load_all(study, None, None):
        assert model.free or study == "rmp-trials"
        assert [text for text in model._scenario.warnings if re.search("unusual|tiny|twice", text)] == []


def test_every_key_is_in_the_manual():
    docs = Path(__file__).parents[1] / "docs"
    manual = "".join(
        (docs / page).read_text(encoding="utf-8")
        for page in ("study-file.md", "data-formats.md", "own-model.md", "expressions.md", "rules.md")
    )
    assert {key for line in study_keys() if f"`{(key := line.split()[-1])}" not in manual.replace("`[", "`")} == set()
