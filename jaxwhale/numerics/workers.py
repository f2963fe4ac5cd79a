"""Spread independent tasks over the local devices and cores, or over a Dask cluster."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxwhale._forks import refuse_if_forked
from jaxwhale.errors import is_out_of_memory, out_of_memory_message
from jaxwhale.numerics.cluster import Cluster
from jaxwhale.numerics.relay import DELIVERY_INTERVAL, Relay, as_worker, relaying

Result = TypeVar("Result")

_TASKS_FOR_A_THREAD = 2


def local_slots() -> list[Any]:
    """A device for each thread. A lone CPU device serves one thread a core (None), so code compiles once."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return list(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return [None] * cores


def spread(function: Callable[..., Result], tasks: Iterable[tuple], client: Any = None) -> Iterator[Result]:
    """Yield function(*task), in order. Only a few tasks run ahead, so the caller may stop early at little cost."""
    remaining, pending = iter(tasks), deque[Any]()
    with _workers(client) as workers:
        while True:
            room = max(_TASKS_FOR_A_THREAD * workers.pool.threads() - len(pending), 0)
            pending.extend(workers.submit(function, task) for task in itertools.islice(remaining, room))
            if not pending:
                return
            if pending[0].done():
                yield workers.result(pending.popleft())
            else:
                workers.wait()


def as_finished(
    function: Callable[..., Result], tasks: Iterable[tuple], client: Any = None
) -> Iterator[tuple[tuple, Callable[[], Result]]]:
    """Yield each task as it ends, with a way to fetch its result, so that one's failure does not stop the others."""
    with _workers(client) as workers:
        pending = {workers.submit(function, task): task for task in tasks}
        while pending:
            if (ended := next((future for future in pending if future.done()), None)) is not None:
                yield pending.pop(ended), partial(workers.result, ended)
            else:
                workers.pool.threads()  # a cluster says so if it has none
                workers.wait()


class _Threads:
    """The local counterpart of a `Cluster`."""

    def __init__(self, relay: Relay) -> None:
        refuse_if_forked()
        self._relay, self._slots = relay, local_slots()
        self._turns, self._executor = itertools.cycle(self._slots), ThreadPoolExecutor(len(self._slots))

    def submit(self, function: Callable[..., Result], task: tuple) -> Future[Result]:
        return self._executor.submit(as_worker(self._relay, _on_device), next(self._turns), function, task)

    def threads(self) -> int:
        return len(self._slots)

    def result(self, future: Future[Result]) -> Result:
        return future.result()

    def close(self, unwanted: Iterable[Future]) -> None:
        for future in unwanted:
            future.cancel()
        self._executor.shutdown(wait=False)  # an interrupt must not wait for a long task


class _Workers:
    """The tasks of one call. Whoever waits for them delivers their progress and messages meanwhile."""

    def __init__(self, pool: _Threads | Cluster, relay: Relay) -> None:
        self.pool, self._relay = pool, relay
        self._unfetched: set[Any] = set()
        self._one_ended = threading.Event()

    def submit(self, function: Callable[..., Any], task: tuple) -> Any:
        future, one_ended = self.pool.submit(function, task), self._one_ended
        future.add_done_callback(lambda _: one_ended.set())
        self._unfetched.add(future)
        return future

    def wait(self) -> None:
        """Until a task ends, or for a moment."""
        self._one_ended.wait(DELIVERY_INTERVAL)
        self._one_ended.clear()
        self._relay.deliver()

    def result(self, future: Any) -> Any:
        self._unfetched.discard(future)
        self._relay.deliver()
        return self.pool.result(future)

    def close(self) -> None:
        self.pool.close(self._unfetched)


@contextmanager
def _workers(client: Any) -> Iterator[_Workers]:
    with relaying() as relay:
        pool = _Threads(relay) if client is None else Cluster(client, relay)
        with closing(_Workers(pool, relay)) as workers:
            yield workers


def _on_device(device: Any, function: Callable[..., Result], task: tuple) -> Result:
    with nullcontext() if device is None else jax.default_device(device):
        return function(*task)


def call_compiled(function: Callable[..., Result], *arguments: Any) -> Result:
    """Wait for a compiled function and bring its result to the host.

    A lack of memory in either step is a MemoryError, so that no handler of ValueError takes it for bad input.
    """
    refuse_if_forked()
    try:
        return jax.tree.map(np.asarray, function(*arguments))
    except (RuntimeError, ValueError) as error:
        if is_out_of_memory(error):
            raise MemoryError(out_of_memory_message(error)) from error
        raise
