"""Other people's assessments, through study files alone. Their data are not in this repository."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.util import log_density

import jaxwhale as jw

FOLDER = os.environ.get("JAXWHALE_VALIDATION_DATA")
pytestmark = pytest.mark.skipif(not FOLDER, reason="JAXWHALE_VALIDATION_DATA does not name the folder of outside data")
STUDIES = Path(__file__).parent / "fixtures/validation"
THEIR_NAMES = {"r": "r_max", "K": "K", "Nmin": "N_min", "N_2019": "N_2019"}


@pytest.fixture
def load(tmp_path):
    def loader(study, scenario=None):
        (tmp_path / "study.toml").write_text(
            (STUDIES / study)
            .read_text(encoding="utf-8")
            .replace("DATA", Path(FOLDER).resolve().as_posix())
            .replace("HERE", STUDIES.as_posix()),
            encoding="utf-8",
        )
        return jw.load(tmp_path, scenario=scenario)

    return loader


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "method"),
    [
        ("Reference", "sir"),
        pytest.param("Reference", "nuts", marks=pytest.mark.long),
        *(
            pytest.param(s, "sir", marks=pytest.mark.long)
            for s in ("SData 1", "SData 2", "SData 3", "SCatch 3", "GC 1", "MSYR 1")
        ),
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


@pytest.mark.long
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


@pytest.mark.long
def test_state_space_albacore_by_nuts(load):
    posterior = jw.sample(load("albacore.toml", "state-space"), seed=1)
    assert posterior.summary()["r_hat"].max() <= 1.01
    assert posterior.summary().loc["K", "lower"] < 250.097 < posterior.summary().loc["K", "upper"]
    assert posterior.to_arviz().posterior["process_error"].sizes["effect_year"] == 22


def assert_medians(posterior, references, their_ess):
    """Each within four Monte Carlo errors of both sides, and its rounding. `references` holds (median, rounding)."""
    for name, (median, rounding) in references.items():
        ess = posterior.summary().loc[name, "ess"]
        shares = 0.5 + np.array([-2, 0, 2]) * np.sqrt(1 / ess + 1 / their_ess)
        low, ours, high = np.quantile(posterior.draws[name], shares)
        own_error = np.ptp(np.quantile(posterior.draws[name], 0.5 + np.array([-0.5, 0.5]) / np.sqrt(ess))) / 2
        print(f"{name} {ours:.5g} ± {own_error:.2g}, reference {median:g}")
        assert low - rounding <= median <= high + rounding


def test_harp_seals_at_the_posterior_mode(load):
    estimates = jw.fit(load("harp-seal.toml"), starts=2, posterior_mode=True).estimates
    print(estimates)
    assert [estimates[name] for name in ("N1945", "total_2019")] == pytest.approx([1_710_731, 1_487_495], rel=1e-5)
    assert [estimates[name] for name in ("M", "M0")] == pytest.approx([0.1286, 0.2691], abs=5e-5)


@pytest.mark.parametrize(
    ("species", "expected"),
    [
        ("bowhead", [0.01256694, 0.1165114, 0.028056, 0.6671078, 6165.441, 8999.589, 9270.657]),
        ("humpback", [0.09278792, 0.2258331, 0.02604793, 0.6367003, 5986.644, 8581.205, 8994.597]),
        ("minke", [0.06945288, 0.1623349, 0.02599106, 0.6276719, 5987.715, 8545.202, 8934.704]),
    ],
)
@pytest.mark.slow
def test_mmrefpoints(load, species, expected):
    found = load("mmrefpoints.toml", species).quantities([])
    ours = [float(found[name]) for name in ("f0", "fmax", "msyr", "mnpl", "N10", "N50", "N100")]
    print(species, ours, np.abs(np.array(ours) / expected - 1).max())
    assert ours == pytest.approx(expected, rel=1e-4)


def test_wades_gray_whales(load):
    draws = jw.sample(load("gray-wade.toml"), method="sir", draws=20_000, min_ess=20_000, seed=1).draws
    found = [np.median(draws["depletion"]), draws["below_half"].mean(), draws["below_msyl"].mean()]
    print(found)
    assert found == pytest.approx([0.75, 0.21, 0.28], abs=0.025)  # the priors are not checked against the paper


@pytest.mark.long
def test_meyer_and_millars_albacore(load):
    posterior = jw.sample(load("meyer-millar.toml"), seed=1)
    print("mean K", posterior.draws["K"].mean(), "mean MSY", posterior.draws["MSY"].mean())
    assert_medians(posterior, {"r": (0.29, 0.005), "K": (265, 0.5), "MSY": (19.4, 0.05)}, 1000)


@pytest.mark.long
def test_south_west_atlantic_right_whales(load):
    references = {"r": (0.010, 0.0005), "K": (62_661, 0.5), "N2019": (4567, 0.5), "Nmin": (2167, 0.5)}
    assert_medians(jw.sample(load("sw-right-whale.toml"), seed=1), references, 5000)


@pytest.mark.long
def test_new_zealand_right_whales(load):
    posterior = jw.sample(load("nz-right-whale.toml"), method="sir", seed=1)
    print(posterior.summary().loc["K"])
    assert_medians(posterior, {"K": (29_377, 0.5)}, 5000)
    assert posterior.summary().loc["K", ["lower", "upper"]].tolist() == pytest.approx([22_955, 38_170], rel=0.03)


@pytest.mark.long
def test_swordfish(load):
    """JAGS gave the same model 900 effective draws in 100,000. JABBA's stored run has a tenth as many."""
    posterior = jw.sample(load("swordfish.toml"), seed=1)
    long_run = {"K": (106_382, 0.5), "r": (0.3941, 5e-5), "MSY": (14_135, 0.5), "P2015": (0.2918, 5e-5)}
    assert_medians(posterior, long_run, 900)
    stored = {"K": (111_469, 0.5), "r": (0.372, 5e-4), "MSY": (13_978, 0.5), "P2015": (0.299, 5e-4)}
    assert_medians(posterior, stored, 90)


def stewart_in_numpyro():
    """The model of gray-stewart.toml, written directly."""
    abundance, calves, stranded = (
        pd.read_csv(Path(FOLDER, f"gray_stewart/{name}.csv")) for name in ("abundance", "production", "strandings")
    )
    food = pd.read_csv(STUDIES / "made-up-food.csv")["value"].to_numpy()
    priors = {"N1967": dist.Gamma(6.5, 0.0005), "deaths_natural": dist.HalfNormal(2.5)}
    priors |= dict.fromkeys(("births", "deaths_caused", "b"), dist.Normal(0, 2.5))
    priors |= dict.fromkeys(("birth_slope", "death_slope"), dist.TruncatedCauchy(0, 1, low=0, high=10))
    priors |= dict.fromkeys(("sd_environment", "sd_human"), dist.HalfCauchy(1))
    priors |= dict.fromkeys(("found", "found_early"), dist.Uniform(0, 1))
    priors |= dict.fromkeys(("environment", "human"), dist.Normal(np.zeros(56), 1))
    p = {name: numpyro.sample(name, prior) for name, prior in priors.items()}

    def step(N, year):
        density = N / year[0]
        births = jax.nn.sigmoid(p["births"] - p["birth_slope"] * density) / 5
        hazards = jnp.exp(-7 + jnp.array([p["deaths_natural"] + p["death_slope"] * density, year[1]]))
        dying = -jnp.expm1(-hazards.sum())
        return N * (1 + births - dying), (N, N * births, N * dying * hazards / hazards.sum())

    K = 20_000 * jnp.exp(p["b"] * food + p["sd_environment"] * p["environment"])
    _, (N, born, dead) = jax.lax.scan(step, p["N1967"], (K, p["deaths_caused"] + p["sd_human"] * p["human"]))
    for name, path, table, column in (("whales", N, abundance, "Abundance"), ("calves", born, calves, "Estimate")):
        seen = dist.Normal(path[table["Year"].to_numpy() - 1967], table["SE"].to_numpy())
        numpyro.sample(name, seen, obs=table[column].to_numpy())
    years, caused = stranded["Year"].to_numpy(), stranded["AnthOrigin"].to_numpy()
    found = p["found"] * jnp.where(years < 1990, p["found_early"], 1)[:, None] * dead[years - 1967]
    numpyro.sample("strandings", dist.Poisson(found), obs=np.c_[stranded["Count"].to_numpy() - caused, caused])


@pytest.mark.slow
def test_stewarts_gray_whales_have_the_density_of_the_model_in_numpyro(load):
    model, rng = load("gray-stewart.toml")._assessment, np.random.default_rng(0)
    for _ in range(3):
        theta, effects = model.parameters.start * rng.uniform(0.5, 1, 11) + 0.01, rng.standard_normal(112)
        ours = jax.jit(lambda *point: model.log_prior(point[0]) - model.evaluate(*point).nll)(theta, effects)
        point = dict(zip(model.parameters.free, theta, strict=True)) | {
            "environment": effects[:56],
            "human": effects[56:],
        }
        theirs = log_density(stewart_in_numpyro, (), {}, point)[0]
        assert ours + dist.Normal().log_prob(effects).sum() == pytest.approx(float(theirs), rel=1e-9)


@pytest.mark.long
def test_stewarts_gray_whales_have_the_posterior_of_the_model_in_numpyro(load):
    posterior = jw.sample(load("gray-stewart.toml"), seed=1)
    sampler = MCMC(
        NUTS(stewart_in_numpyro, init_strategy=init_to_median), num_warmup=500, num_samples=2000, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    draws = {name: np.asarray(sampler.get_samples()[name]) for name in posterior.model.free}
    least = min(effective_sample_size(values[None]) for values in draws.values())
    assert_medians(posterior, {name: (np.median(values), 0) for name, values in draws.items()}, least)
