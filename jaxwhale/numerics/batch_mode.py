"""Which way batches are run, and a count of what they take."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax

from jaxwhale.errors import InputError, suggestion
from jaxwhale.limits import MAX_BATCH_WIDTH, require_count

_MODES = ("loop", "vector")


class Batching(NamedTuple):
    mode: str
    width: int | None  # the most lanes, over all devices


_chosen: ContextVar[Batching | None] = ContextVar("batching", default=None)


@contextmanager
def batching(mode: Literal["loop", "vector"] | None = None, *, width: int | None = None) -> Iterator[None]:
    """Within this block, run starts, chains, replicates and draws this way, on at most `width` lanes.

    "loop" runs them one after another on each core, and "vector" side by side under vmap. What is left out comes
    from JAXWHALE_BATCH and JAXWHALE_BATCH_WIDTH, or else from the device.
    """
    if width is not None:
        require_count("width", width, 1, MAX_BATCH_WIDTH)
    outer = _chosen.get() or _from_surroundings(mode)
    token = _chosen.set(Batching(outer.mode if mode is None else checked_mode(mode, "batch"), width or outer.width))
    try:
        yield
    finally:
        _chosen.reset(token)


def current() -> Batching:
    return _chosen.get() or _from_surroundings(None)


def checked_mode(mode: str, place: str) -> str:
    if mode not in _MODES:
        raise InputError(f"{place}: unknown mode {mode!r}. {suggestion(mode, _MODES)}")
    return mode


def _from_surroundings(given: str | None) -> Batching:
    mode, width = (os.environ.get(name, "").strip() for name in ("JAXWHALE_BATCH", "JAXWHALE_BATCH_WIDTH"))
    if width:
        require_count("JAXWHALE_BATCH_WIDTH", int(width) if width.isdecimal() else width, 1, MAX_BATCH_WIDTH)
    usual = "loop" if jax.default_backend() == "cpu" else "vector"
    return Batching(given or checked_mode(mode or usual, "JAXWHALE_BATCH"), int(width) if width else None)


class Cost(NamedTuple):
    """In evaluations of the likelihood."""

    depth: int = 0  # those that follow one another
    launched: int = 0  # over all lanes
    useful: int = 0
    waits: int = 0  # of the host for a device

    def then(self, other: "Cost") -> "Cost":
        return Cost(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def beside(self, other: "Cost") -> "Cost":
        return self.then(other)._replace(depth=max(self.depth, other.depth))


@dataclass
class Meter:
    cost: Cost = field(default_factory=Cost)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def add(self, cost: Cost) -> None:
        with self._lock:
            self.cost = self.cost.then(cost)


_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metering() -> Iterator[Meter]:
    """Add up the batches of this block, as if each followed the last."""
    token = _meter.set(meter := Meter())
    try:
        yield meter
    finally:
        _meter.reset(token)


def record(cost: Cost) -> None:
    if (meter := _meter.get()) is not None:
        meter.add(cost)
