import json
import os
import re
import subprocess
import sys
from pathlib import Path

import conjugate
import jax
import numpy as np
import pytest

import jaxwhale as jw
from jaxwhale._runtime import with_loop_fusion
from jaxwhale.inference import density, maximum_likelihood, nuts, replicates

ON_THREE_DEVICES = """
import json, conjugate, jax.numpy as jnp, jaxwhale as jw
from jaxwhale.numerics.workers import spread
used = sorted(set(spread(lambda: jnp.zeros(1).device.id, [()] * 6)))
draws = [jw.sample(conjugate.model(), method=method).draws["K"].tolist() for method in ("nuts", "sir")]
print(json.dumps([used, draws]))
"""


def test_chains_and_batches_spread_over_devices_with_the_same_result():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    output = subprocess.check_output(
        [sys.executable, "-c", ON_THREE_DEVICES], env=environment, cwd=Path(__file__).parent
    )
    used, draws = json.loads(output)
    assert used == [0, 1, 2]
    assert draws == [jw.sample(conjugate.model(), method=method).draws["K"].tolist() for method in ("nuts", "sir")]


def test_the_users_own_xla_flags_survive():
    assert with_loop_fusion("--xla_dump_to=x").startswith("--xla_dump_to=x --xla_backend_extra_options=xla_cpu_small")
    merged = with_loop_fusion("--xla_backend_extra_options=mine=1")
    assert (merged.count("--"), merged.endswith(",mine=1")) == (1, True)
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=5"
    assert with_loop_fusion(own) == own


def hot_fit():
    model = jw.load("egi-fin")._assessment
    bounds = model.parameters.lower, model.parameters.upper
    return lambda start: maximum_likelihood.optimise(model, start, *bounds, True), model.parameters.start


def hot_chain():
    model, tuning = jw.load("humpback-b", scenario="model2")._assessment, nuts.Tuning(np.eye(4), 0.1, 0.1, 0.8, 10, 4)
    return lambda z: nuts._run_block(model, z, np.arange(3), 100, tuning, True, jax.numpy.zeros((404, 4))), np.zeros(4)


def hot_weights():
    model = jw.load("wg-fin", scenario="Da")._assessment
    return lambda points: density._weigh(model, points), np.zeros((128, 4))


def hot_bootstrap():
    model = jw.load("wg-minke-synthetic")._assessment
    hypothesis = replicates.Hypothesis(model.parameters.start, {}, model.parameters.start)
    return lambda numbers: replicates._fit_batch(model, hypothesis, 0, numbers, 50, 0, 0), np.arange(50)


@pytest.mark.parametrize("make", [hot_fit, hot_chain, hot_weights, hot_bootstrap])
def test_hot_functions_lower_for_cuda_without_host_callbacks(make):
    function, argument = make()
    exported = jax.export.export(jax.jit(lambda x: jax.tree.leaves(function(x))), platforms=["cuda"])(argument)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in text
    assert not [
        target for target in re.findall(r"custom_call @(\w+)", text) if "callback" in target or "lapack" in target
    ]
