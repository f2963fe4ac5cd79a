"""Yearly movement between areas, balanced so that an unfished stock stays where it is."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import Setting, margin_above, resolve

_FEW_AREAS = 6  # up to here a full matrix is fastest; beyond, only its diagonals in use, so cost grows with the links


class Link(NamedTuple):
    origin: int
    destination: int
    rates: tuple[Setting, Setting]  # female, male


def movement_shares(
    links: tuple[Link, ...], max_return_rate: float | None, K: Array, values: Scope
) -> tuple[Array, dict[str, Array]]:
    """Shares by sex, in the form that `move` takes, and the margins of the conditions on them."""
    count, offsets = len(K), _offsets(links, len(K))
    if not links:
        return jnp.zeros((2, 0, count)), {}
    origins, destinations = np.array([link[:2] for link in links]).T
    outward = jnp.stack(
        [jnp.stack([resolve(link.rates[sex], values.at(area=link.origin)) for link in links]) for sex in range(2)]
    )
    back = outward * (K[origins] / K[destinations])[None, :]
    sources, targets = np.r_[origins, destinations], np.r_[destinations, origins]
    # [direction of a link, offset, area of departure]
    cells = ((targets - sources) % count)[:, None, None] == np.array(offsets)[None, :, None]
    cells = cells & (sources[:, None, None] == np.arange(count)[None, None, :])
    moves = (jnp.concatenate([outward, back], 1)[:, :, None, None] * cells[None]).sum(1)
    leaving = moves.sum(1, keepdims=True)
    margins = {"no more whales leave an area than it holds": -margin_above(leaving, 1.0)}
    if max_return_rate is not None:
        # One margin for each link: their maximum would have a kink where two links reach the limit together.
        margins[f"return rates up to {max_return_rate:g}"] = -margin_above(back, max_return_rate)
    # Beyond the margins the shares are scaled back, which keeps numbers positive while an optimiser returns.
    scale = 1 / jnp.maximum(leaving, 1.0)
    shares = jnp.where((np.array(offsets) == 0)[None, :, None], 1 - leaving * scale, moves * scale)
    if count > _FEW_AREAS:
        return shares, margins
    diagonals = np.array([np.roll(np.eye(count), offset, axis=1) for offset in offsets])
    return (shares[..., None] * diagonals[None]).sum(1), margins


def move(links: tuple[Link, ...], numbers: Array, shares: Array) -> Array:
    """numbers [..., group, area] after one year's movement. At these sizes multiply-and-sum is faster than a dot."""
    count = numbers.shape[-1]
    if not links:
        return numbers
    if count <= _FEW_AREAS:
        return (numbers[..., None] * shares[..., None, :, :]).sum(-2)
    parts = (jnp.roll(numbers * shares[..., None, i, :], offset, -1) for i, offset in enumerate(_offsets(links, count)))
    return jnp.asarray(sum(parts))


def _offsets(links: tuple[Link, ...], count: int) -> list[int]:
    return sorted({0, *(sign * (link.destination - link.origin) % count for link in links for sign in (1, -1))})
