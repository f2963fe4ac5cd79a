"""Tests of an equilibrium and of a peak in the yield. They step the model, and share no code with the solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxwhale.dynamics.base import Dynamics
from jaxwhale.dynamics.failures import Checked, Failure, first_failure

EMPTY = 1e-6  # fewer whales than this are the trace that stands for none
_AT_REST = 1e-8  # the largest relative change in a year
_AS_STATED = 1e-4  # the same, for the total of a state that the study gives
_NEUTRAL, _SQUARINGS = 1e-5, 24  # the yearly growth of a disturbance that so many squarings can tell from none
_RATES_TRIED, _YEARS_TRIED = np.array([0.9, 1.0, 1.1]), 500
_SLOWED = 1e-3  # a stock has settled when its yearly change is this share of the first
_HIGHER = 1e-3  # the share by which another rate must yield more


def rest_and_stability(year: Callable[[Any], Any], state: Any, is_whales: Any, settles: Any) -> tuple[Array, Array]:
    """Whether a year leaves the state as it is, and whether its Jacobian has no eigenvalue beyond the unit circle."""
    now, unravel = ravel_pytree(state)
    jacobian, then = jax.jacfwd(lambda flat: (ravel_pytree(year(unravel(flat)))[0],) * 2, has_aux=True)(now)
    whales = _entries(is_whales, state)
    judged = _entries(settles, state) & ~(whales & (now < EMPTY) & (then < EMPTY))
    units = _units(now, whales)
    at_rest = jnp.where(judged, jnp.abs(then - now) / units, 0.0).max() < _AT_REST
    matrix = jnp.where(judged[:, None] & judged[None, :], jacobian * units[None, :] / units[:, None], 0.0)
    return at_rest, _log_spectral_radius(matrix) < _NEUTRAL


def stated_equilibrium(dynamics: Dynamics, rates: Any, state: Any) -> Checked:
    """A study may measure against an unstable equilibrium, but not call a size unfished that the stock leaves."""
    still, now = lax.stop_gradient((rates, state))
    then = dynamics.step(still, now, dynamics.no_catch).state
    before, after = (dynamics.abundance(still, one)["total"] for one in (now, then))
    stays = (jnp.abs(after - before) <= _AS_STATED * before + EMPTY).all()
    return Checked(state, first_failure((stays, Failure.NOT_AS_STATED)))


class Year(NamedTuple):
    """Under a steady harvest rate."""

    state: Any  # of next year
    whales: Array  # [area] each, at the start of this year
    yields: Array
    lacking: Array  # the whales that were not there to take


class _Runs(NamedTuple):
    """One for each rate that is tried. A year's figures are its whales, yield, lacking whales and relative change."""

    years: Array
    states: Array
    first: Array  # [figure, rate]
    second: Array
    last: Array


def peak_and_removal(
    year: Callable[[Any, Array], Year], state: Any, rate: Array, is_whales: Any, settles: Any
) -> tuple[Array, Array]:
    """Whether no rate beside this one lastingly yields more; and the whales that one more in the catch removes."""
    now, unravel = ravel_pytree(state)
    judged, units = _entries(settles, state), _units(now, _entries(is_whales, state))

    def one(flat: Array, rate: Array) -> tuple[Array, Array]:
        found = year(unravel(flat), rate)
        then = ravel_pytree(found.state)[0]
        speed = jnp.where(judged, jnp.abs(then - flat) / units, 0.0).max()
        return then, jnp.stack([found.whales.sum(), found.yields.sum(), found.lacking.sum(), speed])

    def advance(runs: _Runs) -> _Runs:
        states, figures = jax.vmap(one, out_axes=(0, 1))(runs.states, rate * _RATES_TRIED)
        first, second = (
            jnp.where(runs.years == 0, figures, runs.first),
            jnp.where(runs.years == 1, figures, runs.second),
        )
        return _Runs(runs.years + 1, states, first, second, figures)

    def going(runs: _Runs) -> Array:
        moving = (runs.last[-1] >= _SLOWED * runs.first[-1]) & (_RATES_TRIED != 1)
        return (runs.years < 2) | (moving.any() & (runs.years < _YEARS_TRIED))

    blank = jnp.zeros((4, len(_RATES_TRIED)))
    runs = _Runs(jnp.zeros((), int), jnp.tile(now, (len(_RATES_TRIED), 1)), blank, blank, blank)
    runs = lax.while_loop(going, advance, runs)
    (_, first_yields, first_lacking, first_speed), whales = runs.first, runs.second[0]
    _, yields, lacking, speed = runs.last
    # A stock that is still shrinking yields more than it can keep up.
    lasting = (speed < _SLOWED * first_speed) & (lacking <= EMPTY * yields)
    peak = ~(lasting & (yields > (1 + _HIGHER) * first_yields[1])).any()
    return peak, (-jnp.diff(whales - first_lacking) / jnp.diff(first_yields)).max()


def _log_spectral_radius(matrix: Array) -> Array:
    """By Gelfand's formula, the limit of log ‖Mᵏ‖ / k. Not every device has an eigenvalue routine."""
    if len(matrix) == 1:
        return jnp.log(jnp.abs(matrix[0, 0]))

    def square(count: Array, power: tuple[Array, Array]) -> tuple[Array, Array]:
        norm = jnp.maximum(jnp.abs(power[0]).max(), 1e-100)
        return (power[0] / norm) @ (power[0] / norm), power[1] + jnp.log(norm) * 0.5**count

    return lax.fori_loop(0, _SQUARINGS + 1, square, (matrix, jnp.zeros(())))[1]


def _entries(flags: Any, state: Any) -> np.ndarray:
    return np.concatenate(jax.tree.leaves(jax.tree.map(lambda flag, part: np.full(np.size(part), flag), flags, state)))


def _units(flat: Array, whales: np.ndarray) -> Array:
    return jnp.maximum(jnp.abs(flat), jnp.where(whales, 1e-3 * jnp.where(whales, flat, 0.0).max(), 1.0))
