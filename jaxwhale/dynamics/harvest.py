"""The steady harvest that MSY assumes: one rate on the total of every area that is hunted."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwhale.dynamics.base import Catch
from jaxwhale.dynamics.equilibrium import Balance
from jaxwhale.dynamics.equilibrium_checks import Year

# How the equations take the catch. "whole": they subtract it from a state. "in part": they subtract something that
# depends on it, and that is the yield. "otherwise": it is the yield if about that many whales are seen to leave.
Removal: TypeAlias = Literal["whole", "in part", "otherwise"]


@dataclass(frozen=True)
class Harvest:
    balance: Balance
    shares: Catch  # [sex, area]: they add up to 1 in an area that is hunted, and to 0 in a sanctuary
    removal: Removal

    def year(self, state: Any, rate: Array) -> Year:
        balance, dynamics = self.balance, self.balance.dynamics
        whales = balance.whales(state)
        catch = jax.tree.map(lambda share: rate * share * whales[None, :], self.shares)
        step, yields = dynamics.step(balance.rates, state, catch), catch.total.sum(0)
        if self.removal == "in part":
            spared = dynamics.step(balance.rates, state, dynamics.no_catch).state
            yields = balance.whales(spared) - balance.whales(step.state)
        return Year(step.state, whales, yields, step.uncaught + jnp.maximum(yields - whales, 0))

    def frozen(self) -> "Harvest":
        return replace(self, balance=self.balance.frozen(), shares=lax.stop_gradient(self.shares))


def catch_shares(balance: Balance, past: Catch) -> Catch:
    """Each area's catch is split between sexes and named catches as its `past` removals are.

    An area that has none follows all areas together. A catch that the equations do not take has no share.
    """
    names = list(past.parts)
    if not names and past.total.size == 1:
        return Catch(jnp.ones((1, 1)), {})

    def as_catch(kinds: Array) -> Catch:
        """From [kind, sex, area]: the catch that has no name, and then the named ones."""
        return Catch(kinds.sum(0), dict(zip(names, kinds[1:], strict=True)))

    still = balance.frozen()
    unfished, positive = still.vector(still.start), still.positive

    def effect(kinds: Array, level: Array) -> Array:
        state = still.state(jnp.where(positive, level * unfished, unfished))
        following = still.vector(still.dynamics.step(still.rates, state, as_catch(kinds)).state)
        # With unequal weights, whales that the catch moves from one state to another do not cancel.
        return (following * np.sqrt(np.arange(len(positive)) + 2)).sum()

    # Also at half the unfished size, because under a ceiling a small catch leaves no mark.
    kinds = jnp.stack([past.rest, *past.parts.values()])
    effects = jax.vmap(jax.grad(effect), (None, 0))(jnp.full(kinds.shape, 1e-12), np.array([1.0, 0.5]))
    taken = (effects != 0).any(0)
    # What rounding leaves of the total is no catch.
    kinds = jnp.where(kinds > 1e-9 * kinds.sum(), kinds, 0.0)
    unnamed = (np.arange(len(kinds)) == 0)[:, None, None]
    weights = jnp.where(taken, 1.0, 0.0)
    for better in (unnamed * 1.0, kinds.sum(2, keepdims=True), kinds):
        weights = jnp.where((better * taken).sum((0, 1)) > 0, better * taken, weights)
    total = weights.sum((0, 1))
    return as_catch(weights / jnp.where(total > 0, total, 1.0))
