"""A user's own step function and observation, written outside the package, get every method."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxwhale as jw

COUNTS = pd.DataFrame({"year": [2, 8, 12, 20, 28], "value": [101, 48, 52, 70, 83], "effort": [1.1, 1, 1, 1, 1]})
OWN = {
    "kind": "custom",
    "initial": lambda p: p["K"],
    "step": lambda N, catch, p: N + p["r"] * N * (1 - N / p["K"]) - catch,
}


def counts(abundance, row, p):
    return dist.Poisson(0.1 * row["effort"] * abundance["total"])


def build(dynamics=OWN, **changes):
    settings = {
        "years": [1, 30],
        "catches": {"landed": {"table": pd.DataFrame({"year": range(1, 7), "catch": 100})}},
        "observations": {
            "counts": {"kind": "custom", "table": COUNTS, "distribution": counts, "covariates": ["effort"]}
        },
        "parameters": {"r": {"prior": dist.Beta(2.0, 18.0)}, "K": {"prior": "log-uniform", "bounds": [700, 5000]}},
        "bounds": {"parameter": "K", "replicates": 40},
        "run": {"steps": ["fit", "sample", "project", "bounds", "diagnose"], "profile": ["K"]},
    }
    return jw.build(dynamics=dynamics, **settings | changes)


def test_own_dynamics_equal_the_built_in_ones():
    built_in = build({"kind": "logistic", "r": "r", "K": "K", "z": 1})
    assert build().nll({"r": 0.1, "K": 900}) == pytest.approx(built_in.nll({"r": 0.1, "K": 900}))
    assert 1e9 < build().nll({"r": 0.1, "K": 300}) < 2e9


def test_a_fit_says_that_it_leaves_out_an_informative_prior():
    assert "does not use the priors on r," in " ".join(jw.fit(build(), starts=1).warnings)


@pytest.mark.slow
def test_every_method_and_the_report(tmp_path):
    model = build()
    results = jw.run(model, out=tmp_path).results["base"]
    K, profile = results["fit"].estimates["K"], results["profile-K"]
    assert profile.lower < results["sample"].summary().loc["K", "median"] < profile.upper
    assert 700 < results["bounds"].bounds[0.1]["K"] < K
    assert "counts" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(jw.InputError, match="Pass model="):
        jw.project(jw.load_result(tmp_path / "base/sample.jaxwhale"))
    again = jw.project(jw.load_result(tmp_path / "base/sample.jaxwhale", model=model))
    np.testing.assert_array_equal(again.abundance["median"], results["project"].abundance["median"])


@pytest.mark.parametrize(
    ("step", "clue"),
    [
        (lambda N, catch, p: N * p["rr"], "Did you mean 'r'"),
        (lambda N, catch, p: N if N > 0 else jnp.zeros(()), "jnp.where"),
        (lambda N, p: N, r"function of \(state, catch, p\)"),
        (lambda N, catch, p: None, "must return next year's state"),
    ],
)
def test_mistakes_in_own_code_get_a_message(step, clue):
    with pytest.raises(jw.InputError, match=clue):
        build(OWN | {"step": step})
