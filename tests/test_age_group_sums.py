"""Rows that cover several ages: what is added up over them, and what is not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxwhale as jw

# 1000 calves a year, of which 0.8 survive each year, with a plus group at 6.
NUMBERS = 1000 * np.r_[0.8 ** np.arange(6), 0.8**6 / 0.2]
STATES = {
    "n": {"initial": "K * 0.8**age / where(age == 6, 0.2, 1)", "next": "0.8 * n", "youngest": "K"},
    "fat": {"initial": 2, "next": "where(age > 4, 0.5, 1) * fat", "youngest": 2, "whales": False},
}
TABLE = {"year": 2001, "age": ["0-1", "2", "3+"], "value": [1700, 700, 2400]}
GROUPED, YOUNGEST = np.add.reduceat(NUMBERS, [0, 2, 3]), np.array([0, 2, 3])
PLUS_BY_HAND = "where(age < 3, n, sum_ages(n * (age >= 3)))"


def build(table=TABLE, **keys):
    return jw.build(
        years=[1980, 2001],
        dynamics={"kind": "equations", "ages": [0, 6], "states": STATES},
        parameters={"K": {"bounds": [100, 9000]}, "top": 3},
        formulas={"seen": "1 * n", "root": "sqrt(seen)"},
        observations={"o": {"kind": "measurement", "table": pd.DataFrame(table), **keys}},
    )


def nll(table=TABLE, **keys):
    return build(table, **keys).nll({"K": 1000.0})


@pytest.mark.parametrize(
    ("sd", "keys", "expected"),
    [
        ("100 + 10 * age", {}, 100 + 10 * YOUNGEST),
        ("100 + 10 * age", {"age_groups": "sum"}, 100 + 10 * YOUNGEST),
        ("5 + root", {"age_groups": "sum"}, 5 + np.sqrt(GROUPED)),
        ("0.1 * n", {}, 0.1 * GROUPED),
    ],
)
def test_a_spread_takes_the_whales_of_the_group_and_is_not_added_up(sd, keys, expected):
    right = -stats.norm.logpdf(TABLE["value"], GROUPED, expected).sum()
    assert nll(distribution="normal", mean="n", sd=sd, **keys) == pytest.approx(right)


def test_an_expression_that_adds_up_every_group_is_left_as_it_is():
    both = f"where(age <= 1, sum_ages(n * (age <= 1)), {PLUS_BY_HAND})"
    right = -stats.poisson.logpmf(TABLE["value"], GROUPED)
    assert nll(distribution="poisson", mean=both) == pytest.approx(right.sum())
    young = {"year": 2001, "age": ["0-1", "2"], "value": [1700, 700]}
    minus = "where(age <= 1, sum_ages(n * (age <= 1)), n)"
    assert nll(young, distribution="poisson", mean=minus) == pytest.approx(right[:2].sum())
    by_series = TABLE | {"series": ["a", "a", "b"]}
    assert nll(by_series, distribution="poisson", mean={"a": minus, "b": PLUS_BY_HAND}) == pytest.approx(right.sum())


@pytest.mark.parametrize("share", [PLUS_BY_HAND, PLUS_BY_HAND.replace("3", "top")])
def test_an_expression_that_may_miss_a_group_is_refused(share):
    with pytest.raises(jw.InputError, match="each of the groups 0-1, 3"):
        build(distribution="multinomial", share=share)


def test_a_state_that_is_not_whales_is_not_added_up_unasked():
    with pytest.raises(jw.InputError, match="not clear that this expression adds up"):
        build(distribution="normal", mean="fat", sd=1)


def test_percentages_are_found_although_rounding_leaves_one_sample_further_from_100():
    def composition(oldest):
        table = pd.DataFrame([[20, 15, 12, 10, 8, 7, n] for n in oldest]).assign(year=range(1990, 1996))
        return build(table, distribution="multinomial", share="n")

    with pytest.raises(jw.InputError, match="percentages or counts"):
        composition([28, 29, 28, 26, 28, 28])
    composition([28, 33, 21, 26, 28, 40])


def test_a_code_for_the_whole_table_leaves_the_age_of_that_number():
    table = {"year": 2001, "age": [0, 1], "value": [990, 0]}
    found = nll(table, distribution="poisson", mean="n", missing_values=[0])
    assert found == pytest.approx(-stats.poisson.logpmf(990, 1000))
