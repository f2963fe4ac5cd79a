"""Settings that are a number, the name of a parameter, or an expression."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.scope import Scope

Setting: TypeAlias = float | str | Expression
Values: TypeAlias = Mapping[str, Any]

TINY = 1e-9  # keeps logarithms and shares finite in a crashed stock


def resolve(setting: Setting, values: Values) -> Array:
    if isinstance(setting, Expression):
        return (values if isinstance(values, Scope) else Scope(values)).resolve(setting)
    return jnp.asarray(values[setting] if isinstance(setting, str) else setting, float)


def resolve_all(settings: Sequence[Setting], values: Values) -> Array:
    return jnp.stack([resolve(setting, values) for setting in settings])


def resolve_by_area(settings: Sequence[Setting], scope: Scope) -> Array:
    return jnp.stack([resolve(setting, scope.at(area=area)) for area, setting in enumerate(settings)])


def resolve_by_row(settings: Sequence[Setting], choice: Array, scope: Scope, transform: Any = None) -> Array:
    """Each row takes the setting at its position in `choice`. `transform` works on as few numbers as it can."""
    scale = transform or (lambda values: values)
    if not any(isinstance(setting, Expression) for setting in settings):
        return scale(resolve_all(settings, scope))[choice]
    total = jnp.zeros(jnp.shape(choice))
    for setting in dict.fromkeys(settings):
        own = np.array([other == setting for other in settings])
        rows = jnp.asarray(own)[choice]
        total = jnp.where(rows, resolve(setting, scope.at(wanted=scope.wanted & rows)), total)
    return scale(total)


def power(base: Array, exponent: Array) -> Array:
    """For a positive base. Its derivatives reuse the logarithm, which `**` computes again."""
    return jnp.exp(exponent * jnp.log(base))


def margin_above(value: Array, limit: Array | float) -> Array:
    """Positive when `value` is above `limit`: their relative difference near it, and logarithmic far above."""
    scale = jnp.where(limit == 0, 1.0, jnp.abs(limit))
    return 2**0.5 * (jnp.arcsinh(value / scale) - jnp.arcsinh(limit / scale))
