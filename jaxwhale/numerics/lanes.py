"""The mode `vector` on one device: items side by side under vmap.

A search runs in rounds. Between them the host refills the lanes that have finished, and at the end it packs the
last items into fewer lanes. It keeps every state, so a round that runs out of memory is simply run again narrower.
"""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxwhale.errors import AssessmentError, is_out_of_memory
from jaxwhale.numerics.batch_mode import Cost
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.jobs import Job, Search, strongly_typed
from jaxwhale.numerics.rows import count_rows, join, padded, take
from jaxwhale.numerics.workers import call_compiled

_FEWEST_LANES = 4
_LONGEST_ROUND = 2000  # steps; an interrupt waits for the round to end
# Each width is compiled anew. So lanes are packed only once this many steps, and this share of the work, were idle.
_IDLE_STEPS, _IDLE_SHARE, _FURTHER_SHARE = 10_000, 0.5, 0.1
_MEMORY_SHARE = 0.6
_HOST_MEMORY = 2**30  # for each CPU thread; more than this only slows it
_WORTH_MEASURING = 16  # lanes

_widest: dict[Any, int] = {}  # by job and shapes: the most lanes that fit, where that is known to be a limit
_bytes_needed: dict[Any, int] = {}


class Stop(NamedTuple):
    """A round ends once `active` lanes or fewer are, unless fewer steps were idle than `credit` + `share` × useful."""

    active: int
    credit: float = 0.0
    share: float = 0.0


def _all(job: Job, items: Any) -> Any:
    return jax.vmap(job.one)(items)


def _begin(job: Search, items: Any) -> Any:
    return jax.vmap(lambda item: strongly_typed(job.begin(item)))(items)


def _round(job: Search, states: Any, own: Array, stop: Stop) -> tuple[Any, Array, Any, Array, Array]:
    """The states, which of them go on, the results of the others, the steps, and the useful steps of all lanes."""

    def going(states: Any) -> Array:
        return own & jax.vmap(job.going)(states)

    def worthwhile(carry: tuple[Any, Array, Array]) -> Array:
        states, steps, useful = carry
        active, idle = going(states).sum(), steps * len(own) - useful
        patient = (active > stop.active) | (idle < stop.credit + stop.share * useful) | (steps == 0)
        return patient & (active > 0) & (steps < _LONGEST_ROUND)

    def step(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        states, steps, useful = carry
        active = going(states)
        return jax.vmap(job.step)(states, active), steps + 1, useful + active.sum()

    states, steps, useful = lax.while_loop(worthwhile, step, strongly_typed((states, 0, 0)))
    return states, going(states), jax.vmap(job.finish)(states), steps, useful


# Wide code is hot whatever the job, and LLVM vectorises loops from level 2.
all_at_once, begin, one_round = Compiled(_all), Compiled(_begin), Compiled(_round)


class _TooWide(Exception):
    pass


class Lanes:
    """Runs one job's items on the default device."""

    def __init__(self, job: Job, items: Any, most: int) -> None:
        self.job, self.items, self.cost = job, items, Cost()
        leaves, structure = jax.tree.flatten((job, take(items, 0)))
        self.signature = structure, tuple(map(np.shape, leaves))
        self.most = min(most, _widest.get(self.signature, most))

    def run(self) -> tuple[Any, Cost]:
        if isinstance(self.job, Search):
            numbers, results = join(list(self._searched()))
            return take(results, np.argsort(numbers)), self.cost
        return join([results for _, results in self._in_chunks(all_at_once)]), self.cost

    def _width_for(self, count: int) -> int:
        return min(max(1 << (count - 1).bit_length(), _FEWEST_LANES), self.most)

    def _in_chunks(self, program: Compiled) -> Iterator[tuple[np.ndarray, Any]]:
        first, count = 0, count_rows(self.items)
        while first < count:
            width = self._width_for(count)
            numbers = np.arange(first, min(first + width, count))
            try:
                results = self._call(program, width, padded(take(self.items, numbers), width)[0])
            except _TooWide:
                continue
            first += width
            each = self.job.evaluations
            self.cost = self.cost.then(Cost(each, each * width, each * len(numbers), 1))
            yield numbers, take(results, slice(len(numbers)))

    def _searched(self) -> Iterator[tuple[np.ndarray, Any]]:
        fresh, unbegun = self._in_chunks(begin), count_rows(self.items)
        width, share, pool = self._width_for(unbegun), _IDLE_SHARE, list[Any]()
        while unbegun or pool:
            width = min(width, self.most)
            while unbegun and sum(map(count_rows, pool)) < width:
                pool.append(next(fresh))
                unbegun -= count_rows(pool[-1])
            everything = join(pool)
            (numbers, states), waiting = take(everything, slice(width)), take(everything, slice(width, None))
            credit = _IDLE_STEPS + share * self.cost.useful - (self.cost.launched - self.cost.useful)
            refilling = unbegun or count_rows(waiting)
            stop = Stop(3 * width // 4) if refilling else Stop(width // 2 * (width > _FEWEST_LANES), credit, share)
            try:
                states, going, results, steps, useful = self._call(one_round, width, *padded(states, width), stop)
            except _TooWide:
                continue
            self.cost = self.cost.then(Cost(int(steps), int(steps) * width, int(useful), 1))
            left, ended = np.flatnonzero(going), np.flatnonzero(~going[: len(numbers)])
            yield numbers[ended], take(results, ended)
            pool = [part for part in ((numbers[left], take(states, left)), waiting) if count_rows(part)]
            if not refilling and steps < _LONGEST_ROUND:
                width, share = self._width_for(len(left)), share + _FURTHER_SHARE

    def _call(self, program: Compiled, width: int, *arguments: Any) -> Any:
        """Raises `_TooWide` after lowering `most`, if this width does not fit the device's memory."""
        try:
            if width > _WORTH_MEASURING and (excess := self._bytes(program, width, arguments) / free_memory()) > 1:
                narrower = 1 << int(np.log2(max(width / excess, _WORTH_MEASURING)))
            else:
                return call_compiled(program, self.job, *arguments)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if width == 1:
                raise AssessmentError(
                    "The device has too little memory for even one item of this model. Free some, or use the CPU."
                ) from error
            narrower = width // 2
        self.most = _widest[self.signature] = narrower
        raise _TooWide

    def _bytes(self, program: Compiled, width: int, arguments: tuple) -> int:
        """As the compiler counts them."""
        if (key := (program, self.signature, width)) not in _bytes_needed:
            sizes = program.executable(self.job, *arguments).memory_analysis()
            parts = ("temp", "argument", "output")
            _bytes_needed[key] = sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in parts)
        return _bytes_needed[key]


def free_memory() -> float:
    """The bytes that one batch may take on the default device."""
    device = jax.config.values["jax_default_device"]
    statistics = (device if hasattr(device, "memory_stats") else jax.local_devices()[0]).memory_stats() or {}
    if "bytes_limit" in statistics:
        return _MEMORY_SHARE * max(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0), 1)
    if not hasattr(os, "sysconf"):
        return _HOST_MEMORY
    for_each_core = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (os.cpu_count() or 1)
    return min(_HOST_MEMORY, _MEMORY_SHARE * for_each_core)
