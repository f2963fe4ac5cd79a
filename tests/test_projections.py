import json

import numpy as np
import pandas as pd
import plain_stock as stock
import pytest

import jaxwhale as jw

RAMP = {2021: 300, 2022: 200, 2023: 0, 2024: 100}
SURPLUS = {"kind": "replacement_yield", "year": 2020}


def posterior_of(multiplier=1.0, **projection):
    model = stock.model(
        catch_keys={"multiplier": multiplier},
        derived={"surplus": SURPLUS},
        projection={"years": [2021, 2025], "objectives": {"covered": {"quantity": "surplus", "above": "catch"}}}
        | projection,
    )
    return jw.sample(model, method="sir", draws=500, min_ess=500)


@pytest.fixture(scope="module")
def posterior():
    return posterior_of()


def final(projection):
    return projection.quantities.set_index("catch")["median"].to_dict()


def test_a_named_quantity_feels_the_projected_catch_also_as_a_threshold():
    derived = {"late": {"kind": "depletion", "year": 2020}, "lowest": {"kind": "minimum_depletion"}}
    objectives = {"healthy": {"quantity": "late", "above": 0.5}, "past": {"quantity": "lowest", "below": "late"}}
    model = stock.model(
        surveys=stock.SURVEYS[:1], derived=derived, projection={"years": [2000, 2015], "objectives": objectives}
    )
    posterior = jw.sample(model, method="sir", draws=500, min_ess=500)
    K, years = posterior.draws["K"].ravel(), np.arange(stock.FIRST, stock.LAST)
    depletion = stock.path(K, catches=stock.CATCH[:-1] + 170 * ((years >= 2000) & (years < 2015))) / K
    chances = jw.project(posterior, catch=[0, 170]).probabilities
    assert chances["healthy"][170] == pytest.approx((depletion[-1] > 0.5).mean())
    assert chances["past"][170] == pytest.approx((depletion.min(0) < depletion[-1]).mean())
    assert chances["healthy"][170] < chances["healthy"][0] - 0.3


def test_data_after_the_first_projected_year_get_a_warning():
    posterior = jw.sample(stock.model(projection={"years": [2000, 2015]}), method="sir", draws=500, min_ess=500)
    assert any("surveys go on after 2000" in text for text in jw.project(posterior, catch=10).warnings)


@pytest.mark.parametrize("catch", [RAMP, pd.Series(RAMP), [RAMP], pd.Series(RAMP).rename(str)])
def test_a_catch_by_year_is_one_plan(posterior, catch):
    numbers = stock.path(posterior.draws["K"].ravel(), catches=[*stock.CATCH, *RAMP.values()])
    assert final(jw.project(posterior, catch=catch)) == pytest.approx({"by year": np.median(numbers[-1])})


def test_named_and_constant_catches_side_by_side(posterior, tmp_path):
    named = jw.project(posterior, catch={"flat": dict.fromkeys(RAMP, 60), "ramp": RAMP, "same": 60})
    mixed = jw.project(posterior, catch=[60, RAMP])
    assert final(named) == {"flat": final(mixed)[60], "ramp": final(mixed)["by year"], "same": final(mixed)[60]}
    # An objective against the catch must hold in every year.
    assert mixed.probabilities["covered"]["by year"] == (posterior.draws["surplus"] > 300).mean()
    assert mixed.probabilities["covered"][60] == (posterior.draws["surplus"] > 60).mean() > 0
    loaded = jw.load_result(mixed.save(tmp_path / "mixed"))
    assert json.dumps(loaded.to_dict()) == json.dumps(mixed.to_dict())
    assert list(loaded.summary()) == ["60", "by year"]
    assert all(loaded.plot(kind).axes for kind in ("abundance", "objectives"))


def test_a_series_by_year_in_a_build(posterior):
    assert final(jw.project(posterior_of(catch=pd.Series(RAMP)))) == final(jw.project(posterior, catch=RAMP))


def test_a_series_without_years_still_lists_catches(posterior):
    assert list(jw.project(posterior, catch=pd.Series([0, 50])).crashed) == [0, 50]


@pytest.mark.parametrize(
    ("catch", "clue"),
    [
        ({2021: 5, 2022: 5}, "no catch for 2023 and 1 more"),
        (RAMP | {2025: 1}, "2025, which is no year.*2021 to 2024"),
        (RAMP | {2022: -1}, "zero or more"),
        (pd.DataFrame({"year": [2021], "catch": [1]}), "one column"),
        (pd.Series({"2021/22": 5, "2022/23": 0}), "no year of the projection"),
        ([], "found none"),
    ],
)
def test_a_catch_by_year_is_not_guessed_at(posterior, catch, clue):
    with pytest.raises(jw.InputError, match=clue):
        jw.project(posterior, catch=catch)


def test_the_projected_multiplier_is_stated_or_warned_of():
    silent = posterior_of(1.3)
    assert "projection.multiplier" in " ".join(jw.project(silent, catch=100).warnings)
    assert "multiplier" not in " ".join(jw.project(silent, catch=0).warnings)
    model = stock.model(
        catch_keys={"multiplier": "lost"},
        parameters={"K": {"bounds": [3000, 30000]}, "lost": {"prior": "uniform", "bounds": [1.1, 1.5]}},
        derived={"surplus": SURPLUS},
        projection={"years": [2021, 2025], "multiplier": "lost", "catch": [100]}
        | {"objectives": {"covered": {"quantity": "surplus", "above": "catch"}}},
    )
    posterior = jw.sample(model, method="sir", draws=500, min_ess=500)
    projection, (K, lost, surplus) = jw.project(posterior), (posterior.draws[n][0] for n in ("K", "lost", "surplus"))
    numbers = stock.path(K, catches=np.outer([*stock.CATCH, *[100] * 4], lost))
    assert final(projection) == pytest.approx({100: np.median(numbers[-1])})
    assert projection.probabilities["covered"][100] == (surplus > 100 * lost).mean()
    assert "multiplier" not in " ".join(projection.warnings)


@pytest.mark.slow
def test_catches_by_year_in_a_study_file_and_on_the_command_line(tmp_path, command):
    command("init", "simple", tmp_path)
    study = tmp_path / "study.toml"
    text = study.read_text(encoding="utf-8").replace("[2026, 2046]", "[2026, 2028]").replace("2046", "2028")
    study.write_text(text.replace("[0, 50, 100]", "[0, { 2026 = 90, 2027 = 10 }]"), encoding="utf-8")
    written, typed = (
        json.loads(command("project", tmp_path, "--method", "sir", "--json", *words).stdout)
        for words in ((), ("--catch", 0, "--catch", "2026=90,2027=10"))
    )
    assert written["quantities"] == typed["quantities"]
    assert [row["landed"] for row in typed["schedules"]] == [90, 10]
    assert command("project", tmp_path, "--catch", "2026:90").returncode == 2
