"""What the rules assume of a study, on studies that break it."""

from dataclasses import replace
from decimal import Decimal, localcontext

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from plain_iwc import catch_limit

import jaxwhale as jw
from jaxwhale.advice import cla, cla_check
from jaxwhale.advice.history import History
from jaxwhale.advice.limits import workings
from jaxwhale.api import limit as limit_module
from jaxwhale.api.model import scenario_of
from jaxwhale.api.ruling import catches_told, history_problems

CLA, PBR = {"kind": "cla"}, {"kind": "pbr", "recovery_factor": 1}
LOGISTIC = {"kind": "logistic", "r": 0.04, "K": 20000.0, "z": 2}
TWO_STOCKS = LOGISTIC | {"stocks": ["A", "B"]}
SURVEYS = pd.DataFrame({"year": [2008, 2014, 2019], "estimate": [9000.0, 9500, 10500], "cv": 0.2})
CATCHES = pd.DataFrame({"year": range(1950, 2020), "catch": np.r_[np.full(30, 300.0), np.full(40, 15.0)]})


def study(rules, surveys=SURVEYS, survey_keys=None, **changes):
    observations = {"seen": {"kind": "survey", "table": surveys, **(survey_keys or {})}}
    return jw.build(
        **{"years": [1950, 2019], "dynamics": LOGISTIC, "observations": observations} | changes, rules=rules
    )


def by_area(*rows):
    return pd.DataFrame(rows, columns=["year", "area", "estimate"]).assign(cv=0.2)


def told(model, before=2020):
    """The catches of the first area by year, without the zeros."""
    excluded = scenario_of(model).ruling.management.excluded
    catches = np.r_[[] if excluded is None else excluded.earlier[0, 0], catches_told(model, before)[0, 0]]
    return {before - len(catches) + i: catch for i, catch in enumerate(catches) if catch}


WHOLE = dict(zip(CATCHES["year"], CATCHES["catch"], strict=True))


def test_the_second_method_equals_a_sum_over_the_three_priors():
    catches, times, estimates = CATCHES["catch"].to_numpy(), np.array([58, 64, 69]), SURVEYS["estimate"].to_numpy()
    right = catch_limit(catches, times, estimates, 0.04 * np.eye(3), ())
    evidence = cla_check.Evidence(catches, times, estimates, 0.04 * np.eye(3), np.ones(3))
    tolerance = cla_check.Tolerance(0.005, 0.0)
    assert cla_check.disputed(right, evidence, 0.402, 3.0, tolerance) is None
    assert cla_check.disputed(1.02 * right, evidence, 0.402, 3.0, tolerance) == pytest.approx(right, rel=0.005)


@pytest.mark.slow
def test_six_centuries_after_whaling_the_grid_holds_what_decimal_arithmetic_gives():
    """Here the K that leave the stock at a tenth and at nine tenths are the same float."""
    catches, one = np.r_[np.full(20, 500.0), np.zeros(600)], np.ones(1)
    rows = np.array([619]), 8000 * one, 0.2 * one, one > 0, one, None, 0.2 * one
    found = cla.posterior(History(620, np.arange(620), catches, catches / 2, *rows), cla.Grid(8, 200, -4.0, 100.0))
    depletion, K = np.asarray(found.depletion[-1]), np.asarray(found.K[-1])
    rising = np.flatnonzero((depletion > 0.1) & (depletion < 0.9))
    assert len(rising) > 5
    assert K[rising[-1]] == pytest.approx(K[0], rel=1e-15)
    with localcontext(prec=60):
        growth = Decimal("1.4184") * Decimal(float(found.productivity[-1, 0]))

        def final(K):
            share = Decimal(1)
            for catch in catches:
                share = max(share + growth * share * (1 - share * share) - Decimal(catch) / K, Decimal(0))
            return share

        low, high = Decimal(250), Decimal(10100)
        for _ in range(130):
            low, high = (low, middle) if final(middle := (low + high) / 2) > 0 else (middle, high)
        # The grid is even in ln(K/K_least − 1), and its last two K show where.
        last_two = np.log(K[-2:] / K[0] - 1)
        above = np.exp(last_two[1] - (199 - rising) * np.diff(last_two))
        right = [float(final(high * (1 + Decimal(share)))) for share in above]
    np.testing.assert_allclose(depletion[rising], right, rtol=1e-3)


@pytest.mark.slow
def test_old_whaling_gives_the_same_trusted_limit_in_a_trial_and_a_coarse_grid_is_found_out():
    keys = {"catches": {"old": {"amount": 250, "years": [1600, 1659]}}, "trial": {"years": [2020, 2022]}}
    model = study({"rmp": CLA, "coarse": CLA | {"trial_nodes": [4, 32]}}, years=[1600, 2019], **keys)
    limit = jw.limit(model)
    with pytest.warns(jw.UntrustedWarning):
        trial = jw.trial(model, replicates=2)
    assert limit.trusted
    assert trial.statistics["rmp"]["yearly_catch"] == pytest.approx(limit.limits["rmp"], rel=0.02)
    assert ["integration of coarse is too coarse" in problem for problem in trial.problems] == [True]


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "words"), [({"sizes": 12}, "independent"), ({"nearest": 1.0}, "edge of its grid")])
def test_a_limit_from_a_bad_grid_is_untrusted(monkeypatch, fault, words):
    monkeypatch.setattr(cla, "FINE", cla.QUICK._replace(**fault))
    monkeypatch.setattr(limit_module, "workings", type(workings)(lambda *given: workings.function(*given), 0))
    with pytest.warns(jw.UntrustedWarning, match=words):
        jw.limit(study({"rmp": CLA}, catches={"landed": {"table": CATCHES}}))


def test_the_algorithm_is_told_catches_from_before_the_model_and_says_when_they_are_phased_out():
    cut = {"landed": {"table": CATCHES, "years": [1990, 2019]}}
    model = study({"rmp": CLA}, years=[1990, 2019], dynamics=LOGISTIC | {"initial": 13000.0}, catches=cut)
    found = jw.limit(model, year=2026)
    catches = np.r_[CATCHES["catch"], np.zeros(6)]
    right = catch_limit(
        catches, SURVEYS["year"].to_numpy() - 1950, SURVEYS["estimate"].to_numpy(), 0.04 * np.eye(3), ()
    )
    assert found.trusted
    assert found.by_year["limit"].tolist() == pytest.approx(right * np.array([1, 1, 0.8, 0.6, 0.4]), rel=0.005)
    assert found.catches["year"].min() == 1950
    assert "cuts the limit of rmp from 2028, and to 0 in 2032" in " ".join(found.to_dict()["notes"])
    assert "a year" not in repr(found).splitlines()[0]
    assert found.summary().loc["rmp", "limit in 2030"] == pytest.approx(0.4 * found.limits["rmp"])


LATE, EARLY = {"table": CATCHES, "years": [1990, 2019]}, {"table": CATCHES, "years": [1970, 1989]}
RIVAL = {"table": CATCHES[:40].assign(catch=lambda rows: rows["catch"] * 0.9)}
SMALL = {"amount": 2, "years": [1970, 2019]}


@pytest.mark.parametrize(
    ("first", "catches", "management", "expected"),
    [
        (1950, {"a": LATE}, {}, WHOLE),
        (1990, {"a": {"table": CATCHES, "where": {"year": list(range(1990, 2020))}}}, {}, WHOLE),
        (1970, {"a": EARLY, "b": LATE}, {}, WHOLE),
        (1950, {"a": RIVAL, "b": LATE}, {}, {y: c * (0.9 if y < 1990 else 1) for y, c in WHOLE.items()}),
        (1970, {"a": SMALL, "b": LATE}, {}, {y: c + 2 * (y >= 1970) for y, c in WHOLE.items()}),
        (1990, {"a": LATE, "b": LATE | {"multiplier": 2}}, {"catches": "killed"}, {y: 3 * c for y, c in WHOLE.items()}),
        (1990, {"a": LATE}, {"catch_history": "model"}, {y: c for y, c in WHOLE.items() if y >= 1990}),
    ],
)
def test_rows_that_are_cut_count_once(first, catches, management, expected):
    assert told(study({"rmp": CLA}, years=[first, 2019], catches=catches, management=management)) == pytest.approx(
        expected
    )


def test_later_rows_count_only_for_a_later_limit():
    model = study({"rmp": CLA}, SURVEYS[:1], years=[1950, 2010], catches={"a": LATE | {"years": [1950, 2010]}})
    assert told(model) == WHOLE
    assert max(told(model, 2011)) == 2010


def test_rows_that_another_table_may_hold_are_refused_only_for_a_rule_that_reads_them():
    catches = {"a": SMALL | {"years": [1950, 1989]}, "b": LATE}
    with pytest.raises(jw.InputError, match=r"catches.b: the catches of 1950-1989.*catches.a may or may not"):
        told(study({"rmp": CLA}, catches=catches))
    assert told(study({"rmp": CLA}, catches=catches, management={"catch_history": "tables"}))[1950] == 302
    assert told(study({"pbr": PBR}, catches=catches))


@pytest.mark.parametrize(
    ("initial", "changes", "words"),
    [
        (5000.0, {}, "starts at 25% of its unfished size in 1990, with no earlier catch"),
        (5000.0, {"catches": {"a": LATE | {"table": CATCHES[35:]}}}, "an earlier catch of only 75"),
        ("N", {"parameters": {"N": {"bounds": [1000, 20000]}}}, "may start well below"),
        (19500.0, {}, None),
        (5000.0, {"management": {"catch_history": "model"}}, None),
    ],
)
def test_a_depleted_start_needs_its_catches(initial, changes, words):
    model = study({"rmp": CLA}, years=[1990, 2019], dynamics=LOGISTIC | {"initial": initial}, **changes)
    assert [words in problem for problem in history_problems(model)] == ([True] if words else [])


def test_need_is_a_total_unless_it_is_given_by_area():
    interim = {"kind": "interim", "z": 0}
    rules = {"shared": interim | {"need": 60}, "ample": interim | {"need": 500}}
    rules["own"] = interim | {"need": {"B": 70, "A": 10}}
    surveys = by_area((2019, "A", 6000), (2019, "B", 3000))
    found = jw.limit(study(rules, surveys, dynamics=TWO_STOCKS, management={"areas": ["A", "B"]}))
    assert found.by_area["limit"].tolist() == pytest.approx([40, 20, 120, 60, 10, 60])


@pytest.mark.parametrize("limit", [30, "min(30, 0.01 * estimate)"])
def test_a_fixed_number_in_a_custom_rule_is_not_silently_given_to_each_area(limit):
    surveys, rule = by_area((2019, "A", 6000), (2019, "B", 3000)), {"kind": "custom", "limit": limit}
    keys = {"dynamics": TWO_STOCKS, "management": {"areas": ["A", "B"]}}
    with pytest.raises(jw.InputError, match=r'30 a year.*"separate".*"cascade"'):
        jw.limit(study({"own": rule}, surveys, **keys))
    if limit == 30:
        rules = {combine: rule | {"combine": combine} for combine in ("separate", "cascade")}
        rules["share"] = rule | {"limit": "0.01 * estimate"}
        found = jw.limit(study(rules, surveys, **keys))
        assert found.limits == pytest.approx({"separate": 60, "cascade": 30, "share": 90})


S, CV = 0.7, np.sqrt(np.expm1(0.49))
ONE = pd.DataFrame({"year": [2019], "estimate": 5000.0})


@pytest.mark.parametrize("variance", ["cv^2", "ln(1+cv^2)"])
@pytest.mark.parametrize(
    ("columns", "keys", "for_the_cla"),
    [
        ({"cv": CV}, {"weight": 0.5, "additional_variance": 0.1}, CV),
        ({"se": 5000 * CV}, {}, CV),
        ({"lower": 5000 / np.exp(1.959964 * S), "upper": 5000 * np.exp(1.959964 * S)}, {"ci_level": 0.95}, CV),
        ({"log_se": S}, {}, S),
        ({}, {"sigma": S}, S),
    ],
)
def test_an_error_means_the_same_however_it_is_given(variance, columns, keys, for_the_cla):
    model = study({"pbr": PBR}, ONE.assign(**columns), keys | {"variance": variance})
    assert jw.limit(model).limits["pbr"] == pytest.approx(100 * np.exp(-0.842 * S))
    management = scenario_of(model).ruling.management
    errors = management.surveys.cvs if management.log_ses is None else management.log_ses
    assert errors.item() == pytest.approx(for_the_cla)


def test_a_period_neither_averages_complete_surveys_nor_loses_the_latest():
    rows = [(2001, "A", 100), (2004, "B", 200), (2010, "A", 300), (2010, "B", 400), (2012, "A", 500), (2012, "B", 600)]
    surveys, rules = by_area(*rows, (2015, "A", 50)), {"last": {"kind": "custom", "limit": "estimate"}}
    model = study(rules, surveys, dynamics=TWO_STOCKS, management={"survey_period": 6})
    before, after = (jw.limit(model, year=year) for year in (2015, 2016))
    assert [before.limits["last"], after.limits["last"]] == pytest.approx([1100, 650])
    assert after.surveys["estimate"].tolist() == pytest.approx([300, 700, 1100])


def test_a_function_keeps_what_it_did_when_the_model_was_built():
    rate = [0.0]

    def own(history, settings):
        return rate[0] * history.latest()[0] + 0 * jnp.sum(history.catches)

    models = []
    for rate[0] in (0.01, 0.02):
        models.append(study({"own": {"kind": "custom", "limit": own}}, trial={"years": [2020, 2022]}))
    rate[0] = 0.5
    assert [jw.limit(model).limits["own"] for model in models] == pytest.approx([105, 210])
    assert jw.limit(models[0], year=2015).limits["own"] == pytest.approx(95)
    assert jw.trial(models[0], replicates=1).statistics["own"]["yearly_catch"] == pytest.approx(105)
    with pytest.raises(jw.InputError, match="has changed since the model was built"):
        jw.limit(models[0], year=2500)


def test_a_limit_saved_without_the_years_of_its_cycle_still_shows():
    old = replace(jw.limit(study({"pbr": PBR})), by_year=pd.DataFrame())
    assert repr(old).splitlines()[0].endswith("whales in 2020")


def test_uncertain_catches_that_are_cut_need_a_position():
    table = CATCHES.assign(low=CATCHES["catch"] / 2, high=2.5 * CATCHES["catch"]).drop(columns="catch")
    keys = {"years": [1990, 2019], "parameters": {"p": {"bounds": [0, 1]}}}
    keys["catches"] = {"a": {"table": table, "years": [1990, 2019], "position": "p"}}
    assert told(study({"rmp": CLA}, management={"assume": {"p": 0.25}}, **keys)) == pytest.approx(WHOLE)
    with pytest.raises(jw.InputError, match="`assume`"):
        told(study({"rmp": CLA}, **keys))


def test_the_catches_of_a_sex_ratio_count_from_before_the_model():
    table = CATCHES.assign(fishery="shore", sampled_female=4, sampled_male=6)
    sexes = {"kind": "sex-ratio", "table": table, "years": [1990, 2019], "likelihood": "schweder"}
    observations = {"seen": {"kind": "survey", "table": SURVEYS}}
    observations["sexes"] = sexes | {"fisheries": {"shore": {"selectivity": 1.0}}}
    dynamics = {"kind": "age-structured", "K": 20000.0, "mortality": 0.07, "maturity_age": 7, "plus_group": 10}
    dynamics |= {"recruitment_age": 3, "r": 0.5, "z": 2.39}
    model = study({"rmp": CLA}, years=[1990, 2019], dynamics=dynamics, observations=observations)
    assert told(model) == pytest.approx(WHOLE)
    assert scenario_of(model).ruling.management.excluded.earlier[0, 1, 0] == pytest.approx(120)


def test_equations_that_start_depleted_are_found_out_too():
    state = {"initial": 4000, "next": "N + 0.05 * N * (1 - N / 20000) - catch"}
    [problem] = history_problems(study({"rmp": CLA}, dynamics={"kind": "equations", "states": {"N": state}}))
    assert "starts at 20% of its unfished size" in problem
