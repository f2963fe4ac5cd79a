"""Tasks on a Dask cluster, whose workers may arrive and leave during the work."""

import logging
import time
import uuid
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from jaxwhale._streams import log_message
from jaxwhale.errors import AssessmentError
from jaxwhale.numerics import batch_mode
from jaxwhale.numerics.relay import Relay, as_worker, without_bars

_COUNT_INTERVAL, _PATIENCE = 0.25, 30.0  # seconds between counts of the threads, and before saying that there are none
_FEWEST_THREADS = 2  # an empty cluster still gets tasks, since an adaptive one starts workers only for those
_log = logging.getLogger(__name__)
_relays: dict[str, Relay] = {}  # for the workers that are threads of the calling process


class Cluster:
    def __init__(self, client: Any, relay: Relay) -> None:
        self.client, self._token = client, uuid.uuid4().hex
        self._threads, self._counted_at = 0, -float("inf")
        self._last_manned, self._told = time.monotonic(), False
        _relays[self._token] = relay

    def submit(self, function: Callable[..., Any], task: tuple) -> Any:
        return self.client.submit(_call, _Sealed(function, task, self._token), pure=False)

    def threads(self) -> int:
        """As many as there are now."""
        if (now := time.monotonic()) - self._counted_at >= _COUNT_INTERVAL:
            self._threads, self._counted_at = sum(self.client.nthreads().values()), now
            if self._threads:
                self._last_manned, self._told = now, False
            elif now - self._last_manned > _PATIENCE and not self._told:
                self._told = True
                log_message(_log, "The Dask cluster has no workers. The work will go on as soon as one arrives.")
        return max(self._threads, _FEWEST_THREADS)

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker as error:
            raise AssessmentError(
                "Several Dask workers stopped, one after another, during the same piece of work, so Dask gave it up. "
                "Give the workers more memory or time, or raise Dask's distributed.scheduler.allowed-failures."
            ) from error

    def close(self, unwanted: Collection[Any]) -> None:
        del _relays[self._token]
        if unwanted and self.client.status == "running":
            self.client.cancel(list(unwanted))


class _Sealed:
    """A call that Dask ships as it is. Left bare, Dask would take its tuples and dataclasses apart."""

    def __init__(self, function: Callable[..., Any], task: tuple, token: str) -> None:
        self.function, self.task, self.token, self.batching = function, task, token, batch_mode.current()


def _call(sealed: _Sealed) -> Any:
    mode: Any = sealed.batching.mode
    relay = _relays.get(sealed.token)
    with batch_mode.batching(mode, width=sealed.batching.width):
        work = partial(without_bars, sealed.function) if relay is None else as_worker(relay, sealed.function)
        return work(*sealed.task)
