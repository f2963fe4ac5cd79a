"""Run one side of a benchmark in a process of its own, and time things inside it."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
Lines = dict[str, list[float]]


def run_process(*command: object) -> Lines:
    """Its "name value [value ...]" lines, with its wall seconds and the cores that it kept busy."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run(list(map(str, command)), cwd=ROOT, env=environment, capture_output=True, text=True)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    busy = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    lines = {"wall_s": [wall], "cores": [busy / wall]}
    return lines | {name: list(map(float, values)) for name, *values in map(str.split, done.stdout.splitlines())}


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
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    emit(peak_mb=peak / (2**20 if sys.platform == "darwin" else 2**10))
