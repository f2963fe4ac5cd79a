"""Spread independent tasks over the local devices and cores, or over a Dask cluster."""

import importlib
import itertools
import os
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import TqdmWarning, tqdm

from jaxwhale._forks import refuse_if_forked
from jaxwhale.numerics import batch_mode

with warnings.catch_warnings():
    # NumPyro will import this, and in a notebook it asks for widgets that no bar of ours needs.
    warnings.simplefilter("ignore", TqdmWarning)
    importlib.import_module("tqdm.auto")

Result = TypeVar("Result")


def local_slots() -> list[Any]:
    """A device for each thread. A lone CPU device serves one thread a core (None), so code compiles once."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return list(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return [None] * cores


def spread(function: Callable[..., Result], tasks: Iterable[tuple], client: Any = None) -> Iterator[Result]:
    """Yield function(*task), in order. Only a few tasks run ahead, so the caller may stop early at little cost."""
    pending: deque[Future[Result]] = deque()
    with _workers(function, client) as (submit, count):
        try:
            for task in tasks:
                pending.append(submit(task))
                if len(pending) >= 2 * count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


def as_finished(
    function: Callable[..., Result], tasks: Iterable[tuple], client: Any = None
) -> Iterator[tuple[tuple, Future[Result]]]:
    """Yield each task with its future as it ends, so that the failure of one does not stop the others."""
    with _workers(function, client) as (submit, _):
        futures = {submit(task): task for task in tasks}
        try:
            yield from ((futures[future], future) for future in as_completed(futures))
        finally:
            for future in futures:
                future.cancel()


@contextmanager
def _workers(function: Callable[..., Result], client: Any) -> Iterator[tuple[Callable[[tuple], Future[Result]], int]]:
    """A way to submit a task, and how many run at once."""
    if client is not None:
        executor = client.get_executor(pure=False)
        yield lambda task: executor.submit(_call, _Sealed(function, task)), max(2, sum(client.nthreads().values()))
        return
    refuse_if_forked()
    slots = local_slots()
    turns = itertools.cycle(slots)
    pool = ThreadPoolExecutor(len(slots))
    try:
        yield lambda task: pool.submit(copy_context().run, _on_device, next(turns), function, task), len(slots)
    finally:
        pool.shutdown(wait=False)  # an interrupt must not wait for a long task


def _on_device(device: Any, function: Callable[..., Result], task: tuple) -> Result:
    with nullcontext() if device is None else jax.default_device(device):
        return function(*task)


class _Sealed:
    """A call that Dask ships as it is. Left bare, Dask would take its tuples and dataclasses apart."""

    def __init__(self, function: Callable[..., Any], task: tuple) -> None:
        self.function, self.task, self.batching = function, task, batch_mode.current()


def _call(sealed: _Sealed) -> Any:
    mode: Any = sealed.batching.mode
    with batch_mode.batching(mode, width=sealed.batching.width):
        return sealed.function(*sealed.task)


def call_compiled(function: Callable[..., Result], *arguments: Any) -> Result:
    """Wait for a compiled function and bring its result to the host."""
    refuse_if_forked()
    return jax.tree.map(np.asarray, function(*arguments))


def progress(label: str, total: int, unit: str) -> tqdm:
    """A bar on standard error that appears only if the work lasts. TQDM_DISABLE=1 turns it off."""
    live = sys.stderr.isatty()
    interval = 0.2 if live else 5.0
    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        leave=False,
        delay=max(2.0, interval),
        mininterval=interval,
        position=None if live else 0,
    )
