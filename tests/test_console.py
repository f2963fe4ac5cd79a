"""Only the calling thread writes to the console, and no state of the console costs a result."""

import io
import json
import logging
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxwhale as jw
from jaxwhale._streams import log_message, warn_untrusted
from jaxwhale.cli import output
from jaxwhale.numerics import progress as bars
from jaxwhale.numerics.batches import together
from jaxwhale.numerics.workers import as_finished, spread

LOG = logging.getLogger("some.library")


class Screen:
    """Like R's console, it has little but `write`."""

    def __init__(self):
        self.text, self.writers = "", set()

    def write(self, text):
        self.writers.add(threading.get_ident())
        self.text += text


class AsciiScreen(Screen):
    def write(self, text):
        super().write(text.encode("ascii").decode())


class Terminal(Screen):
    def isatty(self):
        return True


def closed():
    stream = io.TextIOWrapper(io.BytesIO(), encoding="utf-8")
    stream.close()
    return stream


@pytest.fixture(autouse=True)
def eager_bars(monkeypatch):
    monkeypatch.setattr(bars, "_Bar", partial(bars._Bar, disable=False))
    for name in ("_DELAY", "_TERMINAL_INTERVAL", "_LOG_INTERVAL"):
        monkeypatch.setattr(bars, name, 0)


def show_on_standard_error(message, *_):
    sys.stderr.write(f"{message}\n")


def noisy(number):
    """It goes on only when its last step is on the screen, which takes a caller that draws while it waits."""
    with bars.progress(f"task {number}", 3, "steps") as bar:
        for step in (1, 2):
            bar.update()
            deadline = time.monotonic() + 30
            while not any(f"task {number}" in line and f"{step}/3" in line for line in sys.stderr.text.split("\r")):
                assert time.monotonic() < deadline
                time.sleep(0.01)
    warnings.warn(f"warning {number}", stacklevel=1)
    LOG.warning("record %d", number)
    return number


def nested(tasks):
    return list(spread(lambda *task: next(spread(noisy, [task])), tasks))


def in_step(tasks):
    with jw.batching("vector"):
        return list(together(noisy, tasks))


def unordered(tasks):
    return sorted(fetch() for _, fetch in as_finished(noisy, tasks))


def on_dask_threads(tasks):
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster, set_as_default=False) as client:
        return list(spread(noisy, tasks, client))


@pytest.mark.parametrize("way", [nested, in_step, unordered, on_dask_threads])
@pytest.mark.parametrize("kind", [Screen, Terminal])
def test_workers_bars_warnings_and_records_are_written_by_the_calling_thread(way, kind, monkeypatch):
    screen = kind()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(LOG, "handlers", [logging.StreamHandler(screen)])
    with warnings.catch_warnings(action="always"), ThreadPoolExecutor(1) as caller:  # which is not the main thread
        warnings.showwarning = show_on_standard_error
        warnings.simplefilter("ignore", ResourceWarning)
        assert caller.submit(way, [(0,), (1,), (2,)]).result() == [0, 1, 2]
        assert screen.writers == {caller.submit(threading.get_ident).result()}
        assert (warnings.showwarning, LOG.handlers[0].filters) == (show_on_standard_error, [])
    assert all(screen.text.count(f"{word} {n}\n") == 1 for word in ("warning", "record") for n in range(3))


def test_no_thread_watches_the_bars():
    before = set(threading.enumerate())
    with bars.progress("work", 2, "steps") as bar:
        bar.update()
        assert set(threading.enumerate()) <= before
    assert not bars._Bar.func.monitor_interval


STREAMS = {
    "absent": lambda: None,
    "closed": closed,
    "bare": Screen,
    "silently ascii": AsciiScreen,
    "cp1252": lambda: io.TextIOWrapper(io.BytesIO(), encoding="cp1252"),
}


@pytest.mark.parametrize("kind", STREAMS)
def test_any_stream_takes_bars_messages_and_results(kind, monkeypatch):
    errors, results = STREAMS[kind](), STREAMS[kind]()
    with monkeypatch.context() as patch, warnings.catch_warnings(action="always"):
        patch.setattr(sys, "stderr", errors)
        patch.setattr(sys, "stdout", results)
        patch.setattr(LOG, "propagate", False)
        warnings.showwarning = show_on_standard_error
        with bars.progress("profiling σ", 2, "steps") as bar:
            bar.update()
        warn_untrusted("σ is doubtful", 1)
        log_message(LOG, "σ is slow")
        output.say("σ is said")
        output.write_table(pd.DataFrame({"σ": [1234.0]}))
    if kind == "cp1252":
        errors.seek(0), results.seek(0)
        errors.text, results.text = errors.read(), results.read()
    if kind not in ("absent", "closed"):
        assert all(words in errors.text for words in ("1/2", "is doubtful", "is slow", "is said"))
        assert "1,234" in results.text


def test_without_standard_error_messages_stay_out_of_the_json(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(sys, "stdout", results := Screen())
    output.say("Warning: something")
    output.write_json({"K": 1})
    assert json.loads(results.text) == {"K": 1}
