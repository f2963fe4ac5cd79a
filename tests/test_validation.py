"""Other people's assessments, through study files alone. Their data are not in this repository."""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxwhale as jw

FOLDER = os.environ.get("JAXWHALE_VALIDATION_DATA")
pytestmark = pytest.mark.skipif(not FOLDER, reason="JAXWHALE_VALIDATION_DATA does not name the folder of outside data")
STUDIES = Path(__file__).parent / "fixtures/validation"
THEIR_NAMES = {"r": "r_max", "K": "K", "Nmin": "N_min", "N_2019": "N_2019"}


@pytest.fixture
def load(tmp_path):
    def loader(study, scenario):
        (tmp_path / "study.toml").write_text(
            (STUDIES / study).read_text().replace("DATA", Path(FOLDER).resolve().as_posix())
        )
        return jw.load(tmp_path, scenario=scenario)

    return loader


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "method"),
    [
        ("Reference", "nuts"),
        *((s, "sir") for s in ("Reference", "SData 1", "SData 2", "SData 3", "SCatch 3", "GC 1", "MSYR 1")),
    ],
)
def test_western_south_atlantic_humpbacks(load, scenario, method):
    posterior = jw.sample(load("humpback.toml", scenario), method=method, seed=1)
    published = pd.read_csv(Path(FOLDER, "wsa_humpback/results_all_scenarios.csv")).set_index(["scenario", "parameter"])
    for name, theirs in THEIR_NAMES.items():
        median, rounding = published.loc[(scenario, theirs), "median"], 0.0005 if name == "r" else 0.5
        share = 0.5 * np.sqrt(1 / posterior.summary().loc[name, "ess"] + 1 / 10_000)
        low, ours, high = np.quantile(posterior.draws[name], [0.5 - 4 * share, 0.5, 0.5 + 4 * share])
        print(f"{scenario}, {method}: {name} {ours:.5g} ± {(high - low) / 8:.2g}, published {median:g}")
        assert low - rounding <= median <= high + rounding


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("free-start", {"r": 0.3082, "K": 251.5, "B0": 289.5, "msy": 19.38}),
        ("at-K", {"r": 0.3197, "K": 243.4, "msy": 19.45}),
    ],
)
def test_albacore(load, scenario, expected):
    estimates = jw.fit(load("albacore.toml", scenario)).estimates
    print(scenario, estimates)
    assert {name: estimates[name] for name in expected} == pytest.approx(expected, rel=5e-4)


@pytest.mark.slow
def test_state_space_albacore_matches_tmb(load):
    """The figures are those of benchmarks/peers/tmb/albacore.R, whose NLL has the normal constants of 23 values."""
    model, constant = load("albacore.toml", "state-space"), 11.5 * np.log(2 * np.pi)
    point = {"r": 0.3, "K": 250.0, "q": 0.25, "sigma_obs": 0.1}
    nll, slopes = jax.value_and_grad(model.nll)(point)
    assert nll + constant == pytest.approx(-14.074951244375, abs=1e-7)
    tmb_slopes = [-8.9297032091, -25.7427398095, -12.6275724595, -4.1057754741]
    assert [slopes[name] * value for name, value in point.items()] == pytest.approx(tmb_slopes, abs=1e-5)
    fit = jw.fit(model, starts=6)
    print(fit.nll + constant, fit.estimates, fit.standard_errors)
    assert fit.nll + constant == pytest.approx(-14.7655721385, abs=1e-6)
    assert [fit.estimates[name] for name in point] == pytest.approx([0.31875, 250.097, 0.25885, 0.109993], rel=2e-4)
    assert [fit.standard_errors[name] for name in point] == pytest.approx(
        [0.11778, 69.665, 0.077108, 0.019079], rel=2e-3
    )


@pytest.mark.slow
def test_state_space_albacore_by_nuts(load):
    posterior = jw.sample(load("albacore.toml", "state-space"), seed=1)
    assert posterior.summary()["r_hat"].max() <= 1.01
    assert posterior.summary().loc["K", "lower"] < 250.097 < posterior.summary().loc["K", "upper"]
    assert posterior.to_arviz().posterior["process_error"].sizes["effect_year"] == 22
