"""Homes, flags, caches and processes."""

import os
import re
import subprocess
import sys
import time
import zlib
from pathlib import Path

import pytest

from jaxwhale._runtime import with_loop_fusion
from jaxwhale.cli.compiled_code import Store
from jaxwhale.io import cache

OURS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
EXTRA = "--xla_backend_extra_options="
SAVED = Path(__file__).parent / "fixtures/format-1"
FOLDERS = ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", "JAXWHALE_CACHE")

USE_THE_LIBRARIES = f"""
import jaxwhale as jw
from jaxwhale.cli.options import start_jax
from jaxwhale.plots.style import render
start_jax(None)
posterior = jw.load_result({str(SAVED / "posterior.jaxwhale")!r})
data = posterior.to_arviz(abundance=False)
import arviz
assert not arviz.__version__.startswith("0.") or arviz.preview.__file__
print("K" in data.posterior, render(posterior.plot(), "png")[1:4].decode())
"""
UNKNOWN_USER = """
import pwd
def unknown(uid):
    raise KeyError(uid)
pwd.getpwuid = unknown
"""
COMPILE = """
import jaxwhale
from jaxwhale.cli.options import start_jax
start_jax(None)
import jax
from jaxwhale.numerics.compiling import Compiled
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits, compiled = [], []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: compiled.append("backend_compile" in event))
results = [float(Compiled(lambda x: x * n)(2.0)) for n in (1, 2, 3, 4)]
print(sum(results), 4 - sum(compiled) + sum(hits))
"""
FORK = """
import multiprocessing, warnings, conjugate, jaxwhale as jw
warnings.simplefilter("ignore")

def in_a_fork(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(timeout=100)
        except RuntimeError as error:
            return "spawn" in str(error) and "refused"

def estimate():
    return jw.fit(conjugate.model()).trusted

def new_program():
    return jw.load("simple").nll({"r": 0.04, "K": 9000})

print(in_a_fork(estimate), estimate(), in_a_fork(estimate), in_a_fork(new_program), in_a_fork(abs, -1))
"""


def python(script, environment, *options):
    words = [sys.executable, *options, "-c", script]
    done = subprocess.run(words, env=environment, cwd=Path(__file__).parent, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_arviz_and_plots_with_nowhere_to_write(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | dict.fromkeys(FOLDERS, str(tmp_path / "file/below"))
    assert python(USE_THE_LIBRARIES, environment) == ["True", "PNG"]


@pytest.mark.skipif(os.name != "posix", reason="needs a user database")
def test_arviz_and_plots_for_a_user_with_no_home():
    environment = {name: value for name, value in os.environ.items() if name not in FOLDERS}
    assert python(UNKNOWN_USER + USE_THE_LIBRARIES, environment) == ["True", "PNG"]
    assert not (Path(__file__).parent / "~").exists()


@pytest.mark.parametrize(
    ("theirs", "merged"),
    [
        ("", f"{EXTRA}{OURS}"),
        (" \n", f"{EXTRA}{OURS}"),
        ("--a=1\r\n--b\r\n", f"--a=1 --b {EXTRA}{OURS}"),
        ("--a=1\n# off: --b=2\n", f"--a=1 {EXTRA}{OURS}"),
        ('--a=\'two  words\' --b="a \\" b"', f'--a=\'two  words\' --b="a \\" b" {EXTRA}{OURS}'),
        (f'{EXTRA}"x=1,y=2" --a', f'{EXTRA}"{OURS},x=1,y=2" --a'),
        (f"{EXTRA}''", f"{EXTRA}'{OURS}'"),
        (f"{EXTRA}{OURS[:-5]}", f"{EXTRA}{OURS[:-5]}"),
    ],
)
def test_xla_flags_mean_the_same_in_the_variable_and_in_a_file(theirs, merged, tmp_path):
    (tmp_path / "my flags").write_bytes(theirs.encode())
    assert with_loop_fusion(theirs) == with_loop_fusion(str(tmp_path / "my flags")) == merged
    assert with_loop_fusion(merged) == merged
    assert (tmp_path / "my flags").read_bytes() == theirs.encode()


def test_a_missing_file_of_flags_is_left_for_xla_to_name(tmp_path):
    assert with_loop_fusion(str(tmp_path / "absent")) == str(tmp_path / "absent")


def test_a_file_of_flags_holds_in_a_child_process_too(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n", encoding="utf-8")
    count = "import jaxwhale, jax; print(jax.device_count(), flush=True)"
    script = f"{count}; import subprocess, sys; subprocess.run([sys.executable, '-c', {count!r}], check=True)"
    assert python(script, os.environ | {"XLA_FLAGS": str(tmp_path / "flags")}) == ["3", "3"]


@pytest.mark.parametrize("variable", ["JAXWHALE_CACHE", "JAX_COMPILATION_CACHE_DIR"])
def test_damaged_compiled_code_is_replaced_without_a_warning(variable, environment, tmp_path):
    environment = environment | {variable: str(tmp_path)}
    assert python(COMPILE, environment, "-W", "error") == ["20.0", "0"]
    cut, empty, foreign, _ = (path for path in tmp_path.rglob("*-cache") if path.stat().st_size > 500)
    cut.write_bytes(cut.read_bytes()[:100])
    empty.write_bytes(b"")
    foreign.write_bytes(zlib.compress(b"no program"))
    assert python(COMPILE, environment, "-W", "error") == ["20.0", "1"]
    assert python(COMPILE, environment, "-W", "error") == ["20.0", "4"]


def test_the_store_notices_one_changed_bit_and_survives_a_blocked_entry(tmp_path):
    store = Store(tmp_path)
    store.put("a", b"program")
    assert store.get("a") == b"program"
    (tmp_path / "a-cache").write_bytes(b"q" + (tmp_path / "a-cache").read_bytes()[1:])
    (tmp_path / "b-cache").mkdir()
    store.put("b", b"program")
    assert (store.get("a"), store.get("b")) == (None, None)


def aged(path, days, size=1000):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes(size))
    for touched in (path, path.parent):
        os.utime(touched, (time.time() - days * 86400,) * 2)
    return path


def test_the_cache_drops_what_was_used_longest_ago_and_nothing_foreign(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "CHECKPOINT_BYTES", 1500)
    kept = [
        aged(tmp_path / "compiled/new-cache", 1),
        aged(tmp_path / "compiled/used-cache", 9),
        aged(tmp_path / "compiled/notes.txt", 999),
        aged(tmp_path / "compiled/.being-written.0123abcd.partial", 0),
        aged(tmp_path / "checkpoints" / ("a" * 24) / "running.npz", 0),
        aged(tmp_path / "checkpoints" / ("b" * 24) / "running.npz", 0),
        aged(tmp_path / "checkpoints/mine/weights.npz", 999),
    ]
    aged(tmp_path / "compiled/old-cache", 5)
    aged(tmp_path / "compiled/.killed.0123abcd.partial", 1)
    aged(tmp_path / "checkpoints" / ("c" * 24) / "abandoned.npz", 2)
    Store(tmp_path / "compiled").get("used")
    cache.trim(tmp_path, 2500)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == set(kept)


def test_a_command_trims_the_cache_as_it_ends(command, environment, tmp_path):
    doomed = [aged(tmp_path / "compiled/old-cache", 5), aged(tmp_path / "checkpoints" / ("a" * 24) / "0.npz", 91)]
    settings = {"JAXWHALE_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_MAX_SIZE": "500"}
    assert command("fit", "no-such-study", env=environment | settings).returncode == 2
    assert not any(path.exists() for path in doomed)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_fork_works_before_jax_has_started_and_is_refused_after():
    assert python(FORK, os.environ) == ["True", "True", "refused", "refused", "1"]


@pytest.mark.slow
def test_the_pool_in_the_manual_runs_as_a_script(tmp_path):
    page = (Path(__file__).parents[1] / "docs/surroundings.md").read_text(encoding="utf-8")
    (tmp_path / "pool.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], encoding="utf-8")
    slow_growth, fast_growth = map(float, subprocess.check_output([sys.executable, tmp_path / "pool.py"]).split())
    assert slow_growth > 9000 > fast_growth
