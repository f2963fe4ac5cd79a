"""The generalised logistic, for any number of stocks and sub-stocks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.base import Catch, Dynamics, Step
from jaxwhale.dynamics.failures import Checked, Failure, first_failure
from jaxwhale.dynamics.shape import exponent_for, exponent_margin
from jaxwhale.numerics.expressions import Expression
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope
from jaxwhale.numerics.values import TINY, Setting, power, resolve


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

    @property
    def component_names(self) -> tuple[str, ...]:
        return ("total",)

    def rates(self, scope: Scope) -> Rates:
        exponents, shares = [], []
        margins: dict[str, Array] = {}
        # A stock with sub-stocks is no one area.
        scopes = [scope if s.parts[1:] else scope.at(area=self.areas.index(s.parts[0][0])) for s in self.stocks]
        pairs = list(zip(self.stocks, scopes, strict=True))
        for stock, values in pairs:
            if stock.z is not None:
                exponents.append(resolve(stock.z, values))
            elif stock.msyl is not None:
                msyl = resolve(stock.msyl, values)
                exponents.append(exponent_for(msyl, 1.0))
                margins |= {f"{name} ({stock.name})": margin for name, margin in exponent_margin(msyl, 1.0).items()}
            rest = jnp.asarray(
                1.0 - sum(resolve(share, scope.at(year=None)) for _, share in stock.parts if share is not None)
            )
            shares += [rest if share is None else resolve(share, scope) for _, share in stock.parts]
            if any(isinstance(share, Expression) for _, share in stock.parts):
                margins[f"shares that leave something for {stock.parts[-1][0]}"] = rest
        K = jnp.stack([resolve(stock.K, values) for stock, values in pairs])
        initial = [
            K[i] if s.initial is None else resolve(s.initial, values.first) for i, (s, values) in enumerate(pairs)
        ]
        return Rates(
            r=jnp.stack([resolve(stock.r, values) for stock, values in pairs]),
            K=K,
            z=jnp.stack(exponents),
            initial=jnp.stack(initial),
            share=jnp.stack(shares),
            margins=margins,
        )

    def initial(self, rates: Rates) -> tuple[Array, ...]:
        return tuple(jnp.maximum(rates.initial[self._stock_of_area] * rates.share, TINY))

    def unfished(self, rates: Rates) -> tuple[Array, ...]:
        return tuple(rates.K[self._stock_of_area] * rates.share)

    def step(self, rates: Rates, state: tuple[Array, ...], catch: Catch) -> Step:
        # One scalar for each area: under vmap every operation then runs along the batch.
        numbers, taken = dict(zip(self.areas, state, strict=True)), catch.total[0]
        following: dict[str, Array] = {}
        for i, stock in enumerate(self.stocks):
            depletion = sum(numbers[part] for part, _ in stock.parts) / rates.K[i]
            growth = rates.r[i] * (1 - power(depletion, rates.z[i]))
            following |= {part: numbers[part] * (1 + growth) for part, _ in stock.parts}
        for i, (_, present) in enumerate(self.mixing):
            on_ground = sum(numbers[area] for area in present)
            for area in present:
                following[area] -= taken[i] if len(present) == 1 else numbers[area] * (taken[i] / on_ground)
        floored = tuple(jnp.where(following[area] > TINY, following[area], TINY) for area in self.areas)
        return Step(floored, jnp.stack([jnp.maximum(TINY - following[area], 0) for area in self.areas]), {})

    def abundance(self, rates: Rates, state: tuple[Array, ...]) -> dict[str, Array]:
        return {"total": jnp.stack(state)}

    def perturb(self, state: tuple[Array, ...], factor: Array) -> tuple[Array, ...]:
        return tuple(numbers * (factor[i] if factor.ndim else factor) for i, numbers in enumerate(state))

    def reference_points(self, rates: Rates, unfished: tuple[Array, ...]) -> Checked:
        r, K, z = (by_stock[self._stock_of_area] for by_stock in (rates.r, rates.K, rates.z))
        hunted = np.isin(self._stock_of_area, self._stock_of_area[self._presence.any(1)])
        msyl = jnp.where(hunted, power(1 + z, -1 / z), 1.0)
        msyr = jnp.where(hunted, jnp.where(r < 0, 0.0, r), 0.0) * z / (1 + z)
        bases = {"msyr base": msyl * K * rates.share, "msyl base": K * rates.share}
        points = {"msy": msyr * msyl * K * rates.share, "msyr": msyr, "msyl": msyl, "r": r, "z": z}
        return Checked(points | bases, first_failure())

    def joint_failure(self, points: dict[str, Array], areas: np.ndarray) -> Array:
        # Sub-stocks share their density, so those of one stock must all be hunted at its rate.
        held = np.isin(self._stock_of_area, self._stock_of_area[areas])
        presence, msyr = self._presence[held], points["msyr"][held]
        by_ground = np.linalg.pinv(presence) @ msyr
        possible = jnp.abs(presence @ by_ground - msyr).max() < 1e-9
        if np.linalg.matrix_rank(presence) == presence.any(0).sum():
            possible &= by_ground.min() > -1e-9
        return first_failure((possible, Failure.SHARED_GROUNDS), (msyr.max() <= 1, Failure.UNSTABLE_PEAK))

    def margins(self, rates: Rates) -> dict[str, Array]:
        return rates.margins

    @property
    def _presence(self) -> np.ndarray:
        """[area, ground]"""
        return np.array([[area in present for _, present in self.mixing] for area in self.areas], float)

    @property
    def _stock_of_area(self) -> np.ndarray:
        return np.array([i for i, stock in enumerate(self.stocks) for _ in stock.parts])
