"""The generalised logistic, for any number of stocks and sub-stocks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Dynamics, Step
from jaxwhale.dynamics.shape import exponent_for, exponent_margin
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.values import TINY, Setting, Values, power, resolve, resolve_all


class Stock(NamedTuple):
    name: str
    r: Setting
    K: Setting
    z: Setting | None
    msyl: Setting | None
    initial: Setting | None
    parts: tuple[tuple[str, Setting | None], ...]  # sub-stocks with their shares of K; None takes the rest


class Rates(NamedTuple):
    r: Array  # [stock]
    K: Array
    z: Array
    initial: Array
    share: Array  # [area]
    margins: dict[str, Array]


@pytree
class Logistic(Dynamics):
    """N' = N + r·N·(1 − (stock/K)^z) − catch. The areas are the sub-stocks, or the stock where it has none."""

    stocks: tuple[Stock, ...] = static()
    mixing: tuple[tuple[str, tuple[str, ...]], ...] = static()  # each ground with the areas found on it

    @property
    def grounds(self) -> tuple[str, ...]:
        return tuple(ground for ground, _ in self.mixing)

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        return dict(self.mixing) | {stock.name: tuple(part for part, _ in stock.parts) for stock in self.stocks}

    @property
    def sexed(self) -> bool:
        return False

    @property
    def reference_names(self) -> tuple[str, ...]:
        return ("msy", "msyr", "msyl", "r", "z")

    def rates(self, values: Values) -> Rates:
        exponents, shares = [], []
        margins: dict[str, Array] = {}
        for stock in self.stocks:
            if stock.z is not None:
                exponents.append(resolve(stock.z, values))
            elif stock.msyl is not None:
                msyl = resolve(stock.msyl, values)
                exponents.append(exponent_for(msyl, 1.0))
                margins |= {f"{name} ({stock.name})": margin for name, margin in exponent_margin(msyl, 1.0).items()}
            rest = jnp.asarray(1.0 - sum(resolve(share, values) for _, share in stock.parts if share is not None))
            shares += [rest if share is None else resolve(share, values) for _, share in stock.parts]
        return Rates(
            r=resolve_all([stock.r for stock in self.stocks], values),
            K=resolve_all([stock.K for stock in self.stocks], values),
            z=jnp.stack(exponents),
            initial=resolve_all([stock.K if stock.initial is None else stock.initial for stock in self.stocks], values),
            share=jnp.stack(shares),
            margins=margins,
        )

    def initial(self, rates: Rates) -> tuple[Array, ...]:
        return tuple(jnp.maximum(rates.initial[self._stock_of_area] * rates.share, TINY))

    def unfished(self, rates: Rates) -> tuple[Array, ...]:
        return tuple(rates.K[self._stock_of_area] * rates.share)

    def step(self, rates: Rates, state: tuple[Array, ...], catch: Array) -> Step:
        # One scalar for each area: under vmap every operation then runs along the batch.
        numbers = dict(zip(self.areas, state, strict=True))
        following: dict[str, Array] = {}
        for i, stock in enumerate(self.stocks):
            depletion = sum(numbers[part] for part, _ in stock.parts) / rates.K[i]
            growth = rates.r[i] * (1 - power(depletion, rates.z[i]))
            following |= {part: numbers[part] * (1 + growth) for part, _ in stock.parts}
        for i, (_, present) in enumerate(self.mixing):
            on_ground = sum(numbers[area] for area in present)
            for area in present:
                following[area] -= catch[0, i] if len(present) == 1 else numbers[area] * (catch[0, i] / on_ground)
        floored = tuple(jnp.where(following[area] > TINY, following[area], TINY) for area in self.areas)
        return Step(floored, jnp.stack([jnp.maximum(TINY - following[area], 0) for area in self.areas]), {})

    def abundance(self, rates: Rates, state: tuple[Array, ...]) -> dict[str, Array]:
        return {"total": jnp.stack(state)}

    def reference_points(self, rates: Rates) -> dict[str, Array]:
        r, K, z = (by_stock[self._stock_of_area] for by_stock in (rates.r, rates.K, rates.z))
        msyl = power(1 + z, -1 / z)
        msyr = r * z / (1 + z)
        return {"msy": msyr * msyl * K * rates.share, "msyr": msyr, "msyl": msyl, "r": r, "z": z}

    def margins(self, rates: Rates) -> dict[str, Array]:
        return rates.margins

    @property
    def _stock_of_area(self) -> np.ndarray:
        return np.array([i for i, stock in enumerate(self.stocks) for _ in stock.parts])
