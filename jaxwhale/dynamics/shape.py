"""The Pella-Tomlinson exponent that puts the maximum sustainable yield at a given level."""

import jax.numpy as jnp
from jax import Array

_NEWTON_STEPS = 5


def exponent_for(msyl: Array, slope: Array | float) -> Array:
    """The z that solves z·L^z / (1 − L^z) = slope at L = msyl. Every model's MSY condition takes this form."""
    # With w = −z·ln L this is ln(w / (e^w − 1)) = ln y. That is concave, so Newton descends from above unaided.
    log_y = jnp.log(jnp.clip(-slope * jnp.log(msyl), 1e-300, 1 - 1e-6))
    w = -2 * log_y
    for _ in range(_NEWTON_STEPS):
        rest = -jnp.expm1(-w)
        w = w - (jnp.log(w / rest) - w - log_y) / (1 / w - 1 / rest)
    return -w / jnp.log(msyl)


def exponent_margin(msyl: Array, slope: Array | float) -> dict[str, Array]:
    """A positive z exists only for a high enough MSYL."""
    return {"an MSYL that a positive exponent can give": jnp.minimum(1 + slope * jnp.log(msyl), 1 - msyl)}
