"""Run ordinary sequential functions in step, so that the small batches which they ask for merge into wide ones.

Each function has a thread. When all are waiting for a batch, those of the same job run as one. What is merged
therefore depends on the functions alone, and never on the timing of threads.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.relay import DELIVERY_INTERVAL, Relay, as_worker, relaying
from jaxwhale.numerics.rows import count_rows, join, take

Result = TypeVar("Result")
Run = Callable[[Job, Any], Any]
# In a thread that is in step with others: how it gets a batch run.
gathered: contextvars.ContextVar[Run | None] = contextvars.ContextVar("gathered", default=None)


class _Request(NamedTuple):
    member: int
    job: Job
    items: Any
    answer: Future


def in_step(function: Callable[..., Result], tasks: Sequence[tuple], run: Run) -> list[Result]:
    """function(*task) for each task. `run` runs the merged batches, on the calling thread."""
    news: SimpleQueue[_Request | None] = SimpleQueue()  # None when a member has ended
    outcomes: list[Future[Result]] = [Future() for _ in tasks]
    answers: dict[int, Future] = {}
    abandoned = threading.Event()

    def member(number: int) -> None:
        def ask(job: Job, items: Any) -> Any:
            answers[number] = answer = Future[Any]()
            if abandoned.is_set():
                raise CancelledError
            news.put(_Request(number, job, items, answer))
            return answer.result()

        gathered.set(ask)
        try:
            outcomes[number].set_result(function(*tasks[number]))
        except BaseException as error:
            outcomes[number].set_exception(error)
        news.put(None)

    try:
        with relaying() as relay:
            for number in range(len(tasks)):
                threading.Thread(target=as_worker(relay, member), args=(number,), daemon=True).start()
            running = len(tasks)
            while requests := [request for _ in range(running) if (request := _next(news, relay)) is not None]:
                _answer(sorted(requests, key=lambda request: request.member), run)
                running = len(requests)
    finally:
        abandoned.set()
        for answer in list(answers.values()):
            answer.cancel()
    return [outcome.result() for outcome in outcomes]


def _next(news: SimpleQueue[_Request | None], relay: Relay) -> _Request | None:
    while True:
        relay.deliver()
        with suppress(Empty):
            return news.get(timeout=DELIVERY_INTERVAL)


def _answer(requests: list[_Request], run: Run) -> None:
    alike: dict[Any, list[_Request]] = {}
    for request in requests:
        shared, structure = jax.tree.flatten(request.job)
        own, form = jax.tree.flatten(request.items)
        key = structure, tuple(map(id, shared)), form, tuple((leaf.shape[1:], leaf.dtype) for leaf in own)
        alike.setdefault(key, []).append(request)
    for group in alike.values():
        results = run(group[0].job, join([request.items for request in group]))
        ends = np.cumsum([0, *(count_rows(request.items) for request in group)])
        for request, first, last in zip(group, ends, ends[1:], strict=False):
            request.answer.set_result(take(results, slice(first, last)))
