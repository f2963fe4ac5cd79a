"""The one way to do a job on many items. docs/batches.md describes the two modes."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, reduce
from itertools import islice
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.numerics import batch_mode
from jaxwhale.numerics.batch_mode import Cost
from jaxwhale.numerics.compiling import Compiled
from jaxwhale.numerics.gathering import gathered, in_step
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.lanes import Lanes
from jaxwhale.numerics.rows import count_rows, each_row, join, padded, stack, take
from jaxwhale.numerics.workers import call_compiled, local_slots, spread

Result = TypeVar("Result")

_CPU_LANES, _ACCELERATOR_LANES = 64, 16_384  # on each thread or device, if memory allows
_CALLS_FOR_A_CORE = 4
_LEAST_SHARE = 8  # items that are worth another device
_BATCHES_AT_ONCE, _MOST_IN_STEP, _MOST_FOR_A_WORKER = 4, 256, 32


def run_batch(job: Job, items: Any) -> Any:
    """job.one(item) for each row of `items`, as the rows of NumPy arrays."""
    items = jax.tree.map(np.asarray, items)
    if (ask := gathered.get()) is not None:
        return ask(job, items)
    results, cost = (_side_by_side if batch_mode.current().mode == "vector" else _in_turn)(job, items)
    batch_mode.record(cost)
    return results


def run_each(job: Job, items: Iterable[Any]) -> list[Any]:
    """The same, from a list of items to a list of results."""
    listed = list(items)
    return each_row(run_batch(job, stack(listed))) if listed else []


def together(
    function: Callable[..., Result], tasks: Iterable[tuple], client: Any = None, items_each: int = 1
) -> Iterator[Result]:
    """Yield function(*task), in order, for a function that runs batches of about `items_each` items.

    In the mode `vector`, several tasks at a time go in step and share their batches.
    """
    if gathered.get() is not None:
        yield from (function(*task) for task in tasks)
        return
    if batch_mode.current().mode == "loop":
        yield from spread(function, tasks, client)
        return
    remaining, most = iter(tasks), _MOST_IN_STEP if client is None else _MOST_FOR_A_WORKER
    size = int(np.clip(_BATCHES_AT_ONCE * _width(len(local_slots())) // items_each, 1, most))
    groups = ((function, group, run_batch) for group in iter(lambda: list(islice(remaining, size)), []))
    for results in (in_step(*group) for group in groups) if client is None else spread(in_step, groups, client):
        yield from results


def portions(items: np.ndarray) -> list[np.ndarray]:
    """Slow items in batches that keep every lane or core busy, and yet let a progress bar move."""
    slots = len(local_slots())
    size = 16 * (_width(slots) if batch_mode.current().mode == "vector" else slots)
    return np.array_split(items, -(-len(items) // size))


def trace_ahead(job: Job, item: Any) -> None:
    """Do now the part of a first call that holds the interpreter's lock."""
    if batch_mode.current().mode == "loop":
        looped(job.optimisation).prepare(job, *padded(stack([item]), job.chunk))


def _loop(job: Job, items: Any, own: Array) -> tuple[Any, Array]:
    if job.chunk == 1:
        return jax.tree.map(lambda leaf: leaf[None], job.counted(take(items, 0), own[0]))
    if job.sparse:
        return _as_many_as_wanted(job, items, own)
    return lax.map(lambda row: job.counted(*row), (items, own), batch_size=job.abreast(take(items, 0)))


def _as_many_as_wanted(job: Job, items: Any, own: Array) -> tuple[Any, Array]:
    one = jax.jit(lambda item: job.counted(item, jnp.array(True)))  # traced once for both uses

    def turn(i: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, i, 0), results, one(take(items, i))
        )

    empty = jax.tree.map(lambda leaf: jnp.zeros((len(own), *leaf.shape), leaf.dtype), one.eval_shape(take(items, 0)))
    return lax.fori_loop(0, own.sum(), turn, empty)


@cache
def looped(optimisation: int) -> Compiled:
    return Compiled(_loop, optimisation=optimisation)


def _in_turn(job: Job, items: Any) -> tuple[Any, Cost]:
    count, size, program = count_rows(items), job.chunk, looped(job.optimisation)
    fill = min(size, -(-count // (_CALLS_FOR_A_CORE * len(local_slots())))) if job.sparse else size
    chunks = ((program, job, *padded(take(items, slice(i, i + fill)), size)) for i in range(0, count, fill))
    parts = list(spread(call_compiled, chunks)) if count > fill else [call_compiled(*next(chunks))]
    results, evaluations = take(join([take(part, slice(fill)) for part in parts]), slice(count))
    total = int(evaluations.sum())
    return results, Cost(total, total, total, len(parts))


def _width(slots: int) -> int:
    return batch_mode.current().width or slots * (_CPU_LANES if jax.default_backend() == "cpu" else _ACCELERATOR_LANES)


def _side_by_side(job: Job, items: Any) -> tuple[Any, Cost]:
    """Each device takes every nth item, so that slow stretches are shared, and never waits for another."""
    count, slots = count_rows(items), len(local_slots())
    slots = int(np.clip(min(count, _width(slots)) // _LEAST_SHARE, 1, slots))
    shares = [(Lanes(job, take(items, slice(i, None, slots)), _width(slots) // slots),) for i in range(slots)]
    if slots == 1:
        return Lanes.run(*shares[0])
    results, costs = zip(*spread(Lanes.run, shares), strict=True)
    numbers = np.concatenate([np.arange(i, count, slots) for i in range(slots)])
    return take(join(results), np.argsort(numbers)), reduce(Cost.beside, costs)
