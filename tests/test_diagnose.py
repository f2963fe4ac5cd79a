import conjugate
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxwhale as jw

YEARS = np.arange(1, 25)


def diagnosis_of(logs, **options):
    surveys = pd.DataFrame({"year": YEARS, "estimate": np.exp(logs), "cv": 0.2})
    return jw.diagnose(conjugate.model(surveys=surveys, years=[1, 24]), **options)


def test_peels_hindcasts_and_the_self_test_match_their_closed_forms():
    logs = 7 + 0.2 * np.random.default_rng(0).standard_normal(24)
    diagnosis = diagnosis_of(logs, replicates=200)
    cuts = range(23, 18, -1)
    assert list(diagnosis.retrospective["last_year"]) == list(cuts)
    assert diagnosis.mohns_rho == pytest.approx(
        np.mean([np.exp(logs[:n].mean() - logs.mean()) - 1 for n in cuts]), abs=1e-5
    )
    mase = np.mean([abs(logs[n] - logs[:n].mean()) for n in cuts]) / np.mean([abs(logs[n] - logs[n - 1]) for n in cuts])
    assert diagnosis.hindcast["mase"][0] == pytest.approx(mase, rel=1e-3)
    assert diagnosis.residuals["rms"][0] == pytest.approx(logs.std() / 0.2, rel=1e-5)
    row = diagnosis.self_test.set_index("name").loc["K"]
    assert abs(row["median_relative_bias"]) < 4 * 1.25 * 0.2 / np.sqrt(24 * 200)
    assert stats.binomtest(round(200 * row["coverage_95"]), 200, 0.95).pvalue > 0.001
    outcomes = diagnosis.summary()["outcome"]
    assert set(outcomes[["fit", "residuals", "jitter", "retrospective", "posterior predictive"]]) == {"passed"}


def test_a_trend_that_the_model_cannot_follow_is_in_the_verdict():
    diagnosis = diagnosis_of(7 + 0.12 * (YEARS - 12), replicates=0)
    outcomes = diagnosis.summary()["outcome"]
    assert set(outcomes[["residuals", "retrospective", "hindcast", "posterior predictive"]]) == {"doubt"}
    for words in ("come in runs", "revised up", "last value predicts better", "Not checked: self-test"):
        assert words in diagnosis.verdict
