"""Dynamics of kind "equations", against built-in dynamics and plain loops."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from small_stock import CATCH, LOGISTIC, POINT, SURVEYS, YEARS, build, equations, landed, path, total

import jaxwhale as jw

PELLA = "N + r * N * (1 - (N / K) ** 2) - catch"
DERIVED = {kind: {"kind": kind} for kind in ("msy", "msyr", "msyl", "unfished", "minimum_depletion")}
DERIVED |= {kind: {"kind": kind, "year": 2012} for kind in ("depletion", "replacement_yield", "q1")}


def same_quantities(ours, theirs, point=POINT):
    for evaluate in (lambda model: model.quantities(point), lambda model: jax.jacfwd(model.quantities)(point)):
        found, expected = (jax.tree.leaves(evaluate(model)) for model in (ours, theirs))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_numerical_reference_points_and_their_gradients_are_the_closed_forms():
    start = {"initial": "0.6 * K"}
    ours = build(dynamics=equations(PELLA, **start), derived=DERIVED)
    same_quantities(ours, build(dynamics=LOGISTIC | start, derived=DERIVED))
    assert 1e9 < ours.nll({"r": 0.08, "K": 800.0}) < 2e9


def test_ages_equal_the_built_in_ones():
    built_in = {"kind": "age-structured", "K": "K", "survival": 0.95, "maturity_age": 4, "recruitment_age": 1}
    built_in |= {"r": "r", "z": 2, "calves_from": "previous-year"}
    stated = {
        "kind": "equations",
        "ages": [0, 6],
        "start_unfished": True,
        "states": {
            "N": {
                "initial": 100,
                "next": "0.95 * N * (1 - (age >= 1) * catch / older)",
                "youngest": "sum_ages(N * (age >= 4)) * (0.05 / 0.95 ** 4 + r / 2 * (1 - (older / (0.95 * K)) ** 2))",
            }
        },
        "components": {"older": "sum_ages(N * (age >= 1))"},
    }
    derived = {kind: DERIVED[kind] for kind in ("msy", "unfished", "depletion", "replacement_yield")}
    ours = build(dynamics=stated, derived=derived)
    same_quantities(ours, build(dynamics=built_in, catches=landed(female_share=0.5), derived=derived))


def test_sexes_equal_the_built_in_ones():
    born = "0.95 * (F - catch_female) * (0.05 + r * (1 - (total / K) ** 2)) / 0.95"
    states = {
        "F": {"initial": "K / 2", "next": "0.95 * (F - catch_female) + born"},
        "M": {"initial": "K / 2", "next": "0.95 * (M - catch_male) + born"},
    }
    catches = landed(female_share=0.7)
    ours = build(
        dynamics={"kind": "equations", "by_sex": True, "states": states}, formulas={"born": born}, catches=catches
    )
    built_in = LOGISTIC | {"kind": "two-sex", "births": "regulated", "survival": 0.95}
    np.testing.assert_allclose(total(ours), total(build(dynamics=built_in, catches=catches)))


def test_areas_with_their_own_capacity_and_movement():
    following = "N + r * N * (1 - N / capacity) - catch + 0.1 * (sum_areas(N) * capacity / sum_areas(capacity) - N)"
    model = build(
        dynamics=equations(
            {"W": following, "E": f"{following} - 0.01 * in_area(N, W) * ice"}, "capacity", areas=["W", "E"]
        ),
        formulas={"capacity": {"W": "K", "E": 1000}},
        catches=landed(area="W"),
        observations={"surveys": {"kind": "survey", "table": SURVEYS, "area": "W"}},
    )

    def step(N, year, catch):
        K = np.array([3000, 1000])
        lost = [catch, 0.01 * N[0] * np.sin((year - 1995) / 2)]
        return N + 0.08 * N * (1 - N / K) + 0.1 * (N.sum() * K / 4000 - N) - lost

    np.testing.assert_allclose(total(model), path(step, np.array([3000.0, 1000.0])))


STAGES = {
    "kind": "equations",
    "states": {
        "pups": {"initial": "0.1 * K", "next": "adults * 0.1 * exp(10 * r * (1 - adults / K))"},
        "adults": {"initial": "K", "next": "0.95 * (adults - catch_older) + 0.5 * (pups - catch_young)"},
    },
    "components": {"deaths": "0.05 * (adults - catch_older)"},
}
TWO_CATCHES = {
    name: {"table": pd.DataFrame({"year": YEARS, "catch": share * CATCH})}
    for name, share in (("older", 0.75), ("young", 0.25))
}


def stage_step(state, catch):
    pups, adults = state
    return np.array(
        [adults * 0.1 * np.exp(0.8 * (1 - adults / 3000)), 0.95 * (adults - 0.75 * catch) + 0.5 * (pups - 0.25 * catch)]
    )


def test_stages_with_a_catch_each_and_their_yield():
    model = build(dynamics=STAGES, catches=TWO_CATCHES, derived={"msy": DERIVED["msy"]})
    expected = path(lambda state, year, catch: stage_step(state, catch), np.array([300.0, 3000.0]))
    np.testing.assert_allclose(total(model), expected.sum(1))
    np.testing.assert_allclose(total(model, component="deaths"), 0.05 * (expected[:, 1] - 0.75 * CATCH))

    def loss(rate):
        state = expected[0]
        for _ in range(3000):
            state = stage_step(state, rate * state.sum())
        return -rate * state.sum()

    assert model.quantities(POINT)["msy"] == pytest.approx(-minimize_scalar(loss, bounds=(0, 0.05)).fun, rel=1e-5)


def test_a_projection_must_say_which_catch_it_takes():
    def projected(**keys):
        model = build(dynamics=STAGES, catches=TWO_CATCHES, projection={"years": [2020, 2021], **keys})
        posterior = jw.sample(model, method="sir", min_ess=500, draws=101)
        return np.diff(jw.project(posterior, catch=[100, 0]).quantities["median"])[0]

    with pytest.raises(jw.InputError, match=r"projection\.series: say which"):
        projected()
    assert projected(series={"older": 0.2, "young": 0.8}) == pytest.approx(0.95 * 20 + 0.5 * 80)


def test_a_state_that_is_not_whales_may_be_negative_and_is_not_counted():
    dynamics = equations("N * exp(trend) - catch")
    dynamics["states"]["trend"] = {"initial": -0.01, "next": "0.5 * trend", "whales": False}
    expected = path(lambda N, year, catch: N * np.exp(-0.01 * 0.5 ** (year - 2000)) - catch, 3000)
    np.testing.assert_allclose(total(build(dynamics=dynamics)), expected)


@pytest.mark.parametrize("following", ["N * (1 + r) - catch", "N * (1 - r / 10) - catch"])
def test_a_stock_without_an_equilibrium_has_no_depletion(following):
    fit = jw.fit(build(dynamics=equations(following), derived=DERIVED).fix(**POINT))
    assert np.isnan([fit.estimates[name] for name in ("depletion", "msy")]).all()
    assert "no equilibrium" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("dynamics", "clue"),
    [
        (equations("N + r * N"), "catches.landed: the equations never take this catch"),
        (equations("N - catch", "N"), "initial: this cannot depend on the stock"),
        (equations("lag(N, 1) - catch"), "a state of its own"),
        (equations("n - catch"), "states.N.next: there is no parameter 'n'.*Did you mean 'N'"),
        (equations("N - catch", components={"a": "b", "b": "a"}), "depends on itself"),
        (equations("N - catch", components={"r": "N"}), "taken by parameters.r"),
        (equations("N * age - catch", ages=[0, 3]), "'age' changes with age, and this is one number"),
        (equations("in_area(N, X) - catch"), "there is no area 'X'"),
        (equations("N - catch", -5), "initial: '-5' must be at least 0"),
    ],
)
def test_mistakes_are_named(dynamics, clue):
    with pytest.raises(jw.InputError, match=clue):
        build(dynamics=dynamics)
