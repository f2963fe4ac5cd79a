"""Sizes beyond which input is refused. They lie far above real use, and stop a typing slip from running for days."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from jaxwhale.errors import InputError

MAX_YEARS = 5_000
MAX_AGE = 200
MAX_AREAS = 100
MAX_STATES = 200
MAX_RANDOM_EFFECTS, MAX_COUPLED_EFFECTS = 20_000, 2_000
MAX_EXPRESSION_LENGTH, MAX_NESTING, MAX_LAG = 2_000, 30, 200
MAX_EXPANDED_SIZE, MAX_EXPANDED_DEPTH = 20_000, 100  # with every formula written out
MAX_STARTS = 10_000
MAX_CHAINS = 16_384
MAX_BATCH_WIDTH = 1_048_576
MAX_DRAWS = 1_000_000
MAX_PRIOR_DRAWS = 1_000_000_000
MAX_REPLICATES = 1_000_000
MAX_SEED = 2**63 - 1

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")


def taking_whole_floats(verb: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """In R, `seed = 1` is a float. So a keyword that counts something takes one that is whole."""
    parameters = inspect.signature(verb).parameters
    counts = {name for name, parameter in parameters.items() if parameter.annotation in (int, int | None)}

    @wraps(verb)
    def call(*arguments: Any, **keywords: Any) -> Made:
        whole = {k: int(v) for k, v in keywords.items() if k in counts and isinstance(v, float) and v.is_integer()}
        keywords.update(whole)
        return verb(*arguments, **keywords)

    return call


def require_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, but is {value!r}.")


def require_share(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, as in 0.95, but is {value!r}.")


def require_seed(seed: object) -> None:
    require_count("seed", seed, 0, MAX_SEED)


def checked_percentiles(given: float | Iterable[float]) -> tuple[float, ...]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for share in listed:
        if not isinstance(share, Real) or not 0 < float(share) < 1:
            raise InputError(f"A percentile lies between 0 and 1, as in 0.05 for the 5th, but one is {share!r}.")
    return tuple(sorted(set(map(float, listed))))
