import json
import subprocess
import sys
import time

import conjugate
import jax
import numpy as np
import pandas as pd
import pytest
from conjugate import ERROR, ESTIMATE
from scipy import stats

import jaxwhale as jw
from jaxwhale.api.fit import estimate_of
from jaxwhale.inference import replicates, simulation
from jaxwhale.inference.local_fits import fit_from
from jaxwhale.inference.maximum_likelihood import best_estimate
from jaxwhale.io.catalogue import copy_study


@pytest.fixture(scope="module")
def fit():
    return jw.fit(conjugate.model(K={"bounds": [10, 100_000]}, bounds={"parameter": "K"}))


@pytest.fixture(scope="module")
def minke():
    return jw.fit(jw.load("wg-minke-synthetic"))


@pytest.mark.parametrize("one_dimensional", [True, False])
def test_a_normal_model_gives_chi_squared_deviances_and_the_exact_bound(fit, one_dimensional):
    if not one_dimensional:  # a limit, which never binds, calls for the general search
        fit = jw.fit(conjugate.model(K={"bounds": [10, 100_000]}, limits={"msy": {"below": 1e6}}))
    bounds = jw.bounds(fit, "K", replicates=2000, seed=1)
    assert (bounds.deviances >= 0).all()
    assert stats.kstest(bounds.deviances[3], stats.chi2(1).cdf).pvalue > 0.001
    # With common random numbers, a location model has the same deviances at every value.
    np.testing.assert_allclose(bounds.deviances[0], bounds.deviances[-1], atol=1e-3)
    quantile = bounds.grid["quantile_0.95"][0]
    assert bounds.bounds[0.05]["K"] == pytest.approx(np.exp(ESTIMATE - np.sqrt(quantile) * ERROR), rel=1e-3)
    low, high = bounds.intervals[0.05]["K"]
    assert low < bounds.bounds[0.05]["K"] < high
    assert bounds.bounds[0.05]["msy"] == pytest.approx(bounds.bounds[0.05]["K"] / 40)
    assert bounds.profile_bounds[0.05]["K"] == pytest.approx(np.exp(ESTIMATE - 1.644854 * ERROR), rel=1e-4)


def test_coverage_of_a_normal_model(fit):
    """The two-sided deviance makes the bootstrap's 5% bound a one-sided 2.5% one in this regular case."""
    coverage = jw.coverage(fit, truth=1000, trials=400, replicates=200)
    assert stats.binomtest(round(400 * coverage.coverage["profile"]), 400, 0.95).pvalue > 0.001
    assert stats.binomtest(round(400 * coverage.coverage["bootstrap"]), 400, 0.975).pvalue > 0.001
    assert coverage.coverage["bootstrap"] > coverage.coverage["profile"]


def test_replicates_with_process_error_are_of_stocks_that_survive():
    catches = {"last": {"table": pd.DataFrame({"year": [9], "catch": [1100]})}}
    model = conjugate.model(K={"bounds": [10, 1e5]}, catches=catches, process_error={"sigma": 0.1})
    keys, theta = jax.random.split(jax.random.key(0), 200), np.array([1000.0])
    assert not jax.vmap(lambda key: simulation.simulate(model._assessment, key, theta, {})[1])(keys).any()
    assert np.isnan(jax.vmap(lambda key: model.simulate(theta, key)["surveys"][0])(keys)).mean() > 0.4


@pytest.mark.slow
def test_a_value_at_which_no_stock_survives_is_rejected():
    catches = {"last": {"table": pd.DataFrame({"year": [9], "catch": [1100]})}}
    model = conjugate.model(K={"bounds": [10, 1e5]}, catches=catches, process_error={"sigma": 0.1})
    hypothesis = replicates.Hypothesis(np.array([100.0]), {}, np.array([1200.0]))
    deviances, outcomes = replicates.replicate_deviances(model._assessment, 0, hypothesis, 0, np.arange(3))
    assert (deviances.tolist(), set(outcomes)) == ([0, 0, 0], {replicates.Outcome.IMPOSSIBLE})


def test_too_few_replicates_leave_the_monte_carlo_interval_open(fit):
    bounds = jw.bounds(fit, replicates=100)
    assert np.isnan(bounds.intervals[0.025]["K"][0])
    assert np.isfinite(bounds.intervals[0.1]["K"]).all()
    assert "too few for the 2.5% bound" in " ".join(bounds.warnings)


def test_a_grid_without_a_crossing_says_so(fit):
    with pytest.warns(jw.UntrustedWarning, match="No crossing on the grid"):
        bounds = jw.bounds(fit, at=[1150, 1160], replicates=100)
    assert bounds.to_dict()["bounds"]["0.05"]["K"] is None


def test_failures_are_retried_counted_and_left_out(fit, monkeypatch):
    real = replicates.run_batch

    def unreliable(job, items):
        pairs, fails = real(job, items), (items.number == 7) | ((items.number == 3) & (items.effort == 0))
        return pairs._replace(converged=pairs.converged & ~fails)

    monkeypatch.setattr(replicates, "run_batch", unreliable)
    with pytest.warns(jw.UntrustedWarning, match="2 never converged"):
        bounds = jw.bounds(fit, at=[700, 1100], replicates=100)
    assert (list(bounds.grid["failed"]), list(bounds.grid["retried"])) == ([1, 1], [1, 1])
    assert np.flatnonzero(np.isnan(bounds.deviances[0])).tolist() == [7]


def test_minke_results_do_not_depend_on_the_chunk_size(minke):
    one, other = (jw.bounds(minke, at=[14_000, 20_000, 40_000], replicates=120, chunk_size=size) for size in (7, 250))
    np.testing.assert_array_equal(one.deviances, other.deviances)
    assert one.grid["observed"][1] == pytest.approx(3.603764, abs=1e-5)  # TMB
    assert one.grid["impossible"][0] == np.isinf(one.deviances[0]).sum() > 0
    assert one.grid["failed"].sum() == 0
    assert "Synthetic" in one.notes[0]


@pytest.mark.slow
def test_the_one_dimensional_search_matches_fits_from_many_starts(minke):
    model, theta = minke.model._assessment, np.array([20_000, 0.3, 0.3, 0.1, 0.4])
    hypothesis = replicates.Hypothesis(theta, estimate_of(minke).description.closed_forms, theta)
    deviances, _ = replicates.replicate_deviances(model, 0, hypothesis, 5, np.arange(25))
    estimates = []
    for number, deviance in enumerate(deviances):
        data, _ = simulation.simulate(
            model, jax.random.fold_in(jax.random.key(5), number), theta, hypothesis.closed_forms
        )
        replicate = model.with_data(data)
        best = best_estimate(replicate, theta, 8, 0)[0].optimum
        assert deviance == pytest.approx(2 * (fit_from(replicate, theta, (0, 20_000)).nll - best.nll), abs=0.01)
        estimates.append(best.theta[0])
    assert min(estimates) < 15_000  # beside the crash
    assert max(estimates) == 200_000


@pytest.mark.long
def test_a_killed_run_resumes_to_the_answer_of_a_run_on_three_devices(tmp_path, environment, command):
    copy_study("wg-minke-synthetic", tmp_path)
    folder = tmp_path / "chunks"
    words = ["bounds", tmp_path, "--at", 15_000, "--at", 40_000, "--replicates", 3000, "--checkpoint", folder, "--json"]
    process = subprocess.Popen([sys.executable, "-m", "jaxwhale", *map(str, words)], env=environment)
    while process.poll() is None and not list(folder.glob("*/*.npz")):
        time.sleep(0.01)
    process.kill()
    process.wait()
    saved = sorted(folder.glob("*/*.npz"))
    assert 0 < len(saved) < 24
    with np.load(saved[0]) as chunk:
        deviances, outcomes, *rest = chunk.values()
    outcomes[0] = replicates.Outcome.RETRIED  # shows in the result only if the chunk is reused
    np.savez(saved[0], deviances, outcomes, *rest)

    resumed = json.loads(command(*words).stdout)
    assert not list(folder.iterdir())
    devices = environment | {"JAX_NUM_CPU_DEVICES": "3"}
    fresh = json.loads(command(*words, "--chunk-size", 400, env=devices).stdout)
    assert resumed["grid"][0].pop("retried") == fresh["grid"][0].pop("retried") + 1
    assert (resumed["grid"], resumed["bounds"]) == (fresh["grid"], fresh["bounds"])
