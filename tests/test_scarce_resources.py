"""Memory that runs out, and Dask workers that come and go."""

import json
import os
import threading
import time

import jax
import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster

import jaxwhale as jw
from jaxwhale.cli.output import deliver
from jaxwhale.numerics import batches, cluster, lanes
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree
from jaxwhale.numerics.workers import spread
from jaxwhale.report.failures import noting_failure

EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes."
FORMS = pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError(EXHAUSTED), ValueError(EXHAUSTED), MemoryError()])


@pytree
class Squares(Job):
    def one(self, item):
        return item**2


class Unfetchable:
    """An accelerator returns at once, and fails only when the result is asked for."""

    def __init__(self, error):
        self.error = error

    def __array__(self, *_, **__):
        raise self.error


def limit_lanes(monkeypatch, error, late):
    usual = lanes.all_at_once

    def program(job, items):
        if len(items) <= 4:
            return usual(job, items)
        if late:
            return Unfetchable(error)
        raise error

    monkeypatch.setattr(lanes, "all_at_once", program)
    monkeypatch.setattr(lanes, "_widest", {})


@FORMS
@pytest.mark.parametrize("late", [False, True])
def test_a_batch_that_runs_out_of_memory_is_run_again_narrower(error, late, monkeypatch):
    limit_lanes(monkeypatch, error, late)
    with jw.batching("vector", width=12):
        assert batches.run_batch(Squares(), np.arange(30)).tolist() == [n * n for n in range(30)]


def test_another_value_error_is_not_taken_for_a_lack_of_memory(monkeypatch):
    limit_lanes(monkeypatch, ValueError("shapes differ"), False)
    with jw.batching("vector", width=12), pytest.raises(ValueError, match="shapes differ"):
        batches.run_batch(Squares(), np.arange(30))


@FORMS
def test_a_command_and_a_step_say_that_memory_ran_out(error, capsys):
    def compute():
        raise error

    with pytest.raises(jw.AssessmentError, match="ran out of memory"):
        deliver(compute, ("limits",), True, None)
    assert json.loads(capsys.readouterr().out)["trusted"] is False
    with noting_failure("The step", failures := []):
        compute()
    assert "ran out of memory" in failures[0]


def test_the_mode_loop_raises_no_value_error_for_it(monkeypatch):
    monkeypatch.setattr(batches, "looped", lambda _: lambda *_: Unfetchable(ValueError(EXHAUSTED)))
    with jw.batching("loop"), pytest.raises(MemoryError, match="RESOURCE_EXHAUSTED"):
        batches.run_batch(Squares(), np.arange(3))


@pytest.fixture
def empty_cluster():
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=8, **options) as made,
        Client(made, set_as_default=False) as client,
    ):
        yield client


_eight_at_once = threading.Barrier(8)


def meet_the_others(number):
    _eight_at_once.wait(30)
    return number


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_late_worker_gets_a_task_for_every_thread_though_none_has_ended(empty_cluster, monkeypatch, caplog):
    monkeypatch.setattr(cluster, "_PATIENCE", 0)
    arrival = threading.Timer(1, empty_cluster.cluster.scale, [1])
    arrival.start()
    assert list(spread(meet_the_others, [(n,) for n in range(16)], empty_cluster)) == list(range(16))
    arrival.join()
    assert caplog.text.count("has no workers") == 1


def slowly(number):
    time.sleep(0.05)
    return number


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_work_outlasts_a_time_without_workers(empty_cluster):
    local, found = empty_cluster.cluster, []
    local.scale(1)
    for number in spread(slowly, [(n,) for n in range(60)], empty_cluster):
        found.append(number)
        if number == 10:
            local.scale(0)
            local.sync(local._correct_state)
            assert not local.workers
            threading.Timer(0.5, local.scale, [1]).start()
    assert found == list(range(60))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
def test_a_task_that_kills_its_workers_ends_in_a_message():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"allowed_failures": 0}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as made,
        Client(made, set_as_default=False) as client,
        pytest.raises(jw.AssessmentError, match="more memory") as refusal,
    ):
        list(spread(os._exit, [(1,)], client))
    assert isinstance(refusal.value.__cause__, KilledWorker)
