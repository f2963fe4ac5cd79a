"""A second command neither traces nor compiles, and never uses a program that no longer fits."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_stock import LOGISTIC, build

import jaxwhale as jw
from jaxwhale.cli import program_keys
from jaxwhale.cli.compiled_code import Shelf, Store
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.riccati import inverse_root

FIT = """
import json, sys
from jaxwhale.cli.options import start_jax
start_jax(None)
import jax, jaxwhale as jw, numpy as np
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.riccati import inverse_root
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **names: events.append(names.get("fun_name")))
fit = jw.fit(jw.load("simple"), starts=2)
heavy = [name for name in ("scipy", "matplotlib", "optax", "numpyro", "arviz") if name in sys.modules]
root = Compiled(inverse_root)(4 * np.eye(6))[0]
print(json.dumps({"nll": fit.nll, "made": events.count("flat"), "heavy": heavy, "root": float(root[0, 0])}))
"""


def key_of(model, function=Assessment.evaluate, optimisation=1):
    leaves, structure = jax.tree.flatten((getattr(model, "_assessment", model), np.zeros(2), np.zeros(0)))
    return program_keys.of_call(function, optimisation, structure, leaves)


def test_the_key_follows_the_structure_and_not_the_numbers(monkeypatch):
    key = key_of(build())
    assert key == key_of(build({"K": {"prior": "uniform", "bounds": [1000, 9000]}}))
    others = [
        key_of(build(dynamics=LOGISTIC | {"z": 3})),
        key_of(build(dynamics=LOGISTIC | {"K": "K * exp(0.1 * ice)"})),
        key_of(build(dynamics=LOGISTIC | {"K": "K * exp(0.2 * ice)"})),
        key_of(build(years=[2000, 2021])),
        key_of(build(limits={"K": {"above": 2500}})),
        key_of(replace(build()._assessment, with_priors=True)),
        key_of(build(), Assessment.solve),
        key_of(build(), optimisation=2),
    ]
    with jax.default_matmul_precision("bfloat16"):
        others.append(key_of(build()))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX2")
    others.append(key_of(build()))
    assert len({key, None, *others}) == len(others) + 2


def test_a_function_of_the_user_has_no_key():
    own = {"kind": "custom", "initial": lambda p: p["K"], "step": lambda N, catch, p: N * (1 + p["r"]) - catch}
    assert key_of(build(dynamics=own)) is None
    assert key_of(build(), lambda *_: 0) is None
    assert key_of(build(), jnp.add) is None


def test_programs_that_use_different_arguments_are_not_mixed_up(tmp_path, monkeypatch):
    monkeypatch.setattr(Compiled, "shelf", Shelf(Store(tmp_path)))
    assert (Compiled(lambda a, b: 2 * a)(1.0, 5.0), Compiled(lambda a, b: {"x": 2 * b})(1.0, 5.0)) == (2, {"x": 10})
    for size in (2, 3):
        assert Compiled(inverse_root)(4 * np.eye(size))[0].shape == (size, size)


def test_a_second_process_traces_nothing_until_the_code_changes(tmp_path):
    package = shutil.copytree(Path(jw.__file__).parent, tmp_path / "jaxwhale")
    if not (package / "_studies").exists():
        shutil.copytree(Path(__file__).parents[1] / "data", package / "_studies")

    def run():
        environment = os.environ | {"JAXWHALE_CACHE": str(tmp_path / "cache")}
        return json.loads(subprocess.check_output([sys.executable, "-c", FIT], env=environment, cwd=tmp_path))

    first, second = run(), run()
    assert first["made"] >= 3
    assert second == first | {"made": 0, "heavy": [], "root": 0.5}
    noise = package / "observations/noise.py"
    noise.write_text(
        noise.read_text(encoding="utf-8").replace("return 0.5 * self.errors(", "return 1.0 * self.errors("),
        encoding="utf-8",
    )
    assert run()["nll"] == pytest.approx(2 * first["nll"])
