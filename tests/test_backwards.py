import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxwhale as jw
from jaxwhale.io.catalogue import bundled

CATCHES = pd.read_csv(bundled()["humpback-b"].parent / "catches.csv").pivot(
    index="year", columns="area", values="catch"
)
CATCHES = CATCHES.reindex(range(1900, 2010), fill_value=0)[["gabon", "southern_africa", "antarctic"]].to_numpy()
POINT = {"r_B1": 0.07, "r_B2": 0.05, "N_target_gabon": 7800.0, "N_target_southern_africa": 450.0}


def plain_model_3(K1, K2, X=0.8):
    """Numbers [year, (B1W, B1E, B2)] by the paper's equations 6 to 9."""
    west, east, b2 = X * K1, (1 - X) * K1, K2
    path = [(west, east, b2)]
    for gabon, south, antarctic in CATCHES:
        rate = 1 + POINT["r_B1"] * (1 - ((west + east) / K1) ** 2.39) - gabon / (west + east)
        feeding, coastal = antarctic / (west + east + b2), south / (east + b2)
        own = 1 + POINT["r_B2"] * (1 - (b2 / K2) ** 2.39)
        west, east, b2 = np.maximum(
            [west * (rate - feeding), east * (rate - feeding - coastal), b2 * (own - feeding - coastal)], 1e-9
        )
        path.append((west, east, b2))
    return np.array(path)


@pytest.fixture(scope="module")
def model():
    return jw.load("humpback-b", scenario="model3-x0.8")


def test_coupled_K_match_nested_bracketing_on_a_plain_loop(model):
    def K1_for(K2):
        return brentq(lambda K1: plain_model_3(K1, K2)[103, :2].sum() - 7800, 10_000, 50_000)

    K2 = brentq(lambda K2: plain_model_3(K1_for(K2), K2)[104, 1:].sum() - 450, 100, 5000)
    found = model.quantities(POINT)
    assert (found["K_B1"], found["K_B2"]) == pytest.approx((K1_for(K2), K2), rel=1e-9)
    np.testing.assert_allclose(model.abundance(POINT)["total"], plain_model_3(K1_for(K2), K2), rtol=1e-7)


def test_the_gradient_through_the_solution_matches_finite_differences(model):
    for name, slope in jax.grad(model.nll)(POINT).items():
        above, below = (float(model.nll(POINT | {name: POINT[name] * factor})) for factor in (1 + 1e-6, 1 - 1e-6))
        assert slope == pytest.approx((above - below) / (2e-6 * POINT[name]), rel=1e-5)


def test_every_prior_draw_hits_its_targets_or_is_flagged(model):
    rng, outcomes = np.random.default_rng(1), []
    for _ in range(150):
        point = {name: rng.uniform(*model.summary().loc[name, ["lower", "upper"]]) for name in model.free}
        numbers = model.abundance(point)["total"]
        reached = (numbers[103, :2].sum(), numbers[104, 1:].sum())
        outcomes.append(
            reached == pytest.approx((point["N_target_gabon"], point["N_target_southern_africa"]), rel=1e-8)
        )
        assert outcomes[-1] == (model.nll(point) < 1e9)
    assert 0.8 < np.mean(outcomes) < 1
