"""Results go to standard output; messages go to standard error."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from jaxwhale._streams import Stream
from jaxwhale.errors import AssessmentError, InputError, is_out_of_memory, out_of_memory_message
from jaxwhale.io.destination import Destination, Stale

BAD_INPUT, UNTRUSTED = 2, 3


def _results() -> Stream:
    return Stream(sys.stdout, essential=True)


def _printable(text: str) -> str:
    """Control characters in users' labels must not drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def say(text: str) -> None:
    Stream(sys.stderr).write(f"{_printable(text)}\n")


def write(text: str) -> None:
    _results().write(f"{_printable(text)}\n")


def write_json(content: dict[str, Any]) -> None:
    _results().write(f"{json.dumps(content, allow_nan=False, indent=1)}\n")


def write_table(table: Any) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from jaxwhale.io.export import readable

    out: Any = _results()
    frame = table.reset_index(drop=table.index.names == [None])
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, column in frame.items():
        numeric = column.dtype.kind in "fi"
        drawn.add_column(
            Text(out.encodable(_printable(str(name)))),
            justify="right" if numeric else "left",
            overflow="fold",
            max_width=90,
        )
    for row in frame.itertuples(index=False):
        drawn.add_row(*(Text(out.encodable(_printable(readable(cell)))) for cell in row))
    Console(file=out, width=None if out.isatty() else 400).print(drawn)


def tell(result: Any) -> None:
    """Problems come last, where the eye rests."""
    from jaxwhale.api.display import labelled

    for line in reversed(labelled(result.problems[::-1], result.warnings[::-1], result.notes[::-1])):
        say(line)


@contextmanager
def explaining_memory() -> Iterator[None]:
    """To a command, a lack of memory is one more reason to have no result."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise AssessmentError(out_of_memory_message(error)) from error
        raise


def deliver(compute: Callable[[], Any], keys: tuple[str, ...], as_json: bool, save: Path | None) -> None:
    """Print a result and exit with its status. Where there is no result at all, `keys` are null in the JSON."""
    try:
        with explaining_memory():
            result = compute()
    except AssessmentError as error:
        if as_json:
            write_json(dict.fromkeys(keys) | {"trusted": False, "problems": [str(error)], "warnings": [], "notes": []})
        raise
    with saved(result, save):
        _print(result, as_json)
    raise typer.Exit(0 if result.trusted else UNTRUSTED)


@contextmanager
def saved(result: Any, path: Path | None) -> Iterator[None]:
    """Save before printing, which fails if the reader has gone; and tell of a stale file after it."""
    stale = [] if path is None else _save(result, path)
    try:
        yield
    finally:
        if stale:
            raise InputError(*map(str, stale))


def _save(result: Any, path: Path) -> list[Stale]:
    out = Destination(path.parent)
    out.put(path.name, result.save)
    return out.stale


def _print(result: Any, as_json: bool) -> None:
    if as_json:
        write_json(result.to_dict())
    else:
        from jaxwhale.api.result import display_of

        display = display_of(result)
        write(
            display.title
            + " (synthetic data)" * result.provenance["synthetic"]
            + " - NOT TO BE TRUSTED" * (not result.trusted)
        )
        write_table(display.table)
        for part in display.details:
            write("")
            write(part) if isinstance(part, str) else write_table(part)
    _results().flush()
    tell(result)
