import json
import os
import threading
import time

import conjugate
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import jaxwhale as jw
from jaxwhale.io.catalogue import copy_study

# Dask leaves the sockets of a killed worker to the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_sir_on_a_cluster_equals_the_local_result(client):
    local, remote = (jw.sample(conjugate.model(), method="sir", min_ess=20_000, client=c) for c in (None, client))
    assert local.statistics == remote.statistics
    np.testing.assert_array_equal(local.draws["K"], remote.draws["K"])
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 5


def test_a_trial_on_a_cluster_equals_the_local_result(client):
    model = jw.load("rmp-trials", scenario="wade-0")
    local, remote = (jw.trial(model, replicates=200, client=c) for c in (None, client))
    assert local.scores.equals(remote.scores)


@pytest.mark.long
def test_scenarios_run_on_a_cluster_from_the_command_line(client, command, tmp_path):
    copy_study("simple", tmp_path)
    study = (tmp_path / "study.toml").read_text(encoding="utf-8").split("[run]")[0]
    scenarios = '[run]\nsteps = ["fit"]\n[scenarios.a]\nparameters.r = 0.03\n[scenarios.b]\nparameters.r = 0.05\n'
    (tmp_path / "study.toml").write_text(study + scenarios, encoding="utf-8")
    done = command("run", tmp_path, "--out", tmp_path / "out", "--scheduler", client.scheduler.address, "--json")
    assert done.returncode == 0, done.stderr
    for scenario, row in json.loads(done.stdout)["summary"].items():
        assert row["K"] == jw.fit(jw.load(tmp_path, scenario=scenario)).estimates["K"]


def test_a_bootstrap_survives_a_killed_worker(client, tmp_path):
    fit, killed = jw.fit(conjugate.model(K={"bounds": [10, 100_000]})), []
    victim = next(iter(client.run(os.getpid).values()))

    def kill_after_the_first_chunk():
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob("*/*.npz")) and time.monotonic() < deadline:
            time.sleep(0.002)
        killed.append(len(list(tmp_path.glob("*/*.npz"))))
        psutil.Process(victim).kill()

    killer = threading.Thread(target=kill_after_the_first_chunk)
    killer.start()
    options = {"at": [700, 900, 1100], "replicates": 2000, "chunk_size": 50}
    remote = jw.bounds(fit, "K", client=client, checkpoint=tmp_path, **options)
    killer.join()
    assert 0 < killed[0] < 120
    np.testing.assert_array_equal(remote.deviances, jw.bounds(fit, "K", **options).deviances)
