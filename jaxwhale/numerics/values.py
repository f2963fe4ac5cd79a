"""Settings that are either a number or the name of a parameter."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

Setting: TypeAlias = float | str
Values: TypeAlias = Mapping[str, Any]

TINY = 1e-9  # keeps logarithms and shares finite in a crashed stock


def resolve(setting: Setting, values: Values) -> Array:
    return jnp.asarray(values[setting] if isinstance(setting, str) else setting, float)


def resolve_all(settings: Sequence[Setting], values: Values) -> Array:
    return jnp.stack([resolve(setting, values) for setting in settings])


def power(base: Array, exponent: Array) -> Array:
    """For a positive base. Its derivatives reuse the logarithm, which `**` computes again."""
    return jnp.exp(exponent * jnp.log(base))


def margin_above(value: Array, limit: Array | float) -> Array:
    """Positive when `value` is above `limit`: their relative difference near it, and logarithmic far above."""
    scale = jnp.where(limit == 0, 1.0, jnp.abs(limit))
    return 2**0.5 * (jnp.arcsinh(value / scale) - jnp.arcsinh(limit / scale))
