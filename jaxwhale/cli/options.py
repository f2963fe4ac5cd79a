"""Options that several commands take, and the set-up that they ask for."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxwhale._runtime import set_jax_option
from jaxwhale.cli.output import say
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io import cache

Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Level = Annotated[float, Option("--level", help="The level of intervals.")]
Percentiles = Annotated[
    list[float] | None, Option("--percentile", help="One more for the tables, as in 0.05 (repeat for more).")
]
Method = Annotated[str, Option("--method", metavar="nuts|sir", help="The sampler.")]
Draws = Annotated[int | None, Option("--draws", help="Posterior draws to keep (NUTS 4000 or more; SIR 5000).")]
MinEss = Annotated[int | None, Option("--min-ess", help="Effective sample size to reach (NUTS 1000; SIR 5000).")]
MaxDraws = Annotated[int | None, Option("--max-draws", help="Draws after which to give up (NUTS 100000; SIR 3000000).")]
Catches = Annotated[
    list[str] | None,
    Option(
        "--catch", help="A yearly catch, or one by year: 2026=60,2027=50 (repeat for more); by default the study's."
    ),
]
Bounded = Annotated[str | None, Argument(help="The parameter; by default the one in the study's bounds section.")]
Checkpoint = Annotated[
    Path | None, Option("--checkpoint", metavar="DIR", help="Where to keep finished pieces; by default the cache.")
]
TrialReplicates = Annotated[int | None, Option("--replicates", help="By default the study's, or 400.")]

_CONNECTION_SECONDS = 10


def start_jax(device: str | None, batch: str | None = None) -> None:
    """Choose the device and the mode of batches, and keep compiled code for the next command."""
    if device not in (None, "cpu", "gpu"):
        raise InputError(f"--device: unknown device '{device}'. {suggestion(device, ('cpu', 'gpu'))}")
    if device == "cpu":
        set_jax_option("jax_platforms", "cpu")
    import jaxwhale.numerics  # noqa: F401, I001 (its settings must precede the backend)
    import jax

    from jaxwhale.cli.compiled_code import keep_compiled_code

    keep_compiled_code()
    if device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "--device gpu: JAX finds no GPU here. Install jaxwhale with its 'cuda' extra, or use --device cpu."
        )
    from jaxwhale.numerics import batch_mode

    if batch is not None:
        os.environ["JAXWHALE_BATCH"] = batch_mode.checked_mode(batch, "--batch")
    batch_mode.current()


def checkpoint_folder(given: Path | None) -> Path | None:
    if given is not None or cache.is_writable(given := cache.cache_folder() / "checkpoints"):
        return given
    say(f"Warning: {given} cannot be written, so this run cannot resume. Set --checkpoint.")
    return None


def parse_fix(pairs: list[str] | None, flag: str = "--fix", example: str = "r=0.1") -> dict[str, float]:
    fixed = {}
    for pair in pairs or ():
        name, _, text = (part.strip() for part in pair.rpartition("="))
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not name or not math.isfinite(value):
            raise InputError(f"{flag} {pair}: expected NAME=VALUE with a finite number, as in {example}.")
        if name in fixed:
            raise InputError(f"--fix {pair}: {name} is fixed twice.")
        fixed[name] = value
    return fixed


def parse_catches(texts: list[str] | None) -> list[float | dict[int, float]] | None:
    def parsed(text: str) -> float | dict[int, float]:
        try:
            if "=" not in text:
                return float(text)
            pairs = [(int(year), float(catch)) for year, catch in (part.split("=") for part in text.split(","))]
        except ValueError:
            raise InputError(f"--catch {text}: expected a number, or catches by year as in 2026=60,2027=50.") from None
        if len(dict(pairs)) < len(pairs):
            raise InputError(f"--catch {text}: a year appears twice.")
        return dict(pairs)

    return list(map(parsed, texts)) if texts else None


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install jaxwhale with its 'dask' extra.") from None
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error}).") from None
    with client:
        yield client
