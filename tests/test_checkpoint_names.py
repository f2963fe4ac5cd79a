"""A new process finds a job's checkpoints, and no other job does."""

import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as distributions
import pytest
from small_stock import build, equations

from jaxwhale.api.model import scenario_of
from jaxwhale.api.trial import world_of
from jaxwhale.io import fingerprints
from jaxwhale.io.checkpoints import Checkpoints
from jaxwhale.numerics.rows import Packed


def folder_of(job):
    return Checkpoints(Path("kept"), job).folder.name


def own_dynamics(name):
    return {"kind": "custom", "initial": lambda p: p["K"], "step": lambda N, catch, p: N * (1 + p[name]) - catch}


def with_prior(mean):
    return build({"K": {"prior": distributions.TruncatedNormal(mean, 500.0, low=100.0), "bounds": [2000, 6000]}})


def trial_of(limit):
    rules = {"own": {"kind": "custom", "limit": limit}}
    world = world_of(build({"r": 0.05, "K": 3000}, rules=rules, derived={"most": "r * K / 4"}), None, 0, "trial")
    return list(world.loops.values()), world.truth


def folders():
    formulas = {"formulas": {"food": "exp(r * ice)", "room": "1 - N / K"}, "derived": {"most": "r * K / 4"}}
    models = [
        build(dynamics=equations("N + r * N * room * food - catch"), **formulas),
        build({"s": 0.01}, dynamics=own_dynamics("r"), derived={"both": "r + s"}),
        build({"s": 0.01}, dynamics=own_dynamics("s"), derived={"both": "r + s"}),
        with_prior(4000.0),
        with_prior(4001.0),
    ]
    jobs = [scenario_of(model).assessment for model in models]
    return [folder_of(job) for job in (*jobs, trial_of("10"), trial_of("11"))]


@pytest.mark.slow
def test_each_job_has_its_own_folder_under_any_hash_seed():
    ours = folders()
    assert len(set(ours)) == len(ours)
    for seed in ("1", "2"):
        words = [sys.executable, "-c", "import jaxwhale, test_checkpoint_names as t; print(*t.folders())"]
        options = {"env": os.environ | {"PYTHONHASHSEED": seed}, "cwd": Path(__file__).parent, "encoding": "utf-8"}
        assert subprocess.check_output(words, **options).split() == ours


def labelled(label):
    return Packed(numbers=1.0, structure=label, kinds=())


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (np.zeros((2, 3)), np.zeros((3, 2))),
        (np.zeros(2), np.zeros(2, int)),
        ((np.zeros(1), np.zeros(2)), (np.zeros(2), np.zeros(1))),
        (labelled("seen at 0x1"), labelled("seen at 0x2")),
        (labelled(np.arange(5000) == 2500), labelled(np.arange(5000) == 2501)),
        (labelled(lambda: 1), labelled(lambda: 2)),
    ],
)
def test_jobs_with_the_same_bytes_or_the_same_repr_are_told_apart(one, other):
    assert folder_of(one) != folder_of(other)


def test_the_folder_follows_the_code_and_not_the_device(monkeypatch):
    before = folder_of(np.ones(3))
    assert folder_of(jnp.ones(3)) == before
    monkeypatch.setattr(fingerprints, "source_digest", lambda: "edited")
    assert folder_of(np.ones(3)) != before
