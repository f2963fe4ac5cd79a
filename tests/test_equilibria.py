"""Unfished equilibria, MSY and units in awkward models, against closed forms, plain loops and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import jaxwhale as jw
from jaxwhale.dynamics.crashes import supplied_step

POINTS = {kind: {"kind": kind} for kind in ("unfished", "msy", "msyr", "msyl")}
UNFISHED = {"unfished": POINTS["unfished"]}
GROWN = "N + r * N * (1 - N / K)"
TWO = ["W", "E"]
SEEN = pd.DataFrame({"year": [2000], "estimate": [900], "cv": 0.3})
slow = pytest.mark.slow


def state(initial, following, **keys):
    return {"initial": initial, "next": following, **keys}


def stock(states, free, derived=POINTS, dynamics=None, **keys):
    return jw.build(
        years=[2000, 2005],
        dynamics={"kind": "equations", "states": states, **(dynamics or {})},
        parameters={name: {"bounds": [0, 1e5]} for name in free},
        derived=derived,
        **keys,
    )


def caught(whales, **keys):
    return {"table": pd.DataFrame({"year": [2000], "catch": [whales]}), **keys}


def found(model, *names, **point):
    quantities = model.quantities(point)
    return [float(quantities[name]) for name in names]


def assert_as(model, truth, point, tolerance=1e-5):
    """The values, and their derivatives against differences of the truth. Errors are shares of each value."""
    point = {name: float(value) for name, value in point.items()}
    right = truth(**point)

    def ours(point):
        quantities = model.quantities(point)
        return ({name: quantities[name] for name in right},) * 2

    slopes, values = jax.jacfwd(ours, has_aux=True)(point)
    assert {name: float(value) for name, value in values.items()} == pytest.approx(right, rel=tolerance)
    for key, value in point.items():
        up, down = (truth(**point | {key: value * factor}) for factor in (1.001, 0.999))
        for name in right:
            change = (up[name] - down[name]) / 0.002
            assert slopes[name][key] * value == pytest.approx(change, abs=20 * tolerance * right[name]), (name, key)


def cause(model, **point):
    return " ".join(jw.fit(model.fix(**point)).warnings)


def test_an_allee_stock_settles_where_its_start_leads():
    model = stock({"N": state("N0", "N + r * N * (1 - N / 5000) * (N - A) / 5000 - catch")}, ["N0", "r", "A"])
    for threshold in (500, 4500):
        N = np.linspace(threshold, 5000, 1_000_001)
        surplus = 0.2 * N * (1 - N / 5000) * (N - threshold) / 5000
        for start in (1.001 * threshold, 9000):
            ours = found(model, "unfished", "msy", "msyl", N0=start, r=0.2, A=threshold)
            assert ours == pytest.approx([5000, surplus.max(), N[surplus.argmax()] / 5000], rel=1e-5)
        for start in (0.999 * threshold, threshold):
            assert np.isnan(found(model, *POINTS, N0=start, r=0.2, A=threshold)).all()
    assert found(model, "unfished", N0=600, r=1e-5, A=500) == pytest.approx([5000])


def test_the_nearer_of_two_stable_sizes_is_reached():
    following = "N * (1 - 0.1 * (N / 1000 - 1) * (N / 1000 - 1.3) * (N / 1000 - 2))"
    model = stock({"N": state("N0", following)}, ["N0"], UNFISHED)
    ours = [found(model, "unfished", N0=start)[0] for start in (10, 950, 1290, 1310, 3000)]
    assert ours == pytest.approx([1000, 1000, 1000, 2000, 2000])


def test_a_cycling_stock_has_no_unfished_size_and_breaks_a_limit_on_it():
    ricker = {"N": state("N0", "N * exp(r * (1 - N / 1000))")}
    model = stock(ricker, ["N0", "r"], UNFISHED, limits={"unfished": {"above": 10}})
    assert found(model, "unfished", N0=300, r=1.95) == pytest.approx([1000])
    for start, r in ((300, 2.1), (300, 3.0), (1000, 2.1)):
        assert np.isnan(found(model, "unfished", N0=start, r=r))
    with pytest.warns(jw.UntrustedWarning, match="A limit is broken.*unfished must have a value"):
        jw.fit(model.fix(N0=300, r=2.1))


@slow
def test_a_posterior_says_in_how_many_draws_there_is_no_equilibrium():
    model = jw.build(
        years=[2000, 2001],
        dynamics={"kind": "equations", "states": {"N": state(900, "N * exp(r * (1 - N / 1000))")}},
        parameters={"r": {"prior": "uniform", "bounds": [1.8, 2.6]}, "q": {"prior": "uniform", "bounds": [0.5, 2]}},
        observations={"seen": {"kind": "survey", "table": SEEN, "q": "q"}},
        derived={"depletion": {"kind": "depletion", "year": 2001}, "low": "depletion < 0.5"},
    )
    posterior = jw.sample(model, method="sir", draws=500, min_ess=500)
    cycling = posterior.draws["r"] > 2
    np.testing.assert_array_equal(np.isnan(posterior.draws["low"]), cycling)
    assert f"low ({cycling.mean():.1%} of draws): the stock has no equilibrium" in " ".join(posterior.warnings)
    assert posterior.summary().loc[["depletion", "low"], ["median", "lower", "upper"]].isna().all(axis=None)


@slow
def test_the_message_gives_the_cause():
    model = stock({"N": state("N0", "N * exp(r * (1 - N / 1000) - m)")}, ["N0", "r", "m"], UNFISHED)
    assert "growing or cycling" in cause(model, N0=300, r=2.1, m=0)
    assert "unstable" in cause(model, N0=1000, r=2.1, m=0)
    assert "dies out" in cause(model, N0=1000, r=0.1, m=0.2)


def logistic(r, K, **_):
    return {"unfished": K, "msy": r * K / 4, "msyr": r / 2, "msyl": 0.5}


def test_constants_lags_and_running_sums_leave_the_reference_points_alone():
    states = {
        "N": state("0.4 * K", "N + r * N * (1 - last / exp(log_K)) - catch"),
        "last": state(0, "N", whales=False),
        "log_K": state("log(K)", "log_K", whales=False),
        "years": state(0, "years + 1", whales=False),
        "killed": state(0, "killed + catch + 0.01 * N"),
    }
    model = stock(states, ["r", "K"], dynamics={"components": {"total": "N"}})
    assert_as(model, logistic, {"r": 0.06, "K": 4000})


@slow
def test_sub_stocks_that_share_a_capacity_end_as_their_path_decides():
    following = "N * (1 + rate * (1 - sum_areas(N) / K))"
    keys = {"dynamics": {"areas": TWO}, "formulas": {"rate": {"W": "r", "E": 0.05}}}
    west = {"west": {"kind": "unfished", "area": "W"}}
    model = stock({"N": state({"W": "N0", "E": 300}, following)}, ["r", "K", "N0"], west, **keys)

    def truth(r, K, N0):
        N = np.array([N0, 300])
        for _ in range(1000):
            N = N * (1 + np.array([r, 0.05]) * (1 - N.sum() / K))
        return {"west": N[0]}

    point = {"r": 0.1, "K": 4000.0, "N0": 100.0}
    assert_as(model, truth, point)
    backwards = jax.grad(lambda N0: model.quantities(point | {"N0": N0})["west"])(100.0)
    assert backwards == pytest.approx((truth(0.1, 4000, 100.1)["west"] - truth(0.1, 4000, 99.9)["west"]) / 0.2, 1e-4)


def test_msy_counts_only_the_catches_that_each_area_gives():
    following = {"W": f"{GROWN} - catch_coastal", "E": f"{GROWN} - open * catch_pelagic", "S": GROWN, "X": GROWN}
    model = stock(
        {"N": state({"W": "K", "E": "K", "S": "K", "X": 0}, following)},
        ["r", "K", "open"],
        dynamics={"areas": list(following)},
        catches={"coastal": caught(10, area="W"), "pelagic": caught(30, area="E")},
    )
    assert found(model, *POINTS, r=0.04, K=1000, open=1) == pytest.approx([3000, 20, 20 / 2000, 2 / 3])
    assert found(model, *POINTS, r=0.04, K=1000, open=0) == pytest.approx([3000, 10, 10 / 2500, 5 / 6])


@slow
@pytest.mark.parametrize("taken", ["0.01 * catch", "min(catch, 0.01 * N)"])
def test_msy_is_what_leaves_the_stock(taken):
    model = stock({"N": state("K", f"{GROWN} - {taken}")}, ["r", "K"])

    def capped(r, K):
        return {"msy": 0.01 * K * (1 - 0.01 / r), "msyl": 1 - 0.01 / r}

    assert_as(model, capped if "min" in taken else logistic, {"r": 0.06, "K": 4000})


@slow
def test_msy_is_withheld_if_the_yield_cannot_be_told_from_the_catch():
    model = stock({"N": state("K", f"({GROWN}) * (1 - share * catch / N)")}, ["r", "K", "share"])
    assert found(model, "msy", r=0.05, K=1000, share=1)[0] > 0
    assert "far fewer or far more whales" in cause(model, r=0.05, K=1000, share=0.3)


def test_a_male_biased_catch_peaks_where_the_males_run_out():
    states = {
        "F": state("K / 2", "0.95 * (F - catch_female) + b * F"),
        "M": state("K / 2", "0.95 * (M - catch_male) + b * F"),
    }
    keys = {"formulas": {"b": "0.05 + r * (1 - total / K)"}, "catches": {"landed": caught(50, female_share=0.1)}}
    model = stock(states, ["r", "K"], dynamics={"by_sex": True}, **keys)

    def truth(r, K):
        # With no males left, b = 0.95 × 0.9 × h, and the females need b = 0.05 + 0.95 × 0.1 × h.
        rate = 0.05 / (0.95 * 0.8)
        level = 1 - 0.095 * rate / r
        return {"msy": rate * level * K, "msyr": rate, "msyl": level}

    assert_as(model, truth, {"r": 0.06, "K": 4000})


@slow
def test_a_hockey_stick_peaks_at_the_edge_of_collapse():
    model = stock({"N": state("K", "0.95 * N + min((0.05 + r) * N, 0.05 * K) - catch")}, ["r", "K"])

    def truth(r, K):
        return {"msy": r * K * 0.05 / (0.05 + r), "msyr": r, "msyl": 0.05 / (0.05 + r)}

    assert_as(model, truth, {"r": 0.03, "K": 4000})


@slow
def test_the_higher_of_two_peaks_is_taken():
    keys = {"dynamics": {"areas": TWO}, "formulas": {"r": {"W": 0.01, "E": 0.2}, "K": {"W": 10_000, "E": "east"}}}
    model = stock({"N": state("K", f"{GROWN} - catch")}, ["east"], **keys)
    rates = np.linspace(0, 0.2, 200_001)
    for east in (400, 1000):
        yields = rates * (10_000 * np.maximum(1 - rates / 0.01, 0) + east * (1 - rates / 0.2))
        assert found(model, "msy", east=east) == pytest.approx([yields.max()], rel=1e-6)


@slow
def test_a_drop_to_a_lower_stable_size_hides_no_peak():
    model = stock(
        {"N": state(1000, "N + r * N * (1 - N / 1000) * (N / 1000 - gap) * (N / 1000 - 0.3) - catch")}, ["r", "gap"]
    )
    d = np.linspace(0, 1, 200_001)
    for r in np.linspace(0.3, 0.7, 5):
        for gap in (0.45, 0.55, 0.65):
            right = (1000 * r * d * (1 - d) * (d - gap) * (d - 0.3)).max()
            assert found(model, "msy", r=r, gap=gap) == pytest.approx([right], rel=1e-6)


@slow
def test_a_sanctuary_feeds_the_hunted_area():
    moved = f"{GROWN} + m * (sum_areas(N) - 2 * N)"
    model = stock({"N": state("K", {"W": f"{moved} - catch", "E": moved})}, ["r", "K", "m"], dynamics={"areas": TWO})

    def truth(r, K, m):
        def loss(rate):
            N = np.array([K, K])
            for _ in range(2000):
                N = N + r * N * (1 - N / K) + m * (N.sum() - 2 * N) - [rate * N[0], 0]
            return -rate * N[0]

        return {"msy": -min(minimize_scalar(loss, bounds=(0, 1)).fun, loss(1))}

    assert_as(model, truth, {"r": 0.08, "K": 1000, "m": 0.05})


@slow
def test_a_stated_unfished_size_must_be_an_equilibrium():
    model = stock({"N": state("K", f"{GROWN} - m * N", unfished="K")}, ["r", "K", "m"], UNFISHED)
    assert found(model, "unfished", r=0.05, K=1000, m=0) == [1000]
    assert "is no equilibrium" in cause(model, r=0.05, K=1000, m=0.002)


def built_in(dynamics, derived):
    return jw.build(years=[2000, 2001], dynamics=dynamics, derived=derived).quantities({})


def test_rates_and_levels_of_several_stocks_are_those_of_all_their_whales():
    stocks = {"kind": "logistic", "stocks": TWO, "r": {"W": 0.02, "E": 0.1}, "K": {"W": 9000, "E": 1000}, "z": 1}
    derived = POINTS | {"r": {"kind": "r"}, "z": {"kind": "z"}, "west": {"kind": "msy", "area": "W"}}
    apart = built_in(stocks, derived)
    assert [apart[name] for name in ("msy", "msyr", "z")] == pytest.approx([70, 70 / 5000, 1])
    mixed = built_in(stocks | {"grounds": {"shared": TWO}}, derived)
    assert np.isnan([apart["r"], mixed["msy"]]).all()
    assert mixed["west"] == pytest.approx(45)
    assert built_in(stocks | {"grounds": {"coast": ["E"]}}, derived)["msy"] == pytest.approx(25)


@slow
def test_linked_areas_of_different_biology_settle_away_from_K():
    dynamics = {"kind": "age-structured", "areas": TWO, "K": 1000, "maturity_age": 6, "recruitment_age": 4, "z": 2}
    dynamics |= {"r": 0.1, "survival": "s", "movement": [{"from": "W", "to": "E", "rate": 0.1}]}
    derived = {"unfished": {"kind": "unfished", "area": "W"}, "msy": {"kind": "msy"}}
    derived |= {"late": {"kind": "abundance", "year": 2900, "area": "W"}}
    model = jw.build(years=[2000, 2900], dynamics=dynamics, formulas={"s": {"W": 0.9, "E": 0.97}}, derived=derived)
    unfished, late, msy = found(model, "unfished", "late", "msy")
    assert unfished == pytest.approx(late)
    assert abs(late - 1000) > 10
    assert np.isnan(msy)


@slow
def test_msy_counts_males_that_are_recruited_late():
    dynamics = {"kind": "age-structured", "K": 1000, "K_component": "1+", "survival": 0.95, "maturity_age": 5, "z": 2}
    dynamics |= {"r": 0.2, "recruitment_age": {"female": 2, "male": 12}, "msy_component": "recruited"}
    ages = np.arange(600)

    def loss(rate):
        recruited = ages >= np.array([[2], [12]])
        numbers = np.cumprod(np.c_[np.ones(2), (0.95 * (1 - rate * recruited))[:, :-1]], 1)
        gain = 2 / numbers[0, 5:].sum() - 2 * 0.05 / 0.95**5
        return -rate * (numbers * recruited).sum() / numbers[:, 1:].sum() * 1000 * max(1 - gain / 0.2, 0) ** 0.5

    best = minimize_scalar(loss, bounds=(0, 0.06), options={"xatol": 1e-9})
    ours = built_in(dynamics, POINTS)
    assert [ours["msy"], ours["msyr"]] == pytest.approx([-best.fun, best.x], rel=1e-5)


SHARE = {"P": state(1, "P + r * P * (1 - P) - catch / K")}
RATE = {"N": state("K", "N + g * N * (1 - N / K) - catch"), "g": state("r", "g", whales=False)}


@pytest.mark.parametrize(
    ("states", "components", "name"),
    [
        (RATE, {}, "g"),
        (SHARE, {"total": "P * K"}, "P"),
        (RATE, {"level": "N / K"}, "level"),
        (RATE, {"calves": "0.1 * N", "ratio": "calves / total"}, "ratio"),
        (RATE, {"growth": "r * (1 - N / K)"}, "growth"),
    ],
)
def test_what_is_not_whales_is_not_added_over_areas(states, components, name):
    with pytest.raises(jw.InputError, match=f"'{name}' is not a number of whales"):
        stock(states, "rK", {"x": {"kind": "minimum", "component": name}}, {"areas": TWO, "components": components})


def test_whales_are_added_over_areas_however_they_are_written():
    components = {"arrivals": "0.001 * K", "born": "g * N", "room": "K - N", "seen": "N * p", "level": "N / K"}
    states = RATE | {"N": state("K / 2", f"{GROWN} + arrivals")}
    model = stock(states, "rKp", {}, {"areas": TWO, "components": components})
    table = jw.fit(model.fix(r=0.1, K=1000, p=0.5)).abundance.query("area == 'all' and year == 2001")
    right = {"total": 1052, "N": 1052, "arrivals": 2, "born": 105.2, "room": 948, "seen": 526}
    assert dict(zip(table["component"], table["estimate"], strict=True)) == pytest.approx(right)


@pytest.mark.parametrize(
    ("dynamics", "there"),
    [
        ({"states": {"P": state(0.1, "P - catch / 1000")}, "components": {"total": "1000 * P"}}, 100),
        ({"states": {"N": state(100, "0.9 * (N - catch)")}}, 100),
        ({"states": {"N": state(100, "max(1.1 * N - catch, 0)")}}, 110),
        ({"states": {"L": state("log(100)", "log(exp(L) - catch)", whales=False)},
          "components": {"total": "exp(L)"}}, 100),
        ({"kind": "custom", "initial": lambda p: 0.1, "step": lambda x, catch, p: 0.9 * (x - catch / 1000),
          "abundance": lambda x, p: {"total": 1000 * x}}, 100),
    ],
)  # fmt: skip
def test_uncaught_whales_are_counted_in_whales(dynamics, there):
    model = jw.build(years=[2000, 2001], dynamics={"kind": "equations"} | dynamics)._assessment

    @jax.jit
    def uncaught(whales):
        path = model.run({}, np.zeros(0))
        first, catch = path.dynamics.initial(path.rates), path.dynamics.no_catch
        return supplied_step(path.dynamics, path.rates, first, catch._replace(total=catch.total + whales)).uncaught[0]

    assert [uncaught(50.0), uncaught(400.0)] == pytest.approx([0, 400 - there])


@pytest.mark.parametrize("after", [None, 0])
def test_a_covariate_that_is_not_read_spoils_no_gradient(after):
    effort = pd.DataFrame({"year": [2000, 2001], "value": [3, after]}).dropna()
    model = stock(
        {"N": state(1000, "N - catch")},
        ["b"],
        {"left": {"kind": "abundance", "year": 2005}},
        covariates={"effort": {"table": effort}},
        formulas={"loss": "b * log(effort - 1)"},
        catches={"landed": caught(50, multiplier="1 + loss")},
    )
    assert jax.grad(lambda b: model.quantities({"b": b})["left"])(0.5) == pytest.approx(-50 * np.log(2))
