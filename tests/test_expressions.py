"""Expressions are arithmetic and nothing else, and mean the same wherever they stand."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_stock import CATCH, ICE, LOGISTIC, POINT, SURVEYS, YEARS, build, equations, ice, landed, path, total

import jaxwhale as jw
from jaxwhale.io.study.ranges import _of_operation
from jaxwhale.numerics.expressions import FUNCTIONS, Expression, parse
from jaxwhale.numerics.values import resolve

PYTHON = {"exp": math.exp, "abs": abs, "min": min, "max": max, "where": lambda holds, a, b: a if holds else b}
VALUES = {"a": 1.5, "b": -0.25}
FUZZ = settings(derandomize=True, deadline=None, database=None)


def value_of(text, **values):
    return resolve(Expression(text, parse(text), "test"), values)


def joined(parts):
    signs = st.sampled_from(["+", "-", "*", "<", ">=", "=="])
    return st.one_of(
        st.builds("{} {} {}".format, parts, signs, parts),
        st.builds("({})".format, parts),
        st.builds("-{}".format, parts),
        st.builds("({}) ** 2".format, parts),
        st.builds("{} / (1 + abs({}))".format, parts, parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
        st.builds("where({}, {}, {})".format, parts, parts, parts),
    )


ARITHMETIC = st.recursive(st.sampled_from(["a", "b", "2", ".5", "1e-1", "exp(b)"]), joined, max_leaves=8)


@settings(FUZZ, max_examples=300)
@given(ARITHMETIC)
def test_values_are_those_of_python_and_lie_in_the_range_that_is_foreseen(text):
    def foreseen(node):
        if node.kind == "name":
            return VALUES[node.value] - 0.3, VALUES[node.value] + 1
        return _of_operation(node, [foreseen(argument) for argument in node.arguments])

    expected, (low, high) = float(eval(text, PYTHON, VALUES)), foreseen(parse(text))
    assert value_of(text, **VALUES) == pytest.approx(expected, abs=1e-12)
    assert low - 1e-9 <= expected <= high + 1e-9


WORDS = [*"()+-*/,.<>=[]{}'\"\\#:; \n\0^@²µ", "**", "1", "1e999", "x", "lambda", "__import__", "if", *FUNCTIONS]


@settings(FUZZ, max_examples=3000)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(WORDS), max_size=14).map("".join)))
def test_any_text_is_parsed_or_refused_with_its_place(text):
    try:
        kinds = {node.kind for node in parse(text).walk()}
    except ValueError as error:
        kinds = set() if str(error).startswith("at character") else {str(error)}
    assert kinds <= {"number", "name", "chain", "compare", "negative", "power", *FUNCTIONS}


@pytest.mark.parametrize(
    ("text", "expected"),
    [("-2 ** 2", -4), ("2 ** 3 ** 2", 512), ("2 ** -1", 0.5), ("8 / 2 / 2", 2), ("logit(expit(3))", 3), ("lambda", 7)],
)
def test_powers_bind_as_in_mathematics_and_any_name_serves(text, expected):
    assert value_of(text, **{"lambda": 7.0}) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["where(x > 0, b * log(x), b)", "b + sqrt(x * b)", "b + x ** b", "where(x, b / x, b)"])
def test_a_gradient_survives_a_zero_and_a_branch_that_is_not_taken(text):
    assert jax.grad(lambda b: value_of(text, b=b, x=jnp.zeros(())))(0.5) == 1


def with_r(text, **changes):
    return build(dynamics=LOGISTIC | {"r": text}, **changes)


@pytest.mark.parametrize(
    ("text", "formulas", "clue"),
    [
        ("r ^ 2", {}, r"dynamics.r: at character 3 .* Write a power with \*\*"),
        ("r.real", {}, "character 2"),
        ("__import__('os')", {}, "there is no function '__import__'"),
        ("max(r)", {}, "two arguments or more"),
        ("(" * 40 + "r" + ")" * 40, {}, "nested more than 30"),
        ("-" * 1500 + "r", {}, "nested more than 30"),
        ("r" + " + r" * 600, {}, "the limit is 2,000"),
        ("r * icy", {}, "dynamics.r: there is no parameter 'icy'.*Did you mean 'ice'"),
        ("f", {"f": "g", "g": "2 * f"}, "depends on itself: [fg] needs [fg] needs [fg]"),
        ("f0", {f"f{i}": f"f{i + 1} * f{i + 1}" for i in range(60)} | {"f60": "r"}, "passes the limit"),
        ("f0", {f"f{i}": f"1 + f{i + 1}" for i in range(3000)} | {"f3000": "r"}, "passes the limit"),
        ("r", {"K": "2"}, "formulas.K: the name 'K' is taken by parameters.K"),
        ("r", {"ice": "2"}, "covariates.ice: the name 'ice' is taken by formulas.ice"),
        ("r", {"year": "2"}, "taken by the model itself"),
        ("r * total", {}, "dynamics.r = r \\* total: 'total' has no value here"),
        ("r * age", {}, "this needs ages"),
        ("r * lag(ice, 7)", {}, "covariates.ice: there is no value for 1993-1994, and dynamics.r needs one"),
        ("r * lag(ice, r)", {}, "whole number of years"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mistakes_get_the_key_and_the_cause(text, formulas, clue):
    with pytest.raises(jw.InputError, match=clue):
        with_r(text, formulas=formulas)


def test_a_string_that_is_a_parameters_name_keeps_that_meaning():
    model = with_r("r-1", more={"r-1": 0.08})
    np.testing.assert_array_equal(total(model), total(build()))


def test_settings_of_dynamics_and_catches_follow_the_year():
    model = build(
        formulas={"K_t": "K * exp(0.2 * lag(ice, 2))"},
        dynamics=LOGISTIC | {"r": "where(2004 <= year < 2007, -0.03, r)", "K": "K_t", "initial": "0.9 * K"},
        catches=landed(multiplier="1.3 - 0.02 * (year - 2000)"),
        derived={"depletion": {"kind": "depletion", "year": 2020}, "msy": {"kind": "msy"}},
    )

    def step(N, year, catch):
        r, K = -0.03 if 2004 <= year < 2007 else 0.08, 3000 * np.exp(0.2 * ice(year - 2))
        return N + r * N * (1 - (N / K) ** 2) - catch * (1.3 - 0.02 * (year - 2000))

    expected, first_K, found = path(step, 2700), 3000 * np.exp(0.2 * ice(1998)), model.quantities(POINT)
    np.testing.assert_allclose(total(model), expected)
    assert found["depletion"] == pytest.approx(expected[-1] / first_K)
    assert found["msy"] == pytest.approx(0.08 * 2 / 3 * first_K / 3**0.5)
    fit = jw.fit(model.fix(**POINT))
    assert "conditions of 2000" in fit.notes[0]
    np.testing.assert_allclose(fit.yearly["estimate"], 3000 * np.exp(0.2 * ice(YEARS - 2)))


@pytest.mark.parametrize(
    ("dynamics", "covariate", "level"),
    [
        ({"reference_year": 2007}, {}, ice(2007)),
        ({}, {"reference": 0}, 0),
        ({}, {"reference": "mean"}, ICE.value.mean()),
    ],
)
def test_reference_conditions_can_be_chosen(dynamics, covariate, level):
    model = build(
        covariates={"ice": {"table": ICE, **covariate}},
        random={"e": {"years": [2000, 2001]}},
        dynamics=LOGISTIC | {"K": "K * exp(ice + e)"} | dynamics,
        derived={"unfished": {"kind": "unfished"}},
    )
    assessment = model._assessment
    found = jax.jit(lambda: assessment.quantities(assessment.evaluate(np.array([0.08, 3000]), jnp.ones(2))))()
    assert found["unfished"] == pytest.approx(3000 * np.exp(level))


def test_a_die_off_in_two_sex_dynamics_is_not_made_up_for():
    dynamics = LOGISTIC | {"kind": "two-sex", "births": "regulated", "survival": "0.95 - 0.2 * (year == 2012)"}
    counted = {kind: {"kind": "abundance", "year": 2012, "component": kind} for kind in ("calves", "deaths")}
    model = build(dynamics=dynamics, catches={}, derived=counted)
    assert total(model)[[12, 13]] == pytest.approx([3000, 3000 * 0.75 / 0.95])
    found = model.quantities(POINT)
    assert (found["deaths"], found["calves"]) == pytest.approx((750, 2250 * 0.05 / 0.95))


SURVIVAL = LOGISTIC | {"kind": "two-sex", "births": "regulated", "survival": "S + 0.1 * (year == 2005)"}


def test_a_value_outside_its_range_is_refused_with_its_year():
    with pytest.raises(jw.InputError, match=r"dynamics.survival: .* must be above 0 and below 1, but is 1.05 in 2005"):
        build({"S": 0.95}, dynamics=SURVIVAL, catches={})
    with pytest.raises(jw.InputError, match="is not a number in 2002"):
        with_r("0.1 * sqrt(ice)")


def test_a_range_that_a_free_parameter_can_break_is_a_limit():
    model = build({"S": {"prior": "uniform", "bounds": [0.8, 0.96]}}, dynamics=SURVIVAL, catches={})
    posterior = jw.sample(model, method="sir", proposal="prior", min_ess=500, draws=500)
    assert 0.89 < posterior.draws["S"].max() < 0.900001
    assert posterior.statistics["prior_beyond_limit"] / 8192 == pytest.approx(0.375, abs=0.02)


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ({"gaps": "interpolate", "future": "last"}, [2, 2, 3, 4, 4, 4]),
        ({"gaps": 9, "future": "mean"}, [9, 2, 9, 4, 9, 3]),
        ({"gaps": "mean", "future": 0}, [3, 2, 3, 4, 3, 0]),
    ],
)
def test_gaps_and_future_years_follow_their_rules(rules, expected):
    table = pd.DataFrame({"year": [2005, 2009, 2015], "ice": [2, None, 4]})
    read = [{"kind": "expression", "value": "ice", "year": year} for year in (2000, 2005, 2010, 2015, 2020, 2030)]
    model = build(
        covariates={"ice": {"table": table, **rules}}, projection={"derived": dict(zip("abcdef", read, strict=True))}
    )
    posterior = jw.sample(model, method="sir", min_ess=500, draws=50)
    assert jw.project(posterior).quantities["median"][:6].tolist() == pytest.approx(expected)


def test_a_covariate_is_needed_only_where_it_is_used():
    holed = {"ice": {"table": ICE[ICE["year"].isin(SURVEYS["year"])]}}
    surveys = {"surveys": {"kind": "survey", "table": SURVEYS, "q": "exp(0.1 * ice)"}}
    errors = np.log(SURVEYS["estimate"] / total(build())[[3, 10, 18]]) - 0.1 * ice(SURVEYS["year"])
    assert build(covariates=holed, observations=surveys).nll(POINT) == pytest.approx(((errors / 0.2) ** 2).sum() / 2)
    with pytest.raises(jw.InputError, match="no value for 2000-2002, 2004-2009"):
        with_r("r + 0.01 * ice", covariates=holed)
    model = with_r("r + 0.01 * ice", covariates={"ice": {"table": ICE, "years": [2000, 2020]}})
    with pytest.raises(jw.InputError, match=r"no value for 2021-2041, .* `future` says"):
        jw.project(jw.sample(model, method="sir", min_ess=500, draws=50))


def test_derived_expressions_formulas_and_limits():
    derived = {
        "twice": "2 * left",
        "left": {"kind": "depletion", "year": 2010},
        "taken": {"kind": "expression", "value": "catch / total", "year": 2004},
        "worst": {"kind": "maximum", "value": "catch / total"},
        "gain": {"kind": "expression", "value": "total / lag(total, 5)", "year": 2020},
    }
    model = build(derived=derived, formulas={"doubling": "log(2) / r"}, limits={"left": {"above": "2400 / K"}})
    N, found = total(model), model.quantities(POINT)
    expected = [2 * N[10] / 3000, 120 / N[4], (CATCH / N).max(), N[20] / N[15], np.log(2) / 0.08]
    assert [found[name] for name in ("twice", "taken", "worst", "gain", "doubling")] == pytest.approx(expected)
    fit = jw.fit(model, starts=2)
    assert fit.estimates["left"] * fit.estimates["K"] == pytest.approx(2400, rel=1e-5)
    with pytest.raises(jw.InputError, match="'ice' changes with the year"):
        build(derived={"x": "K * ice"})
    with pytest.raises(jw.InputError, match="depends on itself"):
        build(derived={"x": "y", "y": "x"})


def test_a_python_step_gets_the_year_covariates_and_formulas():
    def step(N, catch, p):
        return (N + p["r"] * N * (1 - N / p["K_t"]) - catch) * (1 - 0.1 * (p["year"] == 2012)) + p["ice"]

    text = "(N + r * N * (1 - N / K_t) - catch) * (1 - 0.1 * (year == 2012)) + ice"
    own, stated = (
        build(dynamics=dynamics, formulas={"K_t": "K * exp(0.2 * ice)"})
        for dynamics in ({"kind": "custom", "initial": lambda p: p["K"], "step": step}, equations(text))
    )
    np.testing.assert_allclose(total(own), total(stated))
    unpacking = {"kind": "custom", "initial": lambda p: (lambda r, K: K)(**p), "step": lambda N, catch, p: N}
    assert total(build(dynamics=unpacking))[-1] == 3000


def test_growth_may_be_negative_but_a_prior_without_bounds_still_ends_at_zero():
    declining = build(dynamics=LOGISTIC | {"r": -0.05, "initial": 1000}, catches={}, derived={"msy": {"kind": "msy"}})
    assert total(declining)[1] == pytest.approx(1000 * (1 - 0.05 * (1 - 1 / 9)))
    assert declining.quantities(POINT)["msy"] == 0
    normal = {"prior": "normal", "mean": 0.02, "sd": 0.05}
    lowest = [build({"r": normal | more}).summary().loc["r", "lower"] for more in ({}, {"bounds": [-0.1, 0.2]})]
    assert lowest == [0, -0.1]
