"""Closed loops and their tuning, against plain loops and closed forms."""

import json

import numpy as np
import pandas as pd
import plain_iwc
import pytest
import small_stock

import jaxwhale as jw
from jaxwhale.advice import performance, trials, tuning
from jaxwhale.api.trial import world_of

SHARE = {"kind": "custom", "limit": "rate * estimate", "settings": {"rate": {"value": 0.02, "bounds": [0, 0.1]}}}
RULES = {"share": SHARE}


def stock(rules=RULES, more=None, survey=None, trial=None, **changes):
    trial = {"years": [2021, 2051], "survey": {"cv": 0.3} | (survey or {})} | (trial or {})
    return small_stock.build(small_stock.POINT | (more or {}), rules=rules, trial=trial, **changes)


def constant(catch):
    return {"flat": {"kind": "custom", "limit": catch}}


def plain(errors, rate=0.02, bias=1.0, landed=1.0, multiplier=1.0, capacity=lambda year: 3000.0):
    """Surveys come in 2023, 2028 and so on, and are known a year later. Returns depletion and catch from 2021."""
    whales, estimate, path, killed = np.full(len(errors), 3000.0), 2500.0, [], []
    for year in range(2000, 2052):
        catch = small_stock.CATCH[year - 2000] if year < 2021 else multiplier * landed * rate * estimate + 0 * whales
        if year >= 2021:
            path.append(whales / 3000), killed.append(catch)
        if year > 2021 and year % 5 == 3:
            estimate = bias * whales * errors[:, (year - 2023) // 5]
        whales = whales + 0.08 * whales * (1 - (whales / capacity(year)) ** 2) - catch
    return np.array(path).T, np.array(killed[:-1]).T


def test_a_loop_without_noise_equals_a_plain_one():
    model = stock(
        survey={"deterministic": True, "bias": 1.4},
        trial={"landed": 0.9, "multiplier": 1.5},
        dynamics=small_stock.LOGISTIC | {"K": "K * (1 - max(year - 2021, 0) / 100)"},
    )
    found = jw.trial(model, replicates=1)
    (path,), (killed,) = plain(
        np.ones((1, 6)), 0.02, 1.4, 0.9, 1.5, lambda year: 3000 * (1 - max(year - 2021, 0) / 100)
    )
    by_quantity = {name: rows["median"] for name, rows in found.trajectories.groupby("quantity")}
    np.testing.assert_allclose(by_quantity["depletion"], path)
    np.testing.assert_allclose(by_quantity["catch"], killed)
    expected = {
        "catch_median": killed.sum() / 3000,
        "lowest_5": path.min(),
        "aav": np.abs(np.diff(killed)).sum() / killed[:-1].sum(),
    }
    assert {key: found.statistics["share"][key] for key in expected} == pytest.approx(expected)


def test_noisy_statistics_and_their_errors_match_many_plain_trials():
    objectives = {"healthy": {"quantity": "final", "above": 0.85}}
    found = jw.trial(stock(trial={"objectives": objectives}), replicates=400)
    variance = np.log1p(0.3**2)
    path, killed = plain(np.random.default_rng(0).lognormal(-variance / 2, np.sqrt(variance), (400 * 200, 6)))
    final, total = path[:, -1].reshape(200, 400), killed.sum(1).reshape(200, 400) / 3000
    changes, base = (x.reshape(200, -1).sum(1) for x in (np.abs(np.diff(killed)), killed[:, :-1]))
    repeats = {
        "final_median": np.median(final, 1),
        "final_5": np.sort(final)[:, 19],
        "catch_96": np.sort(total)[:, 380],
        "catch_mean": total.mean(1),
        "aav": changes / base,
        "healthy": (final > 0.85).mean(1),
    }
    for name, values in repeats.items():
        assert abs(found.statistics["share"][name] - values.mean()) < 4 * values.std(), name
        assert 0.5 < found.errors["share"][name] / values.std() < 2, name
    for kind in ("trade-off", "bars", "trajectories"):
        assert found.plot(kind)._repr_png_()


def test_the_iwc_reads_the_20th_and_the_381st_of_400():
    assert [performance.quantile(np.arange(400.0) + 1, share).value for share in (0.05, 0.1, 0.95)] == [20, 40, 381]


def test_rules_meet_the_same_luck_whatever_the_company_the_count_or_the_mode():
    alone = jw.trial(stock(), replicates=60).scores["final"]
    with jw.batching("vector", width=16):
        both = jw.trial(stock(constant(5) | RULES), replicates=120).scores
    np.testing.assert_allclose(both.query("rule == 'share'")["final"][:60], alone, rtol=1e-10)
    assert not np.allclose(jw.trial(stock(), replicates=60, seed=1).scores["final"], alone)


def test_a_crashed_replicate_is_counted_and_kills_no_more_whales_than_there_are():
    found = jw.trial(stock(constant(400)), replicates=100)
    assert len(found.scores) == 100
    assert found.statistics["flat"]["crashed"] == 1
    assert found.statistics["flat"]["final_96"] < 1e-3
    assert 2500 < 3000 * found.statistics["flat"]["catch_mean"] < 4000
    assert "crashes in 100 of 100" in found.warnings[-1]


def test_die_offs_come_as_often_as_they_should_and_cancel_against_no_catch():
    following = "where(event < -2.0537, 0.5, 1) * (N + r * N * (1 - (N / K) ** 2) - catch)"
    states = {"N": {"initial": "K", "unfished": "K", "next": following}}
    keys = {"random": {"event": {"years": [2021, 2051]}}, "dynamics": {"kind": "equations", "states": states}}
    struck = (jw.trial(stock(constant(0), **keys), replicates=1000).scores["lowest"] < 0.6).mean()
    assert struck == pytest.approx(1 - 0.98**30, abs=4 * 0.016)
    np.testing.assert_allclose(
        jw.trial(stock(constant(0), trial={"relative_to": "no catch"}, **keys), replicates=100).scores["lowest"], 1
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rules": constant("log(2040 - year)")}, r"rules.flat: for 2041, in replicate 1, it gives no number"),
        ({"rules": constant("2030 - year")}, "for 2031.*it gives -1"),
        ({"observations": {}, "survey": {"first_year": 2030}}, "no survey is known by 2021"),
        ({"survey": {"first_year": 2010}}, "begin after the study's own surveys"),
        ({"survey": {"errors": "iwc", "true_cv": 0.5}}, "a true CV of their own"),
        ({"trial": {"objectives": {"aav": {"quantity": "final", "above": 0.5}}}}, "a statistic has this name"),
        ({"survey": {"bias": "1 + 0.1 * ice"}}, "covariates.ice.*2046"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(jw.InputError, match=words):
        jw.trial(stock(**keys), replicates=2)


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"survey": {"bias": "1 - 0.1 * (year - 2021)"}}, "trial.survey.bias"),
        ({"trial": {"landed": "1 - 0.1 * (year - 2021)"}}, "trial.landed"),
        ({"dynamics": small_stock.LOGISTIC | {"K": "K * (1 - max(year - 2045, 0) / 2)"}}, "dynamics.K"),
    ],
)
def test_a_setting_that_leaves_its_range_in_a_trial_is_not_trusted(keys, place):
    with pytest.warns(jw.UntrustedWarning, match=f"{place} = .* must be"):
        jw.trial(stock(**keys), replicates=2)


def test_a_target_that_holds_up_to_a_bound_gives_its_edge():
    model = stock(
        trial={"objectives": {"healthy": {"quantity": "final", "above": 0.8}}}, survey={"deterministic": True}
    )
    rate = jw.tune(model, "share", target={"healthy": 1}, replicates=20).settings["rate"]
    assert plain(np.ones((1, 6)), rate)[0][0, -1] == pytest.approx(0.8, abs=0.002)


def test_a_killed_trial_resumes(tmp_path, monkeypatch):
    whole, piece, calls = jw.trial(stock(), replicates=500), trials._piece, []

    def counted(loop, luck, numbers):
        calls.append(numbers.start)
        if numbers.start == 300 and calls.count(300) == 1:
            raise KeyboardInterrupt
        return piece(loop, luck, numbers)

    monkeypatch.setattr(trials, "_piece", counted)
    with pytest.raises(KeyboardInterrupt):
        jw.trial(stock(), replicates=500, checkpoint=tmp_path)
    other = jw.trial(stock(survey={"bias": 2.0}), replicates=50, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(jw.trial(stock(), replicates=500, checkpoint=tmp_path).scores, whole.scores)
    assert calls.count(50) == 1
    assert other.scores["final"][0] < whole.scores["final"][0]
    assert list(tmp_path.glob("*/*")) == []


@pytest.mark.parametrize("name", ["F2-T1-D1", "F1-T1-R4", "F2-T7-D1"])
def test_the_bundled_stock_is_that_of_a_plain_loop(name):
    model = jw.load("rmp-trials", scenario=name)
    values, keys = model.summary()["value"], {"middle": 10} if name == "F2-T7-D1" else {}
    expected = plain_iwc.constants(int(name[-1]) / 100, name[1] == "2", 0.99 if "D" in name else 0.3, **keys)
    assert dict(values[["A", "z", "K"]]) == pytest.approx(expected, rel=1e-7)
    path = plain_iwc.mature_path(*values[["K", "A", "z", "on_mature"]], [1] * 29, **keys)
    np.testing.assert_allclose(np.squeeze(model.abundance({})["mature"]), path, rtol=1e-7)


def test_the_gradient_through_the_loop_equals_finite_differences():
    world = world_of(stock({"rmp": {"kind": "cla"}}), None, 0, "tune")
    loop, names, point = world.loops["rmp"], ("percentile", "slope"), np.array([0.7, 4.0])
    case = tuning.Case(loop, trials.luck_of(loop, world.truth, 0, range(20)), np.zeros((20, 3)))
    slopes = tuning.measured(case, names, point)[1]
    steps = 1e-3 * np.eye(2)
    differences = [
        (tuning.measured(case, names, point + h)[0] - tuning.measured(case, names, point - h)[0]) / 2e-3 for h in steps
    ]
    np.testing.assert_allclose(slopes, np.transpose(differences), rtol=0.03)


def test_tuning_recovers_the_setting_that_gave_the_target():
    target = np.median(plain(np.random.default_rng(0).lognormal(-0.0431, 0.2936, (40_000, 6)), rate=0.035)[0][:, -1])
    found = jw.tune(stock(), "share", target={"final_median": target})
    assert abs(found.settings["rate"] - 0.035) < 4 * found.errors["rate"] < 0.003
    assert found.plot("search")._repr_png_()
    with pytest.raises(jw.AssessmentError, match=r"no value is sure to give 1\.5"):
        jw.tune(stock(), "share", target={"final_median": 1.5})


def test_tuning_against_a_rule_of_the_same_form_finds_its_setting_and_reports_a_held_out_trial():
    rules = RULES | {"reference": {"kind": "custom", "limit": "0.035 * estimate"}}
    found = jw.tune(stock(rules), "share", against="reference", held_out=[stock(rules, {"r": 0.05})], replicates=100)
    assert found.settings["rate"] == pytest.approx(0.035, rel=0.02)
    assert list(found.judgement["tuned_on"].unique()) == [True, False]
    assert "not tuned on" in found.verdict
    for kind in ("search", "comparison"):
        assert found.plot(kind)._repr_png_()


def test_the_commands(command):
    done = command("trial", "rmp-trials", "--scenario", "wade-0", "--replicates", 100, "--json")
    assert done.returncode == 0, done.stderr
    target = f"final_median={json.loads(done.stdout)['statistics']['pbr-0.5']['final_median']}"
    done = command(
        "tune", "rmp-trials", "pbr-1", "--scenario", "wade-0", "--replicates", 100, "--target", target, "--json"
    )
    assert json.loads(done.stdout)["settings"]["recovery_factor"] == pytest.approx(0.5, abs=0.001)
