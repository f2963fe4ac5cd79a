"""Only the thread that called the package writes to the console. Its workers pass their output to it.

In R, `sys.stderr` can be an R function, and a call to it from another thread kills R or never returns. So a worker's
bars, warnings and log records wait in a `Relay`, which the calling thread empties as it waits for the workers.
"""

import logging
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, Protocol, TypeVar

Result = TypeVar("Result")

DELIVERY_INTERVAL = 0.1  # seconds that the calling thread may wait without delivering
_MOST_BARS = 8


class Bar(Protocol):
    def draw(self) -> None: ...

    def hide(self) -> None: ...

    def close(self) -> None: ...


class Relay:
    """It belongs to the thread that makes it. On any other thread, no method writes anything."""

    def __init__(self) -> None:
        self.messages: deque[Callable[[], object]] = deque()  # each writes one
        self._caller = threading.get_ident()
        self._open: dict[Bar, None] = {}
        self._drawn: list[Bar] = []

    @contextmanager
    def showing(self, bar: Bar) -> Iterator[None]:
        self._open[bar] = None
        try:
            self.deliver()
            yield
        finally:
            self._open.pop(bar, None)
            self.deliver()

    def deliver(self) -> None:
        if threading.get_ident() != self._caller:
            return
        wanted = list(self._open.copy())[:_MOST_BARS]
        for bar in reversed(self._drawn):
            if bar not in wanted:
                bar.close()
            elif self.messages:
                bar.hide()
        while self.messages:
            with suppress(AttributeError, ValueError):  # the stream is closed, or cannot encode the message
                self.messages.popleft()()
        self._drawn = wanted
        for bar in wanted:
            bar.draw()

    def close(self) -> None:
        """A worker may outlive an interrupt, but its bars must not."""
        self._open.clear()
        self.deliver()


_of_worker: ContextVar[Relay | None] = ContextVar("relay", default=None)
_of_caller: dict[int, Relay] = {}  # by thread


def in_worker() -> bool:
    return _of_worker.get() is not None


@contextmanager
def relaying() -> Iterator[Relay]:
    """The calling thread's relay, which lasts until its outermost block ends."""
    thread = threading.get_ident()
    if (relay := _of_worker.get() or _of_caller.get(thread)) is not None:
        try:
            yield relay
        finally:
            relay.deliver()
        return
    relay = _of_caller[thread] = Relay()
    try:
        with _diversion:
            yield relay
    finally:
        del _of_caller[thread]
        relay.close()


def as_worker(relay: Relay, function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, for one call on another thread, with this thread's context variables."""
    return partial(copy_context().run, _work_for, relay, function)


def _work_for(relay: Relay, function: Callable[..., Result], *arguments: Any) -> Result:
    _of_worker.set(relay)
    with _diversion:
        return function(*arguments)


def without_bars(function: Callable[..., Result], *arguments: Any) -> Result:
    """For a worker in another process, where nobody watches. Its messages go to that process's own log."""
    token = _of_worker.set(_Unwatched())
    try:
        return function(*arguments)
    finally:
        _of_worker.reset(token)


class _Unwatched(Relay):
    def deliver(self) -> None:
        return


def _passed_on(write: Callable[[], object]) -> bool:
    """Whether this is a worker's message, which its calling thread will now write."""
    if (relay := _of_worker.get()) is None or isinstance(relay, _Unwatched):
        return False
    relay.messages.append(write)
    return True


class _ShowWarning:
    def __init__(self, usual: Callable[..., None]) -> None:
        self.usual = usual

    def __call__(self, *arguments: Any, **options: Any) -> None:
        if not _passed_on(show := partial(self.usual, *arguments, **options)):
            show()


class _LogFilter:
    def __init__(self, handler: logging.Handler) -> None:
        self.handler = handler

    def filter(self, record: logging.LogRecord) -> bool:
        return not _passed_on(partial(self.handler.handle, record))


class _Diversion:
    """While it is entered, workers' warnings and log records go to their relay, whichever library they come from.

    Those of all other threads pass as usual.
    """

    def __init__(self) -> None:
        self._lock, self._entered = threading.RLock(), 0
        self._filters: list[_LogFilter] = []

    def __enter__(self) -> None:
        with self._lock:
            self._entered += 1
            if not isinstance(warnings.showwarning, _ShowWarning):  # `catch_warnings` may have put the usual one back
                warnings.showwarning = _ShowWarning(warnings.showwarning)
            if self._entered == 1:
                self._filters = [_LogFilter(handler) for handler in _log_handlers()]
                for diverting in self._filters:
                    diverting.handler.addFilter(diverting)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entered -= 1
            if self._entered == 0:
                if isinstance(warnings.showwarning, _ShowWarning):
                    warnings.showwarning = warnings.showwarning.usual
                for diverting in self._filters:
                    diverting.handler.removeFilter(diverting)


def _log_handlers() -> set[logging.Handler]:
    loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
    handlers = [handler for logger in loggers for handler in getattr(logger, "handlers", ())]
    return {handler for handler in (logging.lastResort, *handlers) if handler is not None}


_diversion = _Diversion()
