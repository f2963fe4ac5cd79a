"""Projections and trials share one future. Both are held against plain loops, on stocks that crash too."""

import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw

SURVEYS = pd.DataFrame({"year": [2012, 2019], "estimate": [2900, 3000], "cv": 0.2})
SEEN = {"seen": {"kind": "survey", "table": SURVEYS}}
K, R = 3000.0, 0.06
# A projection needs a posterior. This one is a single point, to nine digits.
PINNED = {"K": {"prior": "uniform", "bounds": [K, K * (1 + 1e-10)]}}
LOGISTIC = {"kind": "logistic", "r": R, "K": "K", "z": 1.0}
FUTURE = [2021, 2041]


def study(dynamics=LOGISTIC, **keys):
    return jw.build(
        **{"years": [2010, 2020], "dynamics": dynamics, "observations": SEEN, "parameters": {"K": K}} | keys
    )


def sampled(model):
    return jw.sample(model, method="sir", draws=100, min_ess=100)


def flat(limit):
    return {"flat": {"kind": "custom", "limit": limit}}


def medians(trial, quantity):
    return trial.trajectories.query("quantity == @quantity")["median"].to_numpy()


def surplus_production(deaths, capacity=lambda year: K):
    """The stock from 2021 to 2041, and the whales killed."""
    path, killed = [K], []
    for year in range(*FUTURE):
        grown = path[-1] * (1 + R * (1 - path[-1] / capacity(year)))
        killed.append(min(deaths, grown))
        path.append(grown - killed[-1])
    return np.array(path), np.array(killed)


def caught_before_survival(deaths):
    path, killed = [K], []
    for _ in range(*FUTURE):
        killed.append(min(deaths, path[-1]))
        path.append(0.9 * (path[-1] - killed[-1]))
    return np.array(path), np.array(killed)


SHARE_OF_K = {
    "kind": "equations",
    "states": {"P": {"initial": "1", "next": f"P + {R} * P * (1 - P) - catch / K"}},
    "components": {"total": "P * K"},
}
SHRINKING = LOGISTIC | {"K": "K * (1 - max(year - 2021, 0) / 50)"}
DYING = {"kind": "custom", "initial": lambda p: K, "step": lambda n, catch, p: 0.9 * (n - catch)}


@pytest.mark.filterwarnings("ignore::jaxwhale.UntrustedWarning")
@pytest.mark.parametrize(
    ("dynamics", "plain"),
    [
        (SHARE_OF_K, surplus_production),
        pytest.param(
            SHRINKING,
            lambda deaths: surplus_production(deaths, lambda year: K * (1 - (year - 2021) / 50)),
            marks=pytest.mark.slow,
        ),
        pytest.param(DYING, caught_before_survival, marks=pytest.mark.slow),
    ],
)
def test_a_projection_is_a_trial_with_a_fixed_catch(dynamics, plain):
    """A limit of 215 leaves 200 beside the other deaths. A quarter more die than are landed, and the stock crashes."""
    objectives = {
        "late": {"quantity": {"kind": "expression", "value": "lag(catch, 1)", "year": 2041}, "below": 1},
    }
    derived = {f"in_{year}": {"kind": "expression", "value": "catch", "year": year} for year in range(2021, 2041, 3)}
    model = study(
        dynamics,
        parameters=PINNED,
        projection={"years": FUTURE, "multiplier": 1.25, "objectives": objectives, "derived": derived},
        management={"other_deaths": 15},
        rules=flat(215),
        trial={"years": FUTURE, "relative_to": "start", "objectives": objectives},
    )
    posterior = sampled(model)
    projection, trial = jw.project(posterior, catch=[0, 200]), jw.trial(posterior, replicates=2)
    start = K * 0.9**11 if dynamics is DYING else K
    for catch, deaths in ((0, 15), (200, 265)):
        path, killed = (numbers * start / K for numbers in plain(deaths * K / start))
        abundance, reported = (t["median"][t["catch"] == catch] for t in (projection.abundance, projection.quantities))
        np.testing.assert_allclose(abundance, path, atol=1e-3)
        np.testing.assert_allclose(reported[: len(derived)], killed[::3], atol=1e-3)
    np.testing.assert_allclose(medians(trial, "depletion") * start, path, atol=1e-3)
    np.testing.assert_allclose(medians(trial, "catch"), killed, atol=1e-3)
    assert projection.crashed[200] == trial.statistics["flat"]["crashed"] == 1
    assert projection.probabilities["late"][200] == trial.statistics["flat"]["late"] == 1
    assert "other deaths of 15 a year" in projection.notes[-1]


@pytest.mark.slow
def test_sexes_ages_and_areas_get_the_same_deaths_in_both():
    dynamics = {"kind": "two-sex", "births": "regulated", "survival": 0.95, "r": 0.04, "K": "K", "z": 1.0}
    keys = {"management": {"other_deaths": 10}, "rules": flat(60), "trial": {"years": FUTURE}}
    model = study(dynamics, parameters=PINNED, projection={"years": FUTURE, "female_share": 0.7}, **keys)
    posterior, females, males, path = sampled(model), K / 2, K / 2, [K]
    for _ in range(*FUTURE):
        birth_rate = (2 * 0.05 + 2 * 0.04 * (1 - (females + males) / K)) / 0.95
        females, males = 0.95 * (females - 0.7 * 60), 0.95 * (males - 0.3 * 60)
        females, males = females * (1 + birth_rate / 2), males + females * birth_rate / 2
        path.append(females + males)
    np.testing.assert_allclose(jw.project(posterior, catch=50).abundance["median"], path, rtol=1e-6)
    np.testing.assert_allclose(K * medians(jw.trial(posterior, replicates=2), "depletion"), path, rtol=1e-6)


def test_a_dead_stock_is_not_stable_growing_or_lightly_hunted():
    objectives = {
        "stable": {"quantity": {"kind": "depletion", "year": 2041, "relative_to": 2036}, "above": 0.9},
        "growing": {"quantity": {"kind": "growth_rate", "year": 2041}, "above": 0},
        "light": {"quantity": {"kind": "expression", "value": "catch / total", "year": 2040}, "below": 0.1},
    }
    rules = flat(1000) | {"modest": {"kind": "custom", "limit": 10}}
    found = jw.trial(study(rules=rules, trial={"years": FUTURE, "objectives": objectives}), replicates=1).statistics
    assert [[found[rule][name] for name in objectives] for rule in rules] == [[0, 0, 0], [1, 1, 1]]


def test_only_the_sex_that_runs_out_goes_uncaught():
    dynamics = {"kind": "two-sex", "births": "regulated", "survival": 0.95, "r": 0.04, "K": "K", "z": 1.0}
    late = {sex: {"kind": "expression", "value": f"catch_{sex}", "year": 2030} for sex in ("female", "male")}
    objectives = {
        "none": {"quantity": late["female"], "below": 1e-3},
        "all": {"quantity": late["male"], "above": 39.99},
    }
    trial = {"years": FUTURE, "objectives": objectives}
    found = jw.trial(study(dynamics, projection={"female_share": 0.9}, rules=flat(400), trial=trial), replicates=1)
    assert found.statistics["flat"]["none"] == found.statistics["flat"]["all"] == 1


def test_other_deaths_need_no_rule_and_extremes_leave_out_the_last_year():
    derived = {"least": {"kind": "minimum", "value": "where(year > 2020, catch / total, 1)"}}
    model = study(parameters=PINNED, projection={"years": FUTURE, "derived": derived}, management={"other_deaths": 20})
    projection, (path, killed) = jw.project(sampled(model), catch=30), surplus_production(50)
    np.testing.assert_allclose(projection.abundance["median"], path)
    assert projection.quantities["median"][0] == pytest.approx((killed / path[:-1]).min())


@pytest.mark.parametrize("value", ["catch / total", "pressure", "lag(catch, 1) - catch"])
def test_a_flow_in_the_last_year_is_refused_when_it_is_wanted(value):
    objectives = {"light": {"quantity": {"kind": "expression", "value": value, "year": 2041}, "below": 0.02}}
    model = study(
        formulas={"pressure": "catch / total"}, rules=flat(5), trial={"years": FUTURE, "objectives": objectives}
    )
    with pytest.raises(jw.InputError, match=r"objectives.light: this reads 'catch' in 2041.*end in 2042"):
        jw.trial(model)


def two_areas(following, **keys):
    states = {"N": {"initial": "K", "unfished": "K", "next": following}}
    table = pd.concat([SURVEYS.assign(area=area) for area in "WE"])
    keys = {"observations": {"seen": {"kind": "survey", "table": table}}} | keys
    return study({"kind": "equations", "areas": ["W", "E"], "states": states}, **keys)


def test_a_crash_in_one_area_leaves_the_catch_that_another_reports():
    """Each area's limit is last year's catch and 100 more, so a wrong report would change it."""
    rules = {"rising": {"kind": "custom", "limit": "last_catch + 100", "combine": "separate"}}
    model = two_areas(
        {"W": "N - catch", "E": "N + 5000 - catch"},
        management={"areas": ["W", "E"], "cycle": 1},
        rules=rules,
        trial={"years": [2021, 2033], "relative_to": "start"},
    )
    left, last, killed = K, 0.0, []
    for year in range(12):
        last = min(last + 100, left)
        left -= last
        killed.append(last + 100 * (year + 1))
    np.testing.assert_allclose(medians(jw.trial(model, replicates=1), "catch"), killed, atol=1e-3)


def test_each_area_gives_its_catch_to_the_series_that_it_takes():
    catches = {name: {"amount": 1, "years": [2010, 2010], "area": area} for name, area in ("aW", "bE")}
    keys = {"catches": catches, "rules": flat(50), "trial": {"years": FUTURE, "area": "W"}}
    following, areas = {"W": "N - catch_a", "E": "N - catch_b"}, {"W": 0.6, "E": 0.4}
    trial = jw.trial(two_areas(following, projection={"area": areas}, **keys), replicates=1)
    np.testing.assert_allclose(K * medians(trial, "depletion"), K - 1 - 30 * np.arange(21))
    assert "the stock of W against" in trial.notes[0]
    with pytest.raises(jw.InputError, match="cannot both hold"):
        two_areas(following, projection={"area": areas, "series": {"a": 0.1, "b": 0.9}}, **keys)


def estimates_in(model, replicates=1):
    """What the survey of 2024 gave, where the limit is a millionth of the latest estimate and is next set in 2025."""
    trial = jw.trial(model, replicates=replicates)
    return trial, 1e6 * (5 * trial.scores["yearly_catch"].to_numpy() - medians(trial, "catch")[:4].sum())


TELLING = {"rules": {"telling": {"kind": "custom", "limit": "estimate / 1e6"}}}


@pytest.mark.parametrize(
    ("q", "survey", "expected"),
    [
        ("seen", {}, 0.7),
        ("seen", {"bias": 1.5}, 1.5),
        ("1 + (year - 2020) / 100", {}, 1.04),
        ("seen * (total / 12000) ** 0.5", {}, 0.35),
    ],
)
def test_a_trials_surveys_have_the_models_q(q, survey, expected):
    model = study(
        parameters={"K": K, "seen": 0.7},
        observations={"counts": SEEN["seen"] | {"q": q}},
        trial={"years": [2021, 2026], "survey": {"deterministic": True} | survey},
        **TELLING,
    )
    trial, estimates = estimates_in(model)
    assert estimates == pytest.approx(expected * K, rel=1e-4)
    assert f"catchability (bias) of {expected if q == 'seen' else q}" in trial.notes[0]


def test_areas_keep_their_own_q_and_additional_variance():
    table = pd.concat([SURVEYS.assign(area=area) for area in "WE"])
    seen = {"kind": "survey", "table": table, "q": {"W": 0.5, "E": 1.5}, "additional_variance": {"W": 0.0, "E": 0.3}}
    trial = {"years": [2021, 2026], "survey": {"cv": 0.1}}
    model = two_areas("N - catch", observations={"seen": seen}, projection={"area": "W"}, trial=trial, **TELLING)
    logs = np.log(estimates_in(model, 1000)[1])
    variance = np.log1p(0.1**2) + np.log1p(0.75**2 * np.expm1(0.3))
    assert logs.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000))
    assert logs.mean() == pytest.approx(np.log(2 * K) - variance / 2, abs=4 * np.sqrt(variance / 1000))


@pytest.mark.parametrize(("key", "remedy"), [("q", "bias"), ("additional_variance", "true_cv")])
def test_surveys_that_disagree_must_be_settled(key, remedy):
    earlier = {"kind": "survey", "table": SURVEYS.assign(year=[2011, 2014]), key: 0.5}
    model = study(observations=SEEN | {"aerial": earlier}, trial={"years": FUTURE}, **TELLING)
    with pytest.raises(jw.InputError, match=rf"trial.survey.{remedy}: the real surveys differ in their {key}"):
        jw.trial(model)


def test_a_trial_says_what_it_measures_against():
    trial = jw.trial(study(DYING, rules=flat(0), trial={"years": FUTURE}), replicates=1)
    assert trial.statistics["flat"]["final_median"] == pytest.approx(0.9 ** (2041 - 2010))
    assert "against its size in 2010" in trial.notes[0]
    figure = trial.plot("bars")
    assert "size in 2010" in " ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))


def test_an_objective_without_a_value_has_no_chance():
    objectives = {"large": {"quantity": {"kind": "expression", "value": "log(total - 4000)", "year": 2030}, "above": 0}}
    with pytest.warns(jw.UntrustedWarning, match="no value for trial.objectives.large"):
        trial = jw.trial(study(rules=flat(5), trial={"years": FUTURE, "objectives": objectives}), replicates=2)
    assert np.isnan(trial.statistics["flat"]["large"])


@pytest.fixture(scope="module")
def uncertain_growth():
    parameters = {"K": K, "r": {"prior": "uniform", "bounds": [0.01, 0.12]}}
    model = study(LOGISTIC | {"r": "r"}, parameters=parameters)
    return jw.sample(model, method="sir", draws=400, min_ess=400)


def quotas(start):
    settings = {"quota": {"value": start, "bounds": [0, 300]}}
    return {
        "present": {"kind": "custom", "limit": 50},
        "own": {"kind": "custom", "limit": "quota", "settings": settings},
    }


@pytest.mark.slow
@pytest.mark.parametrize("start", [20, 280])
def test_tuning_allows_no_more_crashes_than_the_reference_has(uncertain_growth, start):
    """The reference's 5% points are 0. Any quota above its 50 crashes more of the draws."""
    tuned = jw.tune(uncertain_growth, "own", against="present", rules=quotas(start), steps=40)
    crashed = tuned.judgement.set_index("statistic").loc["crashed"]
    assert crashed["reference"] > 0.1
    assert 47 < tuned.settings["quota"] < 50.5
    assert f"own crashes the stock in {crashed['tuned']:.1%} of replicates" in tuned.verdict


@pytest.mark.slow
def test_a_target_at_which_the_stock_is_lost_is_not_trusted(uncertain_growth):
    with pytest.warns(jw.UntrustedWarning, match="final_5 is 0"):
        tuned = jw.tune(uncertain_growth, "own", target={"final_5": 1e-4}, rules=quotas(20))
    assert "crashes the stock" in tuned.verdict
