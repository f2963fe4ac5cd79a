"""The unfished equilibrium and the maximum sustainable yield of any dynamics, found numerically.

First derivatives are exact: each solution is found without them, and then takes one more Newton step with them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxwhale.dynamics.base import Catch, Dynamics
from jaxwhale.numerics.jobs import strongly_typed
from jaxwhale.numerics.values import TINY

_SETTLED = 1e-11  # the largest relative change in a year
_MOST_STEPS, _LONGEST_STEP = 400, 0.3
_VANISHED = 1e-6  # as a share of the first guess
_LEVEL_STEP, _DIFFERENCE = 0.04, 1e-5  # in the log of the depletion
_RIDGE = 1e-12  # keeps a state that never changes from making the Jacobian singular


class Balance:
    """A state as a vector, with whales on the log scale so that an empty sea is no solution."""

    def __init__(self, dynamics: Dynamics, rates: Any, guess: Any, is_whales: Any) -> None:
        self.dynamics, self.rates, self.guess = dynamics, rates, guess
        flat, self._unravel = ravel_pytree(guess)
        flags = jax.tree.map(lambda flag, part: np.full(np.size(part), flag), is_whales, guess)
        self._logged, self._is_whales = np.concatenate(jax.tree.leaves(flags)), is_whales
        self.size = len(flat)

    def vector(self, state: Any) -> Array:
        flat = ravel_pytree(state)[0]
        return jnp.where(self._logged, jnp.log(jnp.where(self._logged, jnp.maximum(flat, TINY), 1.0)), flat)

    def state(self, vector: Array) -> Any:
        return self._unravel(jnp.where(self._logged, jnp.exp(jnp.where(self._logged, vector, 0.0)), vector))

    def whales(self, vector: Array) -> Array:
        return self.dynamics.abundance(self.rates, self.state(vector))["total"]

    def change(self, vector: Array, catch: Catch) -> Array:
        return self.vector(self.dynamics.step(self.rates, self.state(vector), catch).state) - vector

    def largest(self, change: Array, vector: Array) -> Array:
        """As a share of each entry, since a state that is not on the log scale may be of any size."""
        return jnp.abs(change / jnp.where(self._logged, 1.0, jnp.maximum(jnp.abs(vector), 1))).max()

    def frozen(self) -> "Balance":
        return Balance(self.dynamics, *lax.stop_gradient((self.rates, self.guess)), self._is_whales)


def unfished_vector(balance: Balance) -> Array:
    """Where the stock settles without a catch; NaN if it grows for ever or dies out.

    Implicit steps of many years follow the path that the stock would take, and turn into Newton's as it slows down.
    """
    still, no_catch, identity = balance.frozen(), balance.dynamics.no_catch, jnp.eye(balance.size)

    def advance(search: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        vector, _, _, count = search
        change, jacobian = _with_jacobian(lambda vector: still.change(vector, no_catch), vector)
        speed = still.largest(change, vector)
        step = _solve(jnp.clip(speed / _LONGEST_STEP, _RIDGE, 1.0) * identity - jacobian, change)
        # A stage that starts nearly empty fills in one year, which no tangent foresees.
        step = jnp.where(speed > 1, change, step * jnp.minimum(1, 1 / still.largest(step, vector)))
        return vector + step, jacobian, speed, count + 1

    first = still.vector(still.guess)
    vector, jacobian, speed, _ = lax.while_loop(
        lambda search: (search[2] > _SETTLED) & (search[3] < _MOST_STEPS), advance, (first, identity, *_unbegun())
    )
    found = (speed <= _SETTLED) & (still.whales(vector).sum() > _VANISHED * still.whales(first).sum())
    change = balance.change(vector, no_catch)
    step = _solve(_RIDGE * identity - jacobian, change - lax.stop_gradient(change))
    return jnp.where(found, vector + step, jnp.nan)


class _Yield(NamedTuple):
    """On the curve of equilibria. The unknowns are the state's vector and then the harvest rate."""

    level: Array  # the log of the total
    unknowns: Array
    tangent: Array  # how they change with the level

    @property
    def slope(self) -> Array:
        """Of the yield against the level, over the total."""
        return self.unknowns[-1] + self.tangent[-1]


def maximum_yield(balance: Balance, shares: Catch) -> dict[str, Array]:
    """msy, msyr and msyl by area, with one harvest rate on the total of every area, split by `shares` [sex, 1]."""
    unfished, still = unfished_vector(balance), balance.frozen()

    def newton(balance: Balance, level: Array, unknowns: Array) -> tuple[_Yield, Array]:
        split = lax.stop_gradient(shares) if balance is still else shares

        def misses(unknowns: Array) -> Array:
            whales = balance.whales(unknowns[:-1])
            catch = jax.tree.map(lambda share: unknowns[-1] * share * whales[None, :], split)
            return jnp.append(balance.change(unknowns[:-1], catch), jnp.log(whales.sum()) - level)

        miss, jacobian = _with_jacobian(misses, unknowns)
        jacobian -= np.diag(np.append(np.full(balance.size, _RIDGE), 0))
        step, tangent = jnp.linalg.solve(jacobian, jnp.stack([-miss, np.eye(len(miss))[-1]], 1)).T
        worst = jnp.maximum(balance.largest(miss[:-1], unknowns[:-1]), jnp.abs(miss[-1]))
        return _Yield(level, unknowns + step, tangent), worst

    def moved(point: _Yield, level: Array) -> _Yield:
        guess = _Yield(level, point.unknowns + (level - point.level) * point.tangent, point.tangent)
        found, miss, _ = lax.while_loop(
            lambda search: (search[1] > _SETTLED) & (search[2] < 12),
            lambda search: (*newton(still, level, search[0].unknowns), search[2] + 1),
            (guess, *_unbegun()),
        )
        return found._replace(tangent=jnp.where(miss <= _SETTLED, found.tangent, jnp.nan))

    origin = jnp.append(lax.stop_gradient(unfished), 0.0)
    peak, bend = _peak(moved, _Yield(jnp.log(still.whales(origin[:-1]).sum()), origin, jnp.zeros_like(origin)))

    def corrected(point: _Yield, _: None) -> tuple[_Yield, None]:
        return newton(balance, peak.level, point.unknowns)[0], None

    # The first step gives the unknowns their derivatives, and the second the tangent.
    peak = lax.scan(corrected, peak, length=2)[0]
    unknowns = peak.unknowns - peak.tangent * (peak.slope - lax.stop_gradient(peak.slope)) / bend
    whales, rate = balance.whales(unknowns[:-1]), unknowns[-1]
    return {"msy": rate * whales, "msyr": jnp.full_like(whales, rate), "msyl": whales / balance.whales(unfished)}


def _peak(moved: Callable[[_Yield, Array], _Yield], origin: _Yield) -> tuple[_Yield, Array]:
    """Down from the unfished stock until the yield falls, then by bisection. Also gives the slope's own slope."""

    def advance(search: tuple[_Yield, Array, Array]) -> tuple[_Yield, Array, Array]:
        above, stride, count = search
        tried = moved(above, above.level - stride)
        rising = tried.slope < 0
        above = jax.tree.map(lambda new, old: jnp.where(rising, new, old), tried, above)
        return above, jnp.where(rising & (stride == _LEVEL_STEP), stride, stride / 2), count + 1

    above, stride, _ = lax.while_loop(
        lambda search: (search[1] > 10 * _DIFFERENCE) & (search[2] < _MOST_STEPS),
        advance,
        (origin, jnp.array(_LEVEL_STEP), jnp.array(0)),
    )

    def refined(point: _Yield, _: None) -> tuple[_Yield, Array]:
        around = lax.map(lambda level: moved(point, level), point.level + np.array([-_DIFFERENCE, 0, _DIFFERENCE]))
        slopes = around.unknowns[:, -1] + around.tangent[:, -1]
        bend, middle = (slopes[2] - slopes[0]) / (2 * _DIFFERENCE), jax.tree.map(lambda rows: rows[1], around)
        # At a kink, as of a hockey stick, bisection has come as near as Newton's method can.
        shift = jnp.where(jnp.abs(slopes[1]) < 4 * stride * jnp.abs(bend), -slopes[1] / bend, 0.0)
        return _Yield(middle.level + shift, middle.unknowns + shift * middle.tangent, middle.tangent), bend

    peak, bends = lax.scan(refined, above, length=2)
    bracketed = (stride < _LEVEL_STEP) & (peak.level < origin.level)
    return peak._replace(unknowns=jnp.where(bracketed, peak.unknowns, jnp.nan)), jnp.where(bends[-1] == 0, 1, bends[-1])


def _unbegun() -> tuple[Array, Array]:
    """The miss and the count of steps before the first."""
    return strongly_typed((jnp.inf, 0))


def _with_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def _solve(matrix: Array, vector: Array) -> Array:
    return vector / matrix[0] if len(vector) == 1 else jnp.linalg.solve(matrix, vector)
