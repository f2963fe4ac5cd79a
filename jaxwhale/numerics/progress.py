"""Progress bars. Any thread may count its work; the calling thread draws the counts."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import TqdmWarning, tqdm

from jaxwhale._streams import Stream
from jaxwhale.numerics.relay import Relay, relaying

with warnings.catch_warnings():
    # NumPyro will import this, and in a notebook it asks for widgets that no bar of ours needs.
    warnings.simplefilter("ignore", TqdmWarning)
    importlib.import_module("tqdm.auto")

_DELAY, _TERMINAL_INTERVAL, _LOG_INTERVAL = 2.0, 0.2, 5.0  # seconds


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor is a thread that redraws bars


class Progress:
    """`n` of `total` are done."""

    def __init__(self, label: str, total: int, unit: str, relay: Relay) -> None:
        self.label, self.total, self.unit, self.n = label, total, unit, 0
        self._relay, self._in_terminal, self._visible = relay, False, False
        self._bar: Any = None

    def update(self, count: int = 1) -> None:
        self.n += count
        self._relay.deliver()

    def draw(self) -> None:
        if self._bar is None:
            self._bar = self._new_bar()
        # In a terminal the clock runs on. A log gets a line only when there is news.
        if (more := self.n - self._bar.n) or self._in_terminal:
            self._visible |= bool(self._bar.update(more))

    def hide(self) -> None:
        if self._visible:
            self._bar.clear()
            self._visible = False

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _new_bar(self) -> tqdm:
        stream = Stream(sys.stderr)
        self._in_terminal, columns = stream.isatty(), stream.columns()
        interval = _TERMINAL_INTERVAL if self._in_terminal else _LOG_INTERVAL
        return _Bar(
            desc=self.label,
            total=self.total,
            unit=f" {self.unit}",
            file=stream,
            ncols=columns - 1 if columns else None,
            leave=False,
            delay=max(_DELAY, interval),
            mininterval=interval,
            miniters=0,
            smoothing=0,
            position=None if self._in_terminal else 0,
        )


@contextmanager
def progress(label: str, total: int, unit: str) -> Iterator[Progress]:
    """A bar on standard error that appears only if the work lasts. TQDM_DISABLE=1 turns it off."""
    with relaying() as relay:
        bar = Progress(label, total, unit, relay)
        with relay.showing(bar):
            yield bar
