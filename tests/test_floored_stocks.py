"""Stocks that a user's equations hold up with a floor, and the words that go with projections and tuning."""

import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw
from jaxwhale.api.trial import played_in, world_of
from jaxwhale.report.wording import SharedWords, Words

K, R = 3000.0, 0.06
FUTURE = [2021, 2041]
LOGISTIC = {"kind": "logistic", "r": R, "K": "K", "z": 1.0}
SURVEYS = pd.DataFrame({"year": [2012, 2019], "estimate": [2900, 3000], "cv": 0.2})


def study(dynamics, limit=0, **keys):
    return jw.build(
        **{
            "years": [2010, 2020],
            "dynamics": dynamics,
            "observations": {"seen": {"kind": "survey", "table": SURVEYS, "area": "all"}},
            "parameters": {"K": K},
            "rules": {"flat": {"kind": "custom", "limit": limit}},
        }
        | keys
    )


def grown(whales):
    return whales * (1 + R * (1 - whales / K))


def mean_kill(catch):
    whales, killed = K, []
    for _ in range(*FUTURE):
        killed.append(min(catch, grown(whales)))
        whales = grown(whales) - killed[-1]
    return np.mean(killed)


AS_SHARE = {
    "kind": "equations",
    "states": {"P": {"initial": "1", "next": f"max(P + {R} * P * (1 - P) - catch / K, 0.001)"}},
    "components": {"total": "P * K"},
}
IN_TWO_AREAS = {
    "kind": "equations",
    "areas": ["west", "east"],
    "states": {"N": {"initial": "K", "next": f"max(N + {R} * N * (1 - N / K) - catch, 3)"}},
}


@pytest.mark.parametrize(("dynamics", "where"), [(AS_SHARE, {}), (IN_TWO_AREAS, {"area": "west"})])
def test_a_floor_in_the_equations_is_no_living_stock(dynamics, where):
    """A catch of 400 takes the last whale in the ninth year."""
    objectives = {
        "stable": {"quantity": {"kind": "depletion", "year": 2041, "relative_to": 2036} | where, "above": 0.95},
        "grows": {"quantity": {"kind": "growth_rate", "year": 2041} | where, "above": 0},
    }
    trial = {"years": FUTURE, "relative_to": "start", "objectives": objectives} | where
    found = jw.trial(study(dynamics, 400, projection=where, trial=trial), replicates=1).statistics["flat"]
    assert (found["crashed"], found["stable"], found["grows"]) == (1, 0, 0)
    assert found["final_median"] < 1e-6
    assert found["yearly_catch"] == pytest.approx(mean_kill(400), abs=0.3)


def test_a_stock_that_is_held_steady_has_not_collapsed():
    """It stays at under 4% of what it would have grown to."""
    whales = 60.0
    for _ in range(2010, 2021):
        whales = grown(whales)
    trial = {"years": [2021, 2121], "relative_to": "no catch"}
    model = study(LOGISTIC | {"initial": 60}, grown(whales) - whales, trial=trial)
    played = played_in(world_of(model, None, 0, "trial"), 1, 0)["flat"]
    assert played.scores.lowest[0] < 0.04
    assert not played.collapsed[0]


def test_an_objective_says_which_conditions_and_years_it_means():
    objectives = {
        "healthy": {"quantity": {"kind": "depletion", "year": 2041}, "above": 0.9},
        "larger": {"quantity": {"kind": "depletion", "year": 2041, "relative_to": 2021}, "above": 1},
        "overhunted": {"quantity": {"kind": "msy"}, "below": "catch"},
    }
    shrinking = LOGISTIC | {"K": "K * (1 - max(year - 2021, 0) / 50)"}
    models = [study(one, projection={"years": FUTURE, "objectives": objectives}) for one in (shrinking, LOGISTIC)]
    assert not SharedWords(models).differ_on("healthy")
    words = Words(models[0])
    assert words.definition("healthy") == "stock in 2041 is above 90% of its unfished size, in the conditions of 2010"
    assert words.definition("larger") == "stock is larger in 2041 than in 2021"
    assert words.definition("overhunted") == (
        "maximum sustainable yield (in the conditions of 2010) is below the kill of every projected year"
    )


@pytest.mark.slow
def test_a_verdict_says_that_its_catches_include_other_deaths():
    """A limit of 25 leaves a hunt of 10."""
    own = {"kind": "custom", "limit": "whales", "settings": {"whales": {"value": 20, "bounds": [15, 35]}}}
    model = study(LOGISTIC, rules={"own": own}, management={"other_deaths": 15}, trial={"years": FUTURE})
    tuned = jw.tune(model, "own", target={"yearly_catch": 25}, replicates=20)
    assert tuned.settings["whales"] == pytest.approx(25, abs=0.02)
    assert tuned.verdict.endswith("Catches here include the other deaths.")


def test_a_catch_that_the_equations_take_from_all_areas_is_no_crash():
    pooled = {
        "kind": "custom",
        "areas": ["west", "east"],
        "initial": lambda p: p["K"] * np.array([0.001, 0.999]),
        "step": lambda whales, catch, p: whales - catch.sum() * whales / whales.sum(),
    }
    model = study(pooled, 50, projection={"area": "west"}, trial={"years": FUTURE, "relative_to": "start"})
    found = jw.trial(model, replicates=1).statistics["flat"]
    assert (found["crashed"], found["yearly_catch"], found["final_median"]) == pytest.approx((0, 50, 1 - 20 * 50 / K))
