"""Intervals where the accepted set, or a quantity over it, has more than one branch."""

import numpy as np
import pandas as pd
import plain_stock as stock
import pytest

import jaxwhale as jw

SURVEY = pd.DataFrame({"year": [2019], "estimate": [3800], "cv": [0.55]})
DERIVED = {
    "surplus": {"kind": "replacement_yield", "year": 2020},  # rises with K, then falls
    "growth": {"kind": "growth_rate", "year": 2020},  # falls
    "N": {"kind": "abundance", "year": 2020},  # rises
}
K = np.geomspace(3000, 30000, 40_000)
NUMBERS = stock.path(K)
PLAIN = {"surplus": NUMBERS[-1] - NUMBERS[-2], "growth": NUMBERS[-1] / NUMBERS[-2] - 1, "N": NUMBERS[-2], "K": K}


@pytest.fixture(scope="module")
def fit():
    return jw.fit(stock.model(surveys=SURVEY, derived=DERIVED))


def least(deviance):
    accepted = stock.deviance(NUMBERS, SURVEY) <= deviance
    return {name: values[accepted].min() for name, values in PLAIN.items()}


def test_a_bound_is_the_least_over_every_accepted_value(fit):
    bounds = jw.bounds(fit, "K", replicates=1000)
    # With common random numbers the quantile is the same wherever the estimate is not held by a bound.
    quantile = bounds.grid["quantile_0.95"].median()
    assert bounds.bounds[0.05] == pytest.approx(least(quantile), rel=0.02)
    assert bounds.profile_bounds[0.05] == pytest.approx(least(1.644854**2), rel=2e-3)
    assert all(low < bounds.bounds[0.05][name] < high for name, (low, high) in bounds.intervals[0.05].items())
    assert "surplus, growth can fall as K rises" in " ".join(bounds.warnings)


def test_a_chosen_grid_that_stops_short_gives_no_bound_for_a_falling_quantity(fit):
    bounds = jw.bounds(fit, "K", replicates=200, at=[4000, 4300, 4700, fit.estimates["K"]]).bounds[0.05]
    assert np.isnan([bounds["surplus"], bounds["growth"]]).all()
    assert np.isfinite([bounds["K"], bounds["N"]]).all()


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_profile_of_a_dome_reaches_down_both_sides(fit, level):
    accepted = stock.deviance(NUMBERS, SURVEY) <= {0.8: 1.642374, 0.95: 3.841459}[level]
    profile = jw.profile(fit, "surplus", level=level)
    values = PLAIN["surplus"][accepted]
    assert [profile.lower, profile.upper] == pytest.approx([values.min(), values.max()], rel=3e-3)
    inside = profile.curve["value"].between(profile.lower, profile.upper)
    assert profile.curve["total"][inside].max() < {0.8: 0.822, 0.95: 1.922}[level]


def test_a_separate_stretch_is_inside_the_interval_and_named():
    """The data say that x is 1 or -2 alike."""
    dynamics = {"kind": "custom", "initial": lambda p: 1000 * 2 ** (p["x"] ** 2 + p["x"]), "step": lambda n, c, p: n}
    seen = {"kind": "survey", "table": pd.DataFrame({"year": [1], "estimate": [4000], "cv": [0.2]})}
    model = jw.build(
        years=[1, 2], dynamics=dynamics, observations={"seen": seen}, parameters={"x": {"bounds": [-3, 3]}}
    )
    profile = jw.profile(model, "x")
    ends = np.sort(np.roots([1, 1, -2 - 1.959964 * 0.2 / np.log(2)]))
    assert [profile.lower, profile.upper] == pytest.approx(ends, rel=1e-3)
    assert "separate stretches" in " ".join(profile.warnings)
