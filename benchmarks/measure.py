"""Run one side of a benchmark in a process of its own, and time things inside it."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Without its compiled modules, Python would start more slowly than in any installation.
_UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
Lines = dict[str, list[float]]


def run_process(*command: object, **variables: str) -> Lines:
    """Its "name value [value ...]" lines, with its wall seconds and the cores that it kept busy."""
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET} | variables
    environment["PYTHONIOENCODING"] = "utf-8"
    before, start = os.times(), time.perf_counter()
    done = subprocess.run(list(map(str, command)), cwd=ROOT, env=environment, capture_output=True, encoding="utf-8")
    wall, after = time.perf_counter() - start, os.times()
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    lines = {"wall_s": [wall], "cores": [busy / wall]}
    return lines | {name: list(map(float, values)) for name, *values in map(str.split, done.stdout.splitlines())}


def machine() -> str:
    """The device is asked for in a process of its own, because JAX would hold on to most of a GPU's memory."""
    asking = [sys.executable, "-c", "import jax; print(*(device.device_kind for device in jax.devices()), sep=', ')"]
    devices, info = subprocess.check_output(asking, encoding="utf-8").strip(), Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    cpu = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    name = (
        f"{cpu['model name']} (family {cpu.get('cpu family')}, model {cpu.get('model')})"
        if "model name" in cpu
        else platform.machine()
    )
    name += (
        f", with {isa[0]}" if (isa := [f for f in os.environ.get("XLA_FLAGS", "").split() if "max_isa" in f]) else ""
    )
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {version('jax')} on {devices}"


def run_ours(module: str, *arguments: object) -> Lines:
    return run_process(sys.executable, "-m", f"benchmarks.{module}", *arguments)


def emit(**values: object) -> None:
    for name, value in values.items():
        print(name, *(value if isinstance(value, list) else [value]))


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def timings(job: Callable[[], object], calls: int = 1, repeats: int = 5) -> list[float]:
    """Seconds a call. Also prints the compile time (what the first call took longer) and the cores in use."""
    first, cpu = seconds(job), time.process_time()
    times = [seconds(lambda: [job() for _ in range(calls)]) / calls for _ in range(repeats)]
    emit(compile_s=first - min(times), cores=(time.process_time() - cpu) / (calls * sum(times)))
    return times


def emit_peak_memory() -> None:
    import resource  # not on Windows, where the tests import this module too

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    emit(peak_mb=peak / (2**20 if sys.platform == "darwin" else 2**10))
