"""Limits and objectives where two features meet, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw
from jaxwhale.api.trial import world_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxwhale.UntrustedWarning")
ONE = {"kind": "logistic", "r": 0.04, "K": 9000.0, "z": 2.39}
TWO = ONE | {"stocks": ["N", "S"]}
PBR = {"kind": "pbr", "recovery_factor": 0.5}
BY_AREA = {"areas": ["N", "S"]}


def study(dynamics, surveys, **keys):
    seen = {"seen": {"kind": "survey", "table": pd.DataFrame(surveys | {"cv": 0.2})}}
    return jw.build(years=[2005, 2025], dynamics=dynamics, observations=seen, **keys)


def pbr(estimate, cv):
    return 0.01 * estimate * np.exp(-0.842 * np.sqrt(np.log1p(cv**2)))


@pytest.mark.parametrize("need", [30, 60])
def test_a_cascaded_area_gets_its_need_if_its_share_bears_it(need):
    surveys = {"year": 2024, "area": ["N", "S"], "estimate": [3000, 9000]}
    rules = {"strikes": {"kind": "interim", "need": {"N": need, "S": 10}, "combine": "cascade"}}
    found = jw.limit(study(TWO, surveys, management=BY_AREA, rules=rules))
    share = 0.02 * 3000 * np.exp(-1.645 * 0.2 * np.hypot(0.25, 0.75))
    assert found.by_area["limit"].tolist() == pytest.approx([min(need, share), 10])


@pytest.mark.parametrize(("management", "combine"), [({}, "separate"), (BY_AREA, "cascade")])
def test_a_limit_that_passes_over_newer_surveys_is_untrusted(management, combine):
    surveys = {"year": [2010, 2010, 2023, 2024], "area": ["N", "S"] * 2, "estimate": [8000, 8000, 2000, 2000]}
    rules = {"us": PBR | {"combine": combine}}
    model = study(TWO, surveys, management=management, rules=rules)
    [problem] = jw.limit(model).problems
    assert "survey_period = 2" in problem
    if management:  # one limit for both stocks could not be tried without a split of its catch
        assert world_of(model, None, 0, "trial").problems == [problem]
    assert jw.limit(model, year=2024).trusted
    mended = jw.limit(study(TWO, surveys, management=management | {"survey_period": 2}, rules=rules))
    assert mended.trusted
    assert mended.limits["us"] == pytest.approx(pbr(4000, 0.2 / np.sqrt(2)))
    assert jw.limit(study(TWO, surveys, management=BY_AREA, rules={"us": PBR})).trusted


def test_other_deaths_bring_the_end_of_a_phase_out_nearer():
    rules = {"us": PBR | {"phase_out_after": 8}}
    found = jw.limit(study(ONE, {"year": [2018], "estimate": [6000]}, management={"other_deaths": 32}, rules=rules))
    end = next(year for year in range(2026, 2032) if pbr(6000, 0.2) * (1 - (year - 2026) / 5) <= 32)
    assert f"from 2027, and to 0 in {end}." in str(found)


def test_a_phase_out_is_dated_from_when_it_passes_below_the_cap():
    surveys = {"year": 2017, "area": ["N", "S"], "estimate": 3000}
    rules = {"own": {"kind": "custom", "limit": "min(30, 0.01 * estimate)", "combine": "cap", "phase_out_after": 8}}
    found = jw.limit(study(TWO, surveys, management=BY_AREA, rules=rules))
    totals = {year: min(30, 60 * (1 - (year - 2025) / 5)) for year in range(2026, 2031)}
    assert found.by_year.groupby("year")["limit"].sum().to_dict() == pytest.approx(totals)
    assert f"from {min(year for year, total in totals.items() if total < 30)}, and to 0 in 2030." in str(found)
    assert not any("phase-out cuts" in warning for warning in found.warnings)


def test_a_rule_that_is_not_run_makes_no_problem():
    rules = {"rmp": {"kind": "cla"}, "us": PBR}
    model = study(ONE | {"initial": 5000.0}, {"year": [2018], "estimate": [6000]}, rules=rules)
    assert world_of(model, None, 0, "tune", ["us", "rmp"]).problems
    assert not world_of(model, None, 0, "tune", ["us"]).problems


def test_a_dead_stock_is_not_stable_however_that_is_written():
    derived = {
        "before": {"kind": "abundance", "year": 2051},
        "after": {"kind": "abundance", "year": 2061},
        "growth": {"kind": "growth_rate", "year": 2061},
    }
    objectives = {
        "lagged": {"quantity": {"kind": "expression", "value": "total / lag(total, 10)", "year": 2061}, "above": 0.95},
        "ratio": {"quantity": "after / before", "above": 0.95},
        "times": {"quantity": "before", "times": 0.95, "below": "after"},
        "percent": {"quantity": "100 * growth", "above": -1},
        "yield": {"quantity": {"kind": "replacement_yield", "year": 2061}, "above": 0},
    }
    model = study(
        ONE | {"K": "K"},
        {"year": [2018], "estimate": [3000]},
        parameters={"K": {"prior": "uniform", "bounds": [3000, 3000.001]}},
        projection={"years": [2026, 2061], "derived": derived, "objectives": objectives},
    )
    found = jw.project(jw.sample(model, method="sir", draws=100, min_ess=100), catch=[10, 600])
    assert found.trusted
    assert found.probabilities == {name: {10: 1, 600: 0} for name in objectives}
