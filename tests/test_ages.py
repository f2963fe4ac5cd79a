"""Rates by age and year, against a plain loop that keeps every age."""

import numpy as np
import pandas as pd
import pytest
from small_stock import CATCH, POINT, YEARS, build, ice, landed, total

import jaxwhale as jw

PLAIN = {
    "kind": "age-structured",
    "K": "K",
    "survival": 0.95,
    "maturity_age": 4,
    "recruitment_age": 2,
    "r": "r",
    "z": 2,
}
AGES = np.arange(13)


def aged(*without, **keys):
    return {key: value for key, value in PLAIN.items() if key not in without} | keys


def test_every_rate_by_age_and_year_with_a_catch_of_calves():
    dynamics = aged(
        *("survival", "maturity_age", "recruitment_age"),
        plus_group=12,
        mortality="0.03 + 0.1 / (1 + age) + 0.3 * (year == 2011)",
        calf_survival="0.7 + 0.1 * ice",
        maturity="expit(age - 5 + ice)",
        fecundity="(1 - 0.03 * age) * exp(0.3 * ice)",
        selectivity={"female": "min(age / 6, 1)", "male": "age >= 3"},
    )
    catches = landed(female_share=0.6)
    catches["calves"] = {"amount": "10 + ice", "years": [2000, 2020], "female_share": 0.5, "selectivity": "age == 0"}
    counted = {kind: {"kind": "maximum", "component": kind} for kind in ("calves", "deaths")}
    model = build(dynamics=dynamics, catches=catches, derived=counted)

    def life(year):
        survival = np.r_[0.7 + 0.1 * ice(year), np.exp(-0.03 - 0.1 / (1 + AGES[1:]) - 0.3 * (year == 2011))]
        return survival, (AGES > 0) / (1 + np.exp(5 - AGES - ice(year))) * (1 - 0.03 * AGES) * np.exp(0.3 * ice(year))

    survival, bearing = life(2000)
    stable = np.r_[1, np.cumprod(survival[:-1])] / np.where(AGES == 12, 1 - survival[-1], 1)
    balance, N = 2 / (stable @ bearing), np.tile(1500 * stable / stable.sum(), (2, 1))
    capacity, selectivity, rows = N[:, 1:].sum(), np.array([np.minimum(AGES / 6, 1), AGES >= 3]), []
    for year, catch in zip(YEARS, CATCH, strict=True):
        survival, bearing = life(year)
        left = N - N * selectivity * (catch * np.array([0.6, 0.4]) / (N * selectivity).sum(1))[:, None]
        left[:, 0] -= (10 + ice(year)) / 2
        rows.append((N.sum(), N[:, 0].sum(), (left * (1 - survival)).sum()))
        N = np.c_[np.zeros(2), (left * survival)[:, :-1]]
        N[:, -1] += left[:, -1] * survival[-1]
        N[:, 0] = N[0] @ bearing * (balance + 0.08 * (1 - (N[:, 1:].sum() / capacity) ** 2)) / 2
    ours = [total(model, component=name) for name in ("total", "calves", "deaths")]
    np.testing.assert_allclose(np.transpose(ours), rows)


def test_ages_stay_merged_unless_something_tells_them_apart():
    catches, yearly = landed(female_share=0.5), "0.95 - 0.1 * (year == 2005)"
    merged, apart = (
        build(dynamics=aged(survival=s, plus_group=30), catches=catches) for s in (yearly, f"{yearly} + 0 * age")
    )
    assert [model._assessment.dynamics.ages.oldest for model in (merged, apart)] == [4, 30]
    np.testing.assert_allclose(total(merged), total(apart))


@pytest.mark.parametrize("calves_from", ["same-year", "previous-year"])
@pytest.mark.parametrize("shape", [{"z": 2}, {"msyl": 0.6}])
def test_a_tiny_stock_grows_at_lambda_max(calves_from, shape):
    dynamics = aged("r", "z", lambda_max=1.04, initial=1e-3, calf_survival=0.8, calves_from=calves_from, **shape)
    model = build(dynamics=dynamics, catches={}, years=[1900, 2020], derived={"msyl": {"kind": "msyl"}})
    assert total(model)[-1] / total(model)[-2] == pytest.approx(1.04, abs=1e-6)
    assert "z" in shape or model.quantities(POINT)["msyl"] == pytest.approx(0.6)


@pytest.mark.parametrize("start", [{"initial_depletion": 0.6}, {"initial_harvest_rate": 0.01}])
def test_a_start_under_exploitation_stays_put_under_that_harvest(start):
    dynamics = aged(recruitment_age={"female": 2, "male": 5}, **start)
    first = build(dynamics=dynamics, catches={})
    recruited = {sex: total(first, component=f"recruited_{sex}") for sex in ("female", "male")}
    rate = start.get("initial_harvest_rate")
    if rate is None:
        assert total(first, component="1+")[0] == pytest.approx(0.6 * 0.95 * 3000)
        calves = total(first)[0] - total(first, component="1+")[0]
        rate = 1 - (1 - calves / 2 * 0.95**2 / recruited["female"][0]) / 0.95
    table = pd.DataFrame({"year": YEARS, "F": rate * recruited["female"][0], "M": rate * recruited["male"][0]})
    np.testing.assert_allclose(total(build(dynamics=dynamics, catches={"steady": {"table": table}})), total(first)[0])


def test_births_by_area_change_that_area_alone():
    food = pd.DataFrame({"year": YEARS, "W": 1.0, "E": np.where(YEARS < 2005, 1.0, 0.5)})
    common = {"catches": {}, "observations": {}, "covariates": {"food": {"table": food}}}
    both = total(build(dynamics=aged(areas=["W", "E"], fecundity="food"), **common))
    np.testing.assert_allclose(both[:, 0], 3000)
    np.testing.assert_allclose(both[:, 1], total(build(dynamics=aged(fecundity="1 - (year >= 2005) / 2"), catches={})))


def test_a_catch_of_more_calves_than_there_are_is_a_crash():
    catches = {"calves": {"amount": 200, "years": [2003, 2003], "female_share": 0.5, "selectivity": "age == 0"}}
    assert build(dynamics=aged(plus_group=5), catches=catches).nll(POINT) > 1e9


@pytest.mark.parametrize(
    ("dynamics", "clue"),
    [
        (aged(survival="0.9 + 0.001 * age"), "Set `plus_group`"),
        (aged(survival="0.9 + 0.02 * age", plus_group=8), "must be above 0 and below 1, but is 1"),
        (aged(r="r * age", plus_group=8), "'age' changes with age, and this is not by age"),
        (aged(selectivity="rampe"), "selectivity is one of"),
        (aged(birth_rate=0.3), "not regulated by density"),
    ],
)
def test_mistakes_are_named(dynamics, clue):
    with pytest.raises(jw.InputError, match=clue):
        build(dynamics=dynamics, catches={})


def test_areas_that_are_alike_share_one_life_table():
    """One for each area halves the speed of a gradient."""
    assert not jw.load("egi-fin")._assessment.dynamics.differs_by_area
