"""What counts as whales when K or the stock is stated indirectly, against sums worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw

LOGISTIC = {"N": {"initial": "K", "next": "N + 0.04 * N * (1 - N / K) - catch"}}
SURVIVING = {"N": {"initial": "K", "next": "x * (N - catch) + 0.05 * N * (2 - N / K)"}}
STRUCK = {"N": {"initial": "K", "next": "N + 0.04 * N * (1 - N / K) - catch - 0.5 * x"}}
IN_LOGS = {"n": {"initial": "log(K / 2)", "next": "log(N + 0.04 * N * (1 - N / K) - catch)", "whales": False}}
STAGES = {
    "x": {"initial": "0.05 * K", "next": "0.05 * adults * (2 - adults / K)"},
    "adults": {"initial": "K", "next": "0.95 * (adults + x) - catch"},
}
OF_LOGS = {"N": "exp(n)", "total": "N"}
CAPACITIES = ["exp(a)", {"W": 5000, "E": 3000}, {"W": "0.4 * exp(a)", "E": "0.6 * exp(a)"}, "5000 * exp(0.01 * a)"]


def build(states, components, K, derived, areas=("W", "E")):
    survey = pd.DataFrame({"year": [2005], "area": areas[0], "estimate": 3000, "cv": 0.2})
    return jw.build(
        years=[2000, 2005],
        dynamics={"kind": "equations", "areas": list(areas), "states": states, "components": components},
        formulas={"K": K},
        catches={"landed": {"table": pd.DataFrame({"year": 2001, "area": list(areas), "catch": 20})}},
        observations={"survey": {"kind": "survey", "table": survey}},
        parameters={"a": np.log(5000)},
        derived={"asked": derived},
    )


def summed(states, components, K):
    model = build(states, components, K, {"kind": "abundance", "year": 2000, "component": "x"})
    return float(model.quantities({})["asked"])


@pytest.mark.parametrize(
    ("states", "components", "K"),
    [
        *((LOGISTIC, {"x": "N / K"}, K) for K in CAPACITIES),
        (LOGISTIC, {"x": "exp(-catch / N)"}, "exp(a)"),
        (SURVIVING, {"x": "expit(a)"}, "exp(a)"),
        (IN_LOGS, OF_LOGS | {"x": "exp(n) / K"}, "exp(a)"),
    ],
)
def test_a_ratio_or_rate_is_not_added_over_areas(states, components, K):
    with pytest.raises(jw.InputError, match="'x' is not a number of whales"):
        summed(states, components, K)


@pytest.mark.parametrize(
    ("states", "components", "in_each_area"),
    [
        (LOGISTIC, {"x": "0.1 * N * (1.5 - N / K)"}, 250),
        (STRUCK, {"x": "4 * (year >= 2000)"}, 4),
        (IN_LOGS, OF_LOGS | {"x": "0.1 * N"}, 250),
        (STAGES, {"total": "adults + a * x"}, 250),
    ],
)
def test_whales_are_added_over_areas(states, components, in_each_area):
    assert summed(states, components, "exp(a)") == pytest.approx(2 * in_each_area)


def test_msy_is_a_catch_where_the_females_stand_for_both_sexes():
    states = {"F": {"initial": "K / 2", "next": "F + 0.04 * F * (1 - total / K) - 0.7 * catch"}}
    model = build(states, {"total": "2 * F"}, "exp(a)", {"kind": "msy"}, areas=("W",))
    assert float(model.quantities({})["asked"]) == pytest.approx(0.04 * 2500 / 4 / 0.7)
