import json
import os
import subprocess
import sys
from pathlib import Path

import conjugate
import pytest

import jaxwhale as jw
from jaxwhale._runtime import with_loop_fusion

ON_THREE_DEVICES = """
import json, conjugate, jax.numpy as jnp, jaxwhale as jw
from jaxwhale.numerics.workers import spread
used = sorted(set(spread(lambda: jnp.zeros(1).device.id, [()] * 6)))
draws = [jw.sample(conjugate.model(), method=method).draws["K"].tolist() for method in ("nuts", "sir")]
print(json.dumps([used, draws]))
"""


@pytest.mark.slow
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
