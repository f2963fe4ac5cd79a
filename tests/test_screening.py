"""Cells and labels that could be misread, in every kind of table: codes, R's habits, percentages and groups of ages."""

import re
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxwhale as jw
from jaxwhale.api.model import scenario_of
from jaxwhale.io.study.assemble import assemble
from jaxwhale.io.study.recipe import Recipe
from jaxwhale.io.tables import Column, TableOptions, read_matrix, read_table
from jaxwhale.io.tables.ages import AGE

R_NA = -(2**31)
YEARS = list(range(2000, 2008))
ANOMALIES = [0.3, -1.2, 2.1, 0.8, -0.4, -2.5]
GROWTH = {"kind": "logistic", "r": 0.05, "K": "K", "z": 1}
AT_K = {"K": 1000.0}


def read(values, **options):
    table = (
        values
        if isinstance(values, pd.DataFrame | bytes)
        else pd.DataFrame({"value": values}).reset_index(names="year")
    )
    columns = [Column("year", "year"), Column("series", "label", False), Column("value", "number", allow_missing=True)]
    return read_table(table, "t", TableOptions(table="t", **options), columns, key=("series", "year"), value="value")


def refusal(function, *arguments, **keys):
    with pytest.raises(jw.InputError) as caught:
        function(*arguments, **keys)
    return str(caught.value)


def remedy(message, key):
    return tomllib.loads(re.search(rf"`({key} = .*?)`", message)[1])


def build(**sections):
    return jw.build(
        **{"years": [2000, 2007], "dynamics": GROWTH, "parameters": {"K": {"bounds": [100, 9000]}}} | sections
    )


def measured(table, **keys):
    return {"seen": {"kind": "measurement", "table": pd.DataFrame(table), **keys}}


@pytest.mark.parametrize(
    "code", [-999, -999.9, -9999, -99, -99.99, -9.99, 99, 99.99, 999, 9999, 1e20, -1e34, 9.96921e36, -32768, 32767]
)
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_a_code_is_refused_and_both_remedies_work(code, precision):
    values = np.array([*ANOMALIES, code, code], precision).astype(float)
    message = refusal(read, values)
    assert "t, row 8, column 'value'" in message
    assert "rows 8, 9" in message
    np.testing.assert_array_equal(
        read(values, **remedy(message, "missing_values"))["value"], [*values[:6], np.nan, np.nan]
    )
    np.testing.assert_array_equal(read(values, **remedy(message, "real_values"))["value"], values)


@pytest.mark.parametrize(
    "values",
    [
        [40, 62, 99, 75],
        [0, 3, 12, 31, 99],
        [99, 350, 420, 510],
        [8200, 9999, 9100],
        [6000, 9999],
        [999, 1004, 1013, 1021],
        [71.5, 88.2, 99.9, 93.0],
        [-1, 1, 1, -1],
        [-1, 0, 1, 0],
        [-80, -99, 40, 110],
        [99, 99, 99],
    ],
)
def test_a_value_among_similar_ones_is_no_code(values):
    assert read(values)["value"].tolist() == values


def test_codes_hide_neither_behind_each_other_nor_behind_another_series():
    assert refusal(read, [1.2, -999, -9999, -999, 1.4]).count("looks like a code") == 2
    assert "'-999'" in refusal(read, [0, 5200, 130, -999])
    wide = pd.DataFrame({"year": YEARS[:4], "north": [1.1, 999, 0.9, 1.3], "south": [800, 1200, 999, 1500]})
    for table in (wide, wide.melt("year", var_name="series")):
        message = refusal(read, table)
        assert message.count("looks like a code") == 1
        assert "row 3" in message
    assert np.isnan(read(wide, missing_values={"north": 999})["value"]).tolist() == [False, True, *[False] * 6]
    assert "is no column" in refusal(read, wide, missing_values={"nort": 999})


@pytest.mark.parametrize(
    ("sections", "header"),
    [
        (lambda x: {"catches": {"c": {"table": pd.DataFrame({"year": YEARS[:4], "catch": x})}}}, "catch"),
        (lambda x: {"covariates": {"ice": {"table": pd.Series(x, YEARS[:4], name="ice")}}}, "ice"),
        (lambda x: {"observations": {"s": {"kind": "index", "table": pd.Series(x, YEARS[:4], name="cpue")}}}, "cpue"),
        (
            lambda x: {
                "observations": measured(
                    {"year": YEARS[:4], "value": 3, "days": x}, distribution="poisson", mean="days"
                )
            },
            "days",
        ),
    ],
)
def test_every_kind_of_table_is_screened(sections, header):
    assert f"row 4, column '{header}': '9999' looks like a code" in refusal(build, **sections([12, 15, 9999, 11]))


def test_a_code_in_years_that_are_left_out_does_no_harm():
    table = pd.DataFrame({"year": YEARS[:4], "catch": [12, 15, 11, 9999]})
    assert build(catches={"c": {"table": table, "years": [2000, 2002]}}).abundance(AT_K)["total"][1, 0] == 988


def test_a_matrix_is_screened_and_may_come_from_r():
    text = b",Ship.A,X2nd.ship\nShip A,0.04,0.01\n2nd ship,0.01,%s\n"
    labels, matrix = read_matrix(text % b"0.09", "m", TableOptions(table="m"))
    assert (labels, matrix.tolist()) == (("Ship A", "2nd ship"), [[0.04, 0.01], [0.01, 0.09]])
    assert "looks like a code" in refusal(read_matrix, text % b"999", "m", TableOptions(table="m"))


def test_the_integer_na_of_r_is_missing_in_every_form():
    for kind in ("int32", "int64", "float32", "float64"):
        np.testing.assert_array_equal(read(np.array([4, R_NA, 6], kind))["value"], [4, np.nan, 6])
    np.testing.assert_array_equal(read(b"year;value\n1;4,5\n2;-2.147484e+09\n")["value"], [4.5, np.nan])
    table = pd.DataFrame({"year": [2000, 2001], "series": 1, "value": 3})
    for column in ("year", "series"):
        holed = table.assign(**{column: [table[column][0], R_NA]})
        assert "marks a missing value" in refusal(read, holed)
        assert "marks a missing value" in refusal(read, holed, where={column: int(table[column][0])})


def test_a_stray_full_stop_makes_no_new_series():
    table = pd.DataFrame({"year": [2000, 2001], "series": ["north", "north."], "value": 3})
    assert "row 3, column 'series'" in refusal(read, table)
    assert len(set(read(table, where={"series": ["north", "north."]})["series"])) == 2


def test_area_names_and_row_numbers_as_r_writes_them():
    columns = [Column("year", "year"), Column("area", "label", choices={a: a for a in ("West Bay", "3-N")})]
    text = b"X,year,West.Bay,X3.N\n1,2000,5,6\n2,2001,7,8\n3,2002,9,10\n"
    table = read_table(
        text, "t", TableOptions(table="t"), [*columns, Column("catch", "number")], key=("year", "area"), value="catch"
    )
    assert table["catch"][table["area"] == "West Bay"].tolist() == [5, 7, 9]
    assert table["catch"][table["area"] == "3-N"].tolist() == [6, 8, 10]


SURVEYS = {"year": [2002, 2006], "value": [900.0, 1150.0]}


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        ("error", {"distribution": "gamma", "cv": "error"}),
        ("cv", {"distribution": "lognormal", "log_sd": "sqrt(log(1 + cv**2))"}),
        ("cv", {"distribution": "normal", "sd": "cv * total"}),
    ],
)
def test_a_column_of_cvs_in_percent_is_refused_until_its_unit_is_given(column, keys):
    def nll(cvs, **more):
        return build(observations=measured(SURVEYS | {column: cvs}, mean="total", **keys, **more)).nll(AT_K)

    message = refusal(nll, [20, 30])
    assert nll([20, 30], **remedy(message, "cv_unit")) == pytest.approx(nll([0.2, 0.3]))


GAMMA_NLL = -stats.gamma.logpdf(SURVEYS["value"], np.array([0.2, 0.3]) ** -2, scale=[40, 90]).sum()


def gamma(cv, columns, **sections):
    return build(observations=measured(SURVEYS | columns, distribution="gamma", mean="total", cv=cv), **sections)


def test_an_expression_may_convert_a_percentage_itself():
    assert gamma("cv / 100", {"cv": [20, 30]}).nll(AT_K) == pytest.approx(GAMMA_NLL)


def test_a_cv_in_percent_is_refused_in_any_setting():
    parameters = {"K": {"bounds": [100, 9000]}, "extra": {"bounds": [0, 1]}, "fixed": 25}
    covariates = {"noise": {"table": pd.Series(20.0, YEARS)}}
    for cv in (20, "fixed", "noise", "sqrt(error**2 + extra**2)", "100 * error / value * 10"):
        message = refusal(gamma, cv, {"error": [20, 30]}, parameters=parameters, covariates=covariates)
        assert "observations.seen.cv: a CV or log-scale error of" in message
    survey = {"kind": "survey", "table": pd.DataFrame(SURVEYS).rename(columns={"value": "estimate"}), "sigma": 20}
    assert "write 0.2" in refusal(build, observations={"s": survey})
    for keys in ({"sigma": "fixed"}, {"sigma": "noise"}, {"sigma": 0.2, "additional_variance": "fixed**2"}):
        message = refusal(build, observations={"s": survey | keys}, parameters=parameters, covariates=covariates)
        assert "looks like a percentage" in message


@pytest.mark.parametrize("header", ["value", "estimate", "N"])
def test_a_spread_may_name_the_value_and_keeps_it_in_simulation(header):
    table = {"year": SURVEYS["year"], header: SURVEYS["value"], "se": [180, 345]}
    keys = {"distribution": "gamma", "mean": "total"} | ({"columns": {"value": "N"}} if header == "N" else {})
    model = build(observations=measured(table, cv=f"se / {header}", **keys))
    assert model.nll(AT_K) == pytest.approx(GAMMA_NLL)
    assert "copy the column" in refusal(build, observations=measured(table, cv=0.2, **keys | {"mean": header}))
    if header == "value":
        data = jax.vmap(lambda key: model.simulate(AT_K, key)["seen"])(jax.random.split(jax.random.key(1), 4000))
        np.testing.assert_allclose(data.std(0), [200, 300], rtol=0.06)


@pytest.mark.parametrize(
    ("label", "spellings"),
    [
        ("1", ["X1", "Age.1", "Age_1", "age1", "a1", "1.0", "1 yr"]),
        ("15+", ["15+", "15 +", ">=15", "≥ 15", ">14", "15plus", "15 and over", "X15.", "X15..", "Age.15.", "a15+"]),
        ("<=2", ["<=2", "<3", "2-", "2 and under"]),
        ("0-4", ["0-4", "0 – 4", "age 0 to 4", "X0.4"]),
        (None, ["1.5", "age 0.5", "4-2", "-1", "X1990", "adult", "<0"]),
    ],
)
def test_spellings_of_ages(label, spellings):
    assert {AGE.other_spellings(text) for text in spellings} == {label}


# 1000 calves a year, of which 0.8 survive each year, with a plus group at 6.
NUMBERS = 1000 * np.r_[0.8 ** np.arange(6), 0.8**6 / 0.2]
STATE = {"initial": "K * 0.8**age / where(age == 6, 0.2, 1)", "next": "0.8 * n", "youngest": "K"}
AGED = {"kind": "equations", "ages": [0, 6], "states": {"n": STATE}}
COUNTS = np.array([[19, 17, 12, 61], [25, 14, 15, 70]])
SHARES = np.r_[NUMBERS[:3], NUMBERS[3:].sum()] / NUMBERS.sum()


def composition(headers, counts=COUNTS, long=False, **keys):
    table = pd.DataFrame(counts, pd.Index([2002, 2005], name="year"), headers).reset_index()
    table = table.melt("year", var_name="age") if long else table
    return build(dynamics=AGED, observations=measured(table, **{"distribution": "multinomial", "share": "n"} | keys))


def multinomial_nll(shares, counts=COUNTS):
    return -sum(stats.multinomial.logpmf(row, row.sum(), shares / shares.sum()) for row in counts)


@pytest.mark.parametrize(
    ("headers", "keys"),
    [
        (["0", "1", "2", "3+"], {}),
        (["0", "1", "2", ">2"], {"long": True}),
        (["X0", "X1", "X2", "X..3"], {}),
        (["0", "1", "2", "3"], {"plus_group": True}),
        (["0", "1", "2", "3+"], {"share": "where(age < 3, n, sum_ages(n * (age >= 3)))"}),
    ],
)
def test_a_plus_group_is_set_against_the_sum_of_the_models_ages(headers, keys):
    assert composition(headers, **keys).nll(AT_K) == pytest.approx(multinomial_nll(SHARES))


def test_minus_groups_and_ranges_are_added_up_and_simulated_alike():
    model = composition(["<=1", "2", "3-4", "5+"])
    shares = np.add.reduceat(NUMBERS, [0, 2, 3, 5]) / NUMBERS.sum()
    assert model.nll(AT_K) == pytest.approx(multinomial_nll(shares))
    data = jax.vmap(lambda key: model.simulate(AT_K, key)["seen"])(jax.random.split(jax.random.key(2), 2000))
    np.testing.assert_allclose(data.mean(0), np.outer(COUNTS.sum(1), shares).ravel(), atol=0.5)


def test_unclear_ages_are_refused():
    assert "no plus sign" in refusal(composition, list("0123"))
    assert composition(list("0123"), plus_group=False).nll(AT_K) == pytest.approx(multinomial_nll(NUMBERS[:4]))
    assert "Raise the model's plus group to 9" in refusal(composition, ["0", "1", "2-8", "9+"])
    assert "overlap" in refusal(composition, ["0", "1", "2+", "3"])
    assert "check.names" in refusal(composition, ["X0", "X1", "X2", "X..5"])
    assert "read as classes" in refusal(composition, ["0", "1", "2", "3+"], long=True, columns={"class": "age"})
    assert "age_groups" in refusal(composition, ["0", "1", "2", "3+"], share="where(age == 3, 2.56, 0.8**age)")


def test_samples_that_add_up_to_100_need_their_size():
    percent = np.array([[20, 15, 15, 50], [18, 17, 12, 54]])
    assert "percentages or counts" in refusal(composition, ["0", "1", "2", "3+"], percent)


def test_other_measurements_add_up_whales_and_refuse_to_guess_at_a_mean():
    table = {"year": 2003, "age": ["2", "3+"], "value": [7, 24]}
    model = build(dynamics=AGED, observations=measured(table, distribution="poisson", mean="0.01 * n"))
    assert model.nll(AT_K) == pytest.approx(-stats.poisson.logpmf([7, 24], [6.4, 25.6]).sum())
    lengths = measured(table, distribution="normal", mean="5 * age", sd=2)
    assert "age_groups" in refusal(build, dynamics=AGED, observations=lengths)


def test_a_covariates_value_holds_at_each_age_of_its_group():
    weights = {"weight": {"table": pd.DataFrame({"age": ["0-1", "2", "3+"], "value": [1, 2, 5]})}}
    model = build(
        dynamics=AGED,
        covariates=weights,
        derived={"mass": {"kind": "expression", "value": "sum_ages(weight * n)", "year": 2003}},
    )
    assert model.quantities(AT_K)["mass"] == pytest.approx(NUMBERS @ [1, 1, 2, 5, 5, 5, 5])


@pytest.mark.slow
def test_a_fit_reports_groups_by_their_ages():
    table = pd.DataFrame({"year": 2003, "age": ["2", "3+"], "value": [7, 24]})
    fitted = jw.fit(build(dynamics=AGED, observations=measured(table, distribution="poisson", mean="0.01 * n"))).fitted
    assert list(fitted["series"]) == ["seen, age 2", "seen, age 3+"]
    np.testing.assert_allclose(fitted["predicted"], [31 * 0.2, 31 * 0.8], rtol=1e-4)


def test_the_model_of_a_saved_result_opens_despite_a_code():
    table = pd.DataFrame({"year": YEARS[:4], "catch": [12, 15, 11, 999]})
    recipe = scenario_of(build(catches={"c": {"table": table, "real_values": [999]}})).recipe
    del recipe.settings["catches"]["c"]["real_values"]
    assert "looks like a code" in refusal(assemble, recipe, None, {})
    assert "looks like a code" in " ".join(assemble(Recipe.saved(vars(recipe)), None, {}).warnings)
