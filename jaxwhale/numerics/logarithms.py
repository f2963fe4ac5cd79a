"""Logarithms in plain arithmetic. On a CPU, XLA calls the C library for each float64 one, and cannot vectorise that."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_FAR = -25.0  # standard deviations


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """Of positive, finite numbers that are not subnormal, to 1e-13."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    near_one = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio, series = (near_one - 1) / (near_one + 1), jnp.full_like(x, 2 / 15)
    for power in range(13, 0, -2):
        series = series * ratio**2 + 2 / power
    return exponent.astype(jnp.int32) * math.log(2) + ratio * series


quick_log.defjvps(lambda change, _, x: change / x)


def log_normal_cdf(x: Array) -> Array:
    """To 1e-9."""
    far = x < _FAR
    tail, near = jnp.where(far, x, _FAR), jnp.where(far, 0.0, x)
    mills = (1 - tail**-2 + 3 * tail**-4 - 15 * tail**-6) / (-tail * math.sqrt(2 * math.pi))
    return quick_log(jnp.where(far, mills, lax.erfc(-near / math.sqrt(2)) / 2)) - jnp.where(far, tail**2 / 2, 0.0)
