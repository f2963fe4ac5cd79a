import json

import conjugate
import pandas as pd
import pytest

import jaxwhale as jw
from jaxwhale.io.catalogue import copy_study


@pytest.fixture
def study(tmp_path):
    copy_study("simple", tmp_path)
    return tmp_path


def add(study, text):
    with (study / "study.toml").open("a", encoding="utf-8") as file:
        file.write(text)


def without_the_time(record):
    return record | {"provenance": record["provenance"] | {"created": None}}


def test_python_and_the_command_say_the_same(study, command):
    add(study, '[scenarios.base]\n[scenarios.small]\nparameters.K = { prior = "uniform", bounds = [100, 200] }\n')
    found, done = jw.check(study), command("check", study, "--json", "--save", study / "check.jaxwhale")
    assert (done.returncode, found.ok, list(found.scenarios)) == (0, True, ["base", "small"])
    assert without_the_time(json.loads(done.stdout)) == without_the_time(found.to_dict())
    assert jw.load_result(study / "check.jaxwhale").to_dict() == json.loads(done.stdout)
    assert "Scenario small is not possible" in found.warnings[0]
    assert "K is free from 100 to 200" in repr(found)
    assert found.summary().loc["K", "upper"] == 100_000
    landed = found.data.query("table == 'catches.landed'")["value"].sum()
    assert landed == pd.read_csv(study / "catches.csv", comment="#")["catch"].sum()


def test_every_error_comes_back_at_once(study, command):
    add(study, "[scenarios.a]\nparameters.K = { start = 5000 }\n[scenarios.b]\nrun.steps = ['limit']\n")
    with pytest.warns(jw.UntrustedWarning, match="2 errors") as heard:
        found = jw.check(study)
    assert heard[0].filename == __file__
    assert ["a prior" in found.problems[0], "no rules" in found.problems[1], found.ok] == [True, True, False]
    done = command("check", study, "--json")
    assert (done.returncode, json.loads(done.stdout)["problems"]) == (2, list(found.problems))
    assert json.loads(done.stdout)["scenarios"] is None
    assert jw.load_result(found.save(study / "failed")).problems == found.problems
    assert "no rules" in found._repr_html_()
    with pytest.raises(jw.InputError, match="no rules"):
        _ = found.model


def test_a_model_is_checked_with_its_fixed_values():
    model = conjugate.model(catches={"landed": {"amount": 500, "years": [1, 3]}})
    assert jw.check(model).verdict == "No problems found."
    assert "is not possible at these values" in jw.check(model, fix={"K": 600}).warnings[0]


def test_a_label_is_stray_only_if_no_scenario_has_its_name(study):
    add(study, '[scenarios.a]\nlabels = { extra = "x", msyy = "y" }\n[scenarios.b]\nderived.extra = "2 * K"\n')
    assert jw.check(study).warnings == (
        "labels.msyy: no quantity, objective or rule has this name. Did you mean 'msy'?",
    )
    assert jw.check(study, scenarios="a").warnings == ()
