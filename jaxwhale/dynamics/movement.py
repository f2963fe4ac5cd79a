"""Yearly movement between areas, balanced so that an unfished stock stays where it is."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.numerics.values import Setting, Values, margin_above, resolve_all


class Link(NamedTuple):
    origin: int
    destination: int
    rates: tuple[Setting, Setting]  # female, male


def movement_matrix(
    links: tuple[Link, ...], max_return_rate: float | None, K: Array, values: Values
) -> tuple[Array, dict[str, Array]]:
    """Shares [sex, from, to], and the margins of the conditions on them."""
    identity = np.eye(len(K))
    if not links:
        return jnp.asarray([identity, identity]), {}
    origins, destinations = np.array([link[:2] for link in links]).T
    outward = jnp.stack([resolve_all([link.rates[sex] for link in links], values) for sex in range(2)])
    back = outward * (K[origins] / K[destinations])[None, :]
    cells = identity[origins][:, :, None] * identity[destinations][:, None, :]
    moves = (outward[:, :, None, None] * cells[None] + back[:, :, None, None] * cells.transpose(0, 2, 1)[None]).sum(1)
    leaving = moves.sum(2, keepdims=True)
    margins = {"no more whales leave an area than it holds": -margin_above(leaving.max(), 1.0)}
    if max_return_rate is not None:
        # One margin for each link: their maximum would have a kink where two links reach the limit together.
        margins[f"return rates up to {max_return_rate:g}"] = -margin_above(back, max_return_rate)
    # Beyond the margins the shares are scaled back, which keeps numbers positive while an optimiser returns.
    scale = 1 / jnp.maximum(leaving, 1.0)
    return moves * scale + identity[None] * (1 - leaving * scale), margins


def move(numbers: Array, matrix: Array) -> Array:
    """numbers [group, from] times matrix [from, to]. At these sizes, multiply-and-sum is faster than a dot."""
    return (numbers[:, :, None] * matrix[None]).sum(1)
