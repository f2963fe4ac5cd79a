"""Sizes beyond which input is refused. They lie far above real use, and stop a typing slip from running for days."""

from numbers import Integral, Real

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


def require_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, but is {value!r}.")


def require_share(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, as in 0.95, but is {value!r}.")


def require_seed(seed: object) -> None:
    require_count("seed", seed, 0, MAX_SEED)
