import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxwhale as jw

YEARS = np.arange(1, 31)
CATCH = np.random.default_rng(0).uniform(0, 25, (30, 2))
BY_SEX = pd.DataFrame({"year": YEARS, "F": CATCH[:, 0], "M": CATCH[:, 1]})
AGES = {"kind": "age-structured", "K": 1000, "mortality": 0.05, "r": 0.2, "z": 2.0}


def model(dynamics, catches=None, **more):
    return jw.build(years=[1, 30], dynamics=dynamics, catches={"all": catches} if catches else {}, **more)


def ring(count):
    areas = [f"A{i}" for i in range(count)]
    links = [
        {"from": a, "to": areas[i - 1], "rate": {"female": 0.1, "male": 0.02 * (i + 1)}} for i, a in enumerate(areas)
    ]
    sizes = {area: 1000 + 100 * i for i, area in enumerate(areas)}
    return AGES | {
        "areas": areas,
        "K": sizes,
        "movement": links,
        "maturity_age": 8,
        "recruitment_age": {"female": 3, "male": 5},
    }


@pytest.mark.parametrize(
    "dynamics",
    [
        AGES | {"maturity_age": 2, "recruitment_age": 6},
        AGES | {"maturity_age": 1, "recruitment_age": 1},
        AGES
        | {
            "maturity_age": 7,
            "recruitment_age": 4,
            "selectivity": "ramp",
            "juvenile_survival": 0.8,
            "last_juvenile_age": 9,
        },
        ring(3),
        ring(8) | {"density_scope": "overall"},
        {"kind": "two-sex", "births": "inertia", "survival": 0.95, "K": 1000, "z": 0.1, "inertia": 0.5},
        {"kind": "two-sex", "births": "regulated", "survival": 0.95, "K": 1000, "msyr": 0.02, "msyl": 0.6},
        {"kind": "logistic", "K": 1000, "r": 0.1, "msyl": 0.6},
    ],
)
def test_an_unfished_stock_stays_at_K(dynamics):
    sizes = list(dynamics["K"].values()) if "areas" in dynamics else [1000]
    np.testing.assert_allclose(model(dynamics).abundance({})["total"], np.tile(sizes, (30, 1)), rtol=1e-10)


@pytest.mark.parametrize("count", [3, 8])
def test_movement_conserves_whales(count):
    """With one density for all, the total must behave like a single area. No age is caught before it is mature."""
    shared = {"density_scope": "overall", "maturity_age": 5, "recruitment_age": 5}
    moving = model(ring(count) | shared, {"table": BY_SEX, "area": "A1"}).abundance({})["total"]
    single = model(AGES | shared | {"K": sum(ring(count)["K"].values())}, {"table": BY_SEX}).abundance({})["total"]
    np.testing.assert_allclose(moving.sum(1), single[:, 0], rtol=1e-9)
    assert moving[-1, 2] < 1200  # the catch in A1 is felt next door


@pytest.mark.parametrize("births", ["constant", "regulated", "inertia"])
def test_two_sex_dynamics_match_a_plain_loop(births):
    s, K, r, z, iota = 0.94, 1200, 0.05, 0.15 if births == "inertia" else 2.3, 0.4
    keys = {"constant": {"r": r}, "regulated": {"r": r, "z": z, "K": K}, "inertia": {"z": z, "K": K, "inertia": iota}}[
        births
    ]
    start = K if births == "inertia" else 900
    derived = {"replacement": {"kind": "replacement_yield", "year": 30}}
    ours = model(
        {"kind": "two-sex", "births": births, "survival": s, "initial": start} | keys,
        {"table": BY_SEX},
        derived=derived,
    )
    female, male, totals, b = start / 2, start / 2, [], 2 * (1 - s) / s
    for catch in [*CATCH[:-1], (0, 0)]:
        totals.append(N := female + male)
        if births != "inertia":
            b = 2 * (1 + r * (1 - (births == "regulated") * (N / K) ** z) - s) / s
        elif len(totals) > 1:
            b *= (N / totals[-2]) ** -z * (totals[-2] / K) ** (-iota * z)
        mothers = s * (female - catch[0])
        female, male = mothers * (1 + b / 2), s * (male - catch[1]) + mothers * b / 2
    np.testing.assert_allclose(ours.abundance({})["total"][:, 0], totals, rtol=1e-10)
    assert ours.quantities({})["replacement"] == pytest.approx(female + male - totals[-1])


@pytest.mark.parametrize(("msyr", "msyl", "start"), [(0.015, 0.5, 300), (0.07, 0.7, 950)])
def test_two_sex_msy_and_q1_match_the_yield_curve(msyr, msyl, start):
    derived = {name: {"kind": name} for name in ("r", "z", "msy")} | {"q1": {"kind": "q1", "year": 1}}
    dynamics = {
        "kind": "two-sex",
        "births": "regulated",
        "survival": 0.9,
        "K": 1000,
        "msyr": msyr,
        "msyl": msyl,
        "initial": start,
    }
    found = {name: float(value) for name, value in model(dynamics, derived=derived).quantities({}).items()}
    peak = minimize_scalar(lambda N: N / (1 + found["r"] * (1 - (N / 1000) ** found["z"])) - N, bounds=(1, 1000))
    assert (peak.x / 1000, -peak.fun / peak.x, -peak.fun) == pytest.approx((msyl, msyr, found["msy"]), rel=1e-6)
    assert found["q1"] == pytest.approx(
        0.9 * found["msy"] if start > 1000 * msyl else min(0.9 * found["msy"], msyr * start)
    )


def test_logistic_shape_and_uncertain_catches():
    table = pd.DataFrame({"year": YEARS, "low": CATCH[:, 0], "high": CATCH.sum(1)})
    catches = {"table": table, "position": "u", "periods": [{"years": [3, 9], "multiplier": 1.5}]}
    ours = model({"kind": "logistic", "K": 900, "r": 0.08, "msyl": 0.7}, catches, parameters={"u": 0.25})
    z, N = brentq(lambda z: (1 + z) ** (-1 / z) - 0.7, 1, 20), [900.0]
    for year, (low, more) in zip(YEARS[:-1], CATCH, strict=False):
        N.append(N[-1] * (1 + 0.08 * (1 - (N[-1] / 900) ** z)) - (low + 0.25 * more) * (1.5 if 3 <= year <= 9 else 1))
    np.testing.assert_allclose(ours.abundance({})["total"][:, 0], N, rtol=1e-10)


def test_q1_applies_msyr_to_the_harvested_whales_of_each_area():
    model = jw.build(
        years=[1, 2],
        dynamics={
            "kind": "age-structured",
            "areas": ["A", "B"],
            "K": 1000,
            "initial": {"A": 900, "B": 200},
            "mortality": 0.04,
            "maturity_age": 8,
            "recruitment_age": 5,
            "msyr": 0.02,
            "msyl": 0.6,
            "msy_component": "recruited",
        },
        derived={"msy_A": {"kind": "msy", "area": "A"}, "q1": {"kind": "q1", "year": 1}},
    )
    found, recruited = model.quantities({}), model.abundance({})["recruited"][0]
    assert recruited[1] < 180
    assert found["q1"] == pytest.approx(0.9 * found["msy_A"] + 0.02 * recruited[1])


def test_a_harvest_rate_over_like_areas_is_that_of_each():
    dynamics = {"kind": "age-structured", "areas": ["a", "b"], "K": 2000, "survival": 0.95, "r": 0.1, "z": 2}
    rate = {"kind": "maximum", "component": "harvest_female"}
    model = jw.build(
        years=[1, 5],
        dynamics=dynamics | {"maturity_age": 3, "recruitment_age": 2},
        catches={"c": {"table": pd.DataFrame({"year": 2, "area": ["a", "b"], "catch": 80}), "female_share": 0.5}},
        derived={"both": rate, "one": rate | {"area": "a"}},
    )
    assert model.quantities({}) == pytest.approx(dict.fromkeys(["both", "one"], 80 / (2000 * 0.95**2)))
