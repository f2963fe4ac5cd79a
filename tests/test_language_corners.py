"""Where one part of the model language meets another."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_stock import CATCH, POINT, SURVEYS, YEARS, build, equations, landed, path, total

import jaxwhale as jw

AGES = {"kind": "age-structured", "K": "K", "survival": 0.95, "maturity_age": 8, "recruitment_age": 5, "r": "r", "z": 2}
GROWTH = "N + r * N * (1 - N / K)"
IN_W = {"surveys": {"kind": "survey", "table": SURVEYS, "area": "W"}}


def counts(table, **keys):
    return {"counts": {"kind": "measurement", "table": pd.DataFrame(table), "distribution": "poisson", **keys}}


@pytest.mark.parametrize("first", ["0.3 * K", 0])
def test_an_equilibrium_is_found_whatever_the_size_of_a_state_that_is_not_whales(first):
    dynamics = equations("N + r * N * (1 - last / K) - catch", "0.3 * K")
    dynamics["states"]["last"] = {"initial": first, "next": "N", "whales": False}
    model = build(dynamics=dynamics, derived={"msy": {"kind": "msy"}, "unfished": {"kind": "unfished"}})
    rng = np.random.default_rng(0)
    for r, K in zip(rng.uniform(0.01, 0.1, 40), np.geomspace(2e3, 1e7, 40), strict=True):
        found = model.quantities({"r": r, "K": K})
        assert [found["unfished"], found["msy"]] == pytest.approx([K, r * K / 4], rel=1e-6)


def test_a_reference_year_is_asked_for_where_births_balance_a_rate_that_varies():
    dynamics, catches = AGES | {"survival": "0.95 * (1 - 0.2 * (year == 2000))"}, landed(female_share=0.5)
    assert any("reference_year" in text for text in build(dynamics=dynamics, catches=catches)._scenario.warnings)
    chosen = build(dynamics=dynamics | {"reference_year": 1999}, catches=catches)
    assert not any("reference_year" in text for text in chosen._scenario.warnings)
    assert total(chosen).max() == pytest.approx(POINT["K"])


def test_msy_splits_the_catch_alike_however_the_removals_are_stated():
    states = {
        "J": {"initial": "0.2 * K", "next": "0.05 * A * (1 + 20 * r * (1 - total / K)) + 0.8 * J - catch_by"},
        "A": {"initial": "0.8 * K", "next": "0.95 * A + 0.2 * J - catch_landed"},
    }
    table = pd.DataFrame({"year": range(2000, 2010), "catch": 20})
    ways = [{"table": table.assign(catch=40)}, {"amount": "500 * r", "years": [2000, 2009]}]
    keys = {"dynamics": {"kind": "equations", "states": states}, "derived": {"msy": {"kind": "msy"}}}
    models = [build(catches=landed() | {"by": by}, **keys) for by in (*ways, {"table": table, "multiplier": 2})]
    first, *others = (float(model.quantities(POINT)["msy"]) for model in models)
    assert others == pytest.approx([first] * 2)

    def msy(r):
        return models[1].quantities(POINT | {"r": r})["msy"]

    assert jax.grad(msy)(0.08) == pytest.approx(float(msy(0.0801) - msy(0.0799)) / 2e-4, rel=1e-4)


def test_the_mean_of_a_covariate_includes_the_ages_that_gaps_fills():
    table = pd.DataFrame([{"year": year, "age": age, "value": 0.05} for year in YEARS for age in (0, 5, 10)])
    dynamics = {key: value for key, value in AGES.items() if key != "survival"} | {"plus_group": 10, "mortality": "M"}
    covariates = {"M": {"table": table, "gaps": "interpolate", "reference": "mean"}}
    assert total(build(dynamics=dynamics, covariates=covariates, catches={})) == pytest.approx(POINT["K"])


def test_a_state_by_age_that_is_not_whales_is_read_at_the_age_of_the_row():
    dynamics = equations(f"{GROWTH} - catch", ages=[0, 3])
    dynamics["states"]["size"] = {"initial": "4 + age", "youngest": 4, "next": "size", "whales": False}
    model = build(dynamics=dynamics, observations=counts({"year": 2000, "age": [0, 3], "value": [3, 9]}, mean="size"))
    assert model.nll(POINT) == pytest.approx(-stats.poisson.logpmf([3, 9], [4, 7]).sum())


def test_a_catch_must_be_taken_in_its_own_area():
    def model(west, east):
        dynamics = equations({"W": f"{GROWTH} - {west}", "E": f"{GROWTH} - {east}"}, areas=["W", "E"])
        return build(dynamics=dynamics, catches=landed(area="E"), observations=IN_W)

    with pytest.raises(jw.InputError, match="never take this catch in E"):
        model("catch", 0)
    assert total(model("in_area(catch, E)", 0))[1] == pytest.approx([POINT["K"] - CATCH[0], POINT["K"]])


@pytest.mark.parametrize("loss", ["N * r * log(effort) * late / 10", "lost"])
def test_where_protects_gradients_and_missing_years_in_equations(loss):
    covariates = {
        "effort": {"table": pd.DataFrame({"year": YEARS, "value": 5.0 * (YEARS >= 2010)})},
        "late": {"table": pd.DataFrame({"year": YEARS[10:], "value": 1.0})},
    }
    model = build(
        dynamics=equations(f"{GROWTH} - catch - where(effort > 0, {loss}, 0)"),
        formulas={"lost": "N * r * log(effort) * late / 10"},
        covariates=covariates,
    )
    expected = path(lambda N, year, C: N + 0.08 * N * (1 - N / 3000 - (year >= 2010) * np.log(5) / 10) - C, 3000)
    assert total(model) == pytest.approx(expected)
    slope = float(model.nll([0.08 + 1e-6, 3000]) - model.nll([0.08 - 1e-6, 3000])) / 2e-6
    assert jax.grad(model.nll)(np.array([0.08, 3000]))[0] == pytest.approx(slope, rel=1e-5)


def test_a_condition_on_one_area_does_not_hide_the_values_of_another():
    dynamics = equations("N + where(open > 0, sum_areas(N * share), 0) * r", areas=["W", "E"])
    formulas = {"open": {"W": 1, "E": 0}, "share": {"W": 0.1, "E": 0.2}}
    model = build(dynamics=dynamics, formulas=formulas, catches={}, observations=IN_W)
    assert total(model)[1] == pytest.approx([3000 + 900 * 0.08, 3000])


def test_a_missing_year_is_refused_if_an_estimate_decides_whether_it_is_read():
    dynamics = {"kind": "logistic", "K": "K", "z": 2, "r": "where(year > 2015 + 10 * r, r * late, r)"}
    with pytest.raises(jw.InputError, match="no value for 2000-2009"):
        build(dynamics=dynamics, covariates={"late": {"table": pd.DataFrame({"year": YEARS[10:], "value": 1.0})}})


def test_selectivity_and_the_sexes_need_no_ages():
    derived = {"share": {"kind": "expression", "value": "females / whales", "year": 2000}}
    model = build(dynamics=AGES, catches=landed(female_share=0.5, selectivity=1), derived=derived)
    assert model.quantities(POINT)["share"] == pytest.approx(0.5)
    by_age = build(dynamics=AGES | {"plus_group": 12}, catches=landed(female_share=0.5, selectivity="age >= 0"))
    assert total(model, component="1+") == pytest.approx(total(by_age, component="1+"))


def test_a_formula_is_not_reported_for_years_that_its_covariate_lacks():
    formulas, seen = (
        {"back": "lag(ice, 2)", "far": "lag(ice, 7)"},
        counts({"year": [2010], "value": [3]}, mean="3 + back + far"),
    )
    assert set(jw.fit(build(formulas=formulas, observations=seen).fix(**POINT)).yearly["name"]) == {"back"}


def test_there_is_no_catch_before_the_first_year():
    derived = {
        f"before_{year}": {"kind": "expression", "value": "lag(catch, 1)", "year": year} for year in (2000, 2001)
    }
    found = build(derived=derived).quantities(POINT)
    assert [found[name] for name in derived] == [0, CATCH[0]]


def test_settings_by_series_across_areas_with_equal_counts_and_a_covariate_for_one_series():
    table = {"year": [2002, 2002, 2015], "series": ["air", "air", "ship"], "area": ["W", "W", "E"], "value": [3, 3, 9]}
    model = build(
        dynamics={"kind": "logistic", "stocks": ["W", "E"], "r": "r", "K": "K", "z": 2},
        catches={},
        covariates={"late": {"table": pd.DataFrame({"year": YEARS[10:], "value": 2.0})}},
        observations=counts(table, mean={"air": "total / 1000", "ship": "late * total / 1000"}, several_a_year=True),
    )
    assert model.nll(POINT) == pytest.approx(-stats.poisson.logpmf([3, 3, 9], [3, 3, 6]).sum())


def test_shares_by_series():
    table = {"year": 2005, "series": list("aabb"), "age": [0, 1] * 2, "value": [3, 4, 5, 6]}
    seen = counts(table, distribution="multinomial", share={"a": "1 + age", "b": "1 + 3 * age"})
    model = build(dynamics=equations(f"{GROWTH} - catch", ages=[0, 1]), observations=seen)
    assert model.nll(POINT) == pytest.approx(-stats.binom.logpmf([4, 6], [7, 11], [2 / 3, 4 / 5]).sum())


def test_a_stock_with_no_state_of_whales_can_crash_and_refuses_process_error():
    states = {"P": {"initial": 1, "next": "P + r * P * (1 - P) - catch / K", "whales": False}}
    dynamics = {"kind": "equations", "states": states, "components": {"total": "P * K"}}
    with pytest.raises(jw.InputError, match="acts on the states of whales"):
        build(dynamics=dynamics, process_error={"sigma": 0.1})
    with pytest.warns(jw.UntrustedWarning, match="crash"):
        jw.fit(build({"r": 0.05, "K": 500}, dynamics=dynamics))
