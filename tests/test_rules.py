"""One year's limits. The figures of the IWC's programs are read in test_iwc_references.py."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import small_stock
from plain_iwc import catch_limit

import jaxwhale as jw

SURVEYS = pd.DataFrame({"year": [2009, 2014, 2019], "estimate": [9000.0, 11000, 10000], "cv": [0.25, 0.2, 0.3]})
CATCHES = np.r_[np.full(20, 150.0), np.full(10, 40.0)]
CLA, PBR = {"kind": "cla"}, {"kind": "pbr", "recovery_factor": 1}
COVARIANCE = np.array([[1, 0.6, 0.3], [0.6, 1, 0.6], [0.3, 0.6, 1]]) * np.outer(SURVEYS["cv"], SURVEYS["cv"])


def stock(rules, surveys=SURVEYS, catches=CATCHES, survey_keys=None, catch_keys=None, **changes):
    table = pd.DataFrame({"year": range(1990, 2020), "catch": catches})
    settings = {
        "years": [1990, 2019],
        "dynamics": {"kind": "logistic", "r": 0.04, "K": "K", "z": 2},
        "catches": {"landed": {"table": table, **(catch_keys or {})}},
        "observations": {"surveys": {"kind": "survey", "table": surveys, **(survey_keys or {})}},
        "parameters": {"K": {"bounds": [100, 1e6]}},
        "rules": rules,
    }
    return jw.build(**settings | changes)


def limit(rule, year=2020, **keys):
    return jw.limit(stock({"one": rule}, **keys), year=year).limits["one"]


def linked(covariance):
    return {
        "year_covariance": {
            "table": pd.DataFrame(covariance, columns=SURVEYS["year"].astype(str)).assign(year=SURVEYS["year"])[
                ["year", "2009", "2014", "2019"]
            ]
        }
    }


def plain(covariance=None, zeros=(), **settings):
    covariance = np.diag(SURVEYS["cv"] ** 2) if covariance is None else covariance
    return catch_limit(
        CATCHES, SURVEYS["year"].to_numpy() - 1990, SURVEYS["estimate"].to_numpy(), covariance, zeros, **settings
    )


def test_the_algorithm_equals_a_sum_over_its_three_priors():
    rules = {"a": CLA, "b": CLA | {"tuning": 0.6}, "c": CLA | {"percentile": 0.5, "slope": 4.7157}}
    expected = {"a": plain(), "b": plain(percentile=0.5222), "c": plain(percentile=0.5, slope=4.7157)}
    assert jw.limit(stock(rules)).limits == pytest.approx(expected, rel=0.005)


def test_a_zero_estimate_lowers_the_limit_by_its_likelihood():
    found = limit(CLA, management={"zeros": [{"year": 2016, "one_sighting": 500}]})
    assert found == pytest.approx(plain(zeros=[(26, 500)]), rel=0.005)
    assert found < 0.9 * plain()


def test_correlated_estimates():
    found = limit(CLA, surveys=SURVEYS.drop(columns="cv"), survey_keys=linked(COVARIANCE))
    assert found == pytest.approx(plain(COVARIANCE), rel=0.005)


def test_the_limit_scales_with_the_stock_and_ignores_what_comes_later():
    assert limit(CLA, surveys=SURVEYS.assign(estimate=7 * SURVEYS["estimate"]), catches=7 * CATCHES) == pytest.approx(
        7 * limit(CLA)
    )
    later = {"surveys": SURVEYS.assign(estimate=[9000, 11000, 5]), "catches": np.r_[CATCHES[:-1], 900]}
    assert limit(CLA, 2019, **later) == limit(CLA, 2019) > 0


def test_a_depleted_stock_is_protected():
    assert limit(CLA, surveys=SURVEYS.assign(estimate=900), catches=np.full(30, 400.0)) == 0


@pytest.mark.parametrize(
    ("year", "after", "share"), [(2027, 8, 1), (2028, 8, 0.8), (2030, 8, 0.4), (2032, 8, 0), (2030, 10, 0.8)]
)
def test_the_phase_out(year, after, share):
    assert limit(PBR | {"phase_out_after": after}, year) == pytest.approx(share * limit(PBR, year))


def test_pbr_its_tiers_and_the_interim_limit():
    N, cv, age = SURVEYS["estimate"].to_numpy(), SURVEYS["cv"].to_numpy(), 2020 - SURVEYS["year"].to_numpy()
    by_variance, by_time = (N * cv) ** -2, 0.9**age / cv**2
    mean = np.average(N, weights=by_variance)
    averages = {
        "latest": (N[-1], cv[-1]),
        "inverse-variance": (mean, 1 / (mean * np.sqrt(by_variance.sum()))),
        "time-and-precision": (
            np.exp(np.average(np.log(N), weights=by_time)),
            np.linalg.norm(by_time * cv) / by_time.sum(),
        ),
    }
    for average, (estimate, spread) in averages.items():
        assert limit(PBR | {"average": average}) == pytest.approx(
            0.02 * estimate / np.exp(0.842 * np.sqrt(np.log1p(spread**2)))
        )
        assert limit({"kind": "interim", "need": 999, "average": average}) == pytest.approx(
            0.02 * estimate * np.exp(-1.645 * spread)
        )
    assert limit(PBR | {"average": "inverse-variance", "window": 3}) == pytest.approx(limit(PBR))
    assert limit({"kind": "interim", "need": 19}) == 19


def test_a_rule_of_ones_own_as_an_expression_and_as_a_function():
    def own(history, settings):
        return settings["rate"] * history.latest()[0] + jnp.max(history.catches)

    settings = {"kind": "custom", "settings": {"rate": 0.01}}
    assert limit(settings | {"limit": "rate * estimate + last_catch + survey_age"}) == pytest.approx(141)
    assert limit(settings | {"limit": own}) == pytest.approx(250)
    slope = np.polyfit(
        SURVEYS["year"], np.log(SURVEYS["estimate"]), 1, w=np.sqrt(0.9 ** (2020 - SURVEYS["year"])) / SURVEYS["cv"]
    )[0]
    assert limit({"kind": "custom", "limit": "1 + trend"}) == pytest.approx(1 + slope)


def test_lost_whales_are_told_only_when_asked_for():
    lossy = {"catches": CATCHES / 2, "catch_keys": {"multiplier": 2}}
    assert limit(CLA, **lossy, management={"catches": "killed"}) == pytest.approx(limit(CLA))
    assert "without their multiplier" in jw.limit(stock({"a": PBR}, **lossy)).warnings[0]


def test_cascading_and_capping_over_areas():
    rules = {combine: PBR | {"combine": combine} for combine in ("separate", "cascade", "cap")}
    rules["generous"] = {"kind": "custom", "limit": "sqrt(estimate)", "combine": "cap"}
    found = jw.limit(jw.load("egi-fin"), year=2007, rules=rules)
    by_area = {rule: rows["limit"].to_numpy() for rule, rows in found.by_area.groupby("rule")}
    latest, cvs = np.array([11706, 6565, 5405]), np.array([0.195, 0.195, 0.292])
    together = (
        0.02 * latest.sum() / np.exp(0.842 * np.sqrt(np.log1p((np.linalg.norm(latest * cvs) / latest.sum()) ** 2)))
    )
    np.testing.assert_allclose(by_area["cascade"], together * np.array([0.4650224, 0.2920296, 0.2429481]), rtol=1e-6)
    np.testing.assert_allclose(by_area["cap"], by_area["separate"])
    np.testing.assert_allclose(by_area["generous"], np.sqrt(latest) / np.sqrt(latest).sum() * np.sqrt(latest.sum()))


def test_a_zero_does_not_renew_a_rule_that_averages_and_an_empty_window_is_named():
    rule, zeros = PBR | {"average": "inverse-variance"}, {"zeros": [{"year": 2032, "one_sighting": 100}]}
    assert limit(rule | {"phase_out_after": 8}, 2033, management=zeros) == 0
    assert "holds no survey" in jw.limit(stock({"a": rule | {"window": 3}}), year=2024).warnings[-1]


def two_stocks(rules, **management):
    surveys = pd.DataFrame({"year": [2002, 2002, 2012, 2017], "area": list("ABAB"), "estimate": [4e3, 2e3, 1e3, 500]})
    dynamics = {"kind": "logistic", "stocks": ["A", "B"], "r": 0.04, "K": "K", "z": 2}
    return stock(rules, surveys.assign(cv=0.2), catch_keys={"area": "A"}, dynamics=dynamics, management=management)


def test_a_sum_of_surveys_is_known_only_after_its_last_part():
    model = two_stocks({"a": {"kind": "custom", "limit": "estimate"}}, survey_period=6)
    assert [jw.limit(model, year=year).limits["a"] for year in (2017, 2018)] == pytest.approx([6000, 1500])


def test_cascading_from_an_old_joint_survey_says_so():
    with pytest.warns(jw.UntrustedWarning, match="survey_period = 6"):
        found = jw.limit(two_stocks({"a": PBR | {"combine": "cascade"}}, areas=["A", "B"]))
    assert "rests on surveys up to 2002" in found.warnings[0]


def test_the_unverified_adjustments_are_off_until_asked_for_and_then_say_so():
    keys = {
        "dynamics": {"kind": "two-sex", "births": "regulated", "survival": 0.95, "r": 0.04, "K": "K", "z": 2},
        "catch_keys": {"female_share": 0.8},
    }
    usual = jw.limit(stock({"a": PBR}, **keys))
    adjusted = jw.limit(stock({"a": PBR | {"sex_ratio": True}}, **keys, management={"other_deaths": 5}))
    assert usual.warnings == ()
    assert adjusted.limits["a"] == pytest.approx(usual.limits["a"] * 0.5 / 0.8 - 5)
    assert ["could not be checked" in text for text in adjusted.warnings] == [True, True]


@pytest.mark.parametrize(
    ("rule", "keys", "words"),
    [
        (CLA, {"year": 2009}, "no survey before 2009.*first is of 2009"),
        (
            CLA,
            {"surveys": SURVEYS.drop(columns="cv"), "survey_keys": linked(COVARIANCE - 0.05 * np.eye(3))},
            "positive definite",
        ),
        ({"kind": "custom", "limit": "log(-estimate)"}, {}, r"rules.one: for 2020 it gives no number"),
        ({"kind": "custom", "limit": "5 - estimate"}, {}, "it gives -9995"),
        ({"kind": "custom", "limit": "0.01 * K"}, {}, "knows only.*not 'K'"),
        ({"kind": "custom", "limit": lambda history, settings: 1 if history.year > 5 else 0}, {}, "cannot trace"),
        (CLA | {"tuning": 0.7}, {}, "the tunings are"),
        (CLA | {"tuning": 0.6, "slope": 2}, {}, "a tuning sets both"),
        (CLA | {"combine": "cap"}, {}, "needs several areas"),
        (PBR | {"window": 8}, {}, "is for an `average`"),
        (PBR | {"sex_ratio": True}, {}, "no catches by sex"),
        (PBR, {"catch_keys": {"multiplier": "1 + 1 / K"}, "management": {"catches": "killed"}}, "depend on something"),
    ],
)
def test_bad_input(rule, keys, words):
    with pytest.raises(jw.InputError, match=words):
        limit(rule, **keys)


def test_a_study_without_rules_says_how_to_add_one():
    with pytest.raises(jw.InputError, match=r"\[rules.rmp\]"):
        jw.limit(small_stock.build())


def test_the_command(command):
    done = command("limit", "wg-fin", "--scenario", "Da", "--json")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["year"] == 2008
    assert found["limits"]["interim"] == 20
    assert "None is an official figure" in done.stdout
