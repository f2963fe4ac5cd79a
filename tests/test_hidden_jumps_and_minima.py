"""Jumps that a floor hides, kinks that look like jumps, and quantities that are computed from a minimum."""

import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw

YEARS = np.array([0, 1, 2, 3, 4, 8, 9])
LOGS = 7 + np.array([0.05, 0.0, -0.08, -0.02, 0.03, 0.02, 0.06])
COUNTS = {
    "counts": {"kind": "survey", "table": pd.DataFrame({"year": 2000 + YEARS, "estimate": np.exp(LOGS), "cv": 0.1})}
}


@pytest.mark.parametrize(
    ("step", "surplus", "jumps"),
    [
        ("max(N * (1 + r) * where(e < -2, 0.5, 1), 2)", "N", True),
        ("N * (1 + r) - 0.3 * max(N - 500, 0) * (e > 2)", "N", True),
        ("N * (1 + r) * (1 - 0.01 * max(year - 2003, 0) * (e > 2))", "N", True),
        ("N * exp(r + 0.1 * e) * where(N - M > 0, 1, 0.9)", "N", True),
        ("N * exp(r + 0.1 * e)", "where(N > 5000, N - 5000, 0)", False),
        ("N * exp(r + 0.1 * e) + where(N + M > 0, N / (N + M), 0)", "N", False),
        ("N * exp(r * log(year - 1990) + 0.1 * e) * where(N < 500, N / 500, 1)", "N", False),
    ],
)
def test_a_jump_is_told_from_a_kink_at_any_size_of_stock(step, surplus, jumps):
    states = {"N": {"initial": 1000, "next": step}, "M": {"initial": 10, "next": "M"}}
    model = jw.build(
        years=[2000, 2011],
        dynamics={"kind": "equations", "states": states, "components": {"surplus": surplus}},
        random={"e": {}},
        observations=COUNTS,
        parameters={"r": {"bounds": [0, 0.1]}},
    )
    assert bool(model._assessment.staging.jump) == jumps


def test_what_is_computed_from_a_minimum_shares_its_uncertainty():
    model = jw.build(
        years=[2000, 2011],
        dynamics={"kind": "equations", "states": {"N": {"initial": "exp(level)", "next": "N * exp(trend)"}}},
        observations=COUNTS,
        parameters={"level": {"bounds": [5, 9]}, "trend": {"bounds": [-0.5, 0.5]}},
        derived={"least": {"kind": "minimum", "value": "total / exp(level)"}, "percent": "100 * least"},
    )
    fit = jw.fit(model, starts=1)
    assert np.isnan(fit.standard_errors["percent"])  # that of the first year is 0
    (trend, _), covariance = np.polyfit(YEARS, LOGS, 1, w=np.full(7, 10.0), cov="unscaled")
    lowest = 100 * np.exp(11 * (trend - 1.959964 * np.sqrt(covariance[0, 0])))
    assert jw.profile(fit, "percent").lower == pytest.approx(lowest, rel=1e-3)
