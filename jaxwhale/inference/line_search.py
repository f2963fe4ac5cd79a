"""A global fit for models whose trajectory depends on one free parameter.

The other parameters touch only the observations. So each trial value costs one trajectory and a small Newton
problem, and the whole range can be searched, down to the edge where the stock crashes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.model.assessment import Assessment, Status
from jaxwhale.numerics.newton import Minimum, newton_minimum
from jaxwhale.numerics.roots import bisect

_GRID, _REFINEMENTS = 15, 12
_EDGE_STEPS = 18
_EDGE_GAP = 1e-3  # the grid is geometric in the distance from a crash, down to this
_INNER_TOLERANCE = 1e-4
_WORTHWHILE = 2e-5
_SLOTS = _GRID + _REFINEMENTS + 2


class Pair(NamedTuple):
    """The fit with the parameter held, and the fit with it free."""

    held_theta: Array
    held_nll: Array  # infinite if the held value is impossible
    free_theta: Array
    free_nll: Array
    converged: Array


class _Trials(NamedTuple):
    places: Array  # [slot]; NaN until used
    nll: Array
    others: Array  # [slot, other parameter]
    converged: Array
    used: Array
    next_place: Array
    closing: Array
    done: Array


def applies(model: Assessment, position: int) -> bool:
    parameters = model.parameters
    bounded = parameters.supports[position] in ("interval", "log-interval")
    simple = model.backwards is None and not model.effect_count and not model.limits
    return bounded and simple and model.drivers == (parameters.free[position],)


def fit_pair(model: Assessment, position: int, start: Array, effort: Array) -> Pair:
    """Fit with the parameter held at start[position], and over its whole range. `effort` counts retries."""
    parameters, no_effects = model.parameters, jnp.zeros(0)
    x, lower, upper = (parameters.to_search(a) for a in (start, parameters.lower, parameters.upper))
    catches = model.removals(parameters.values(start))

    def without(vector: Array) -> Array:
        return jnp.concatenate([vector[:position], vector[position + 1 :]])

    def theta_of(own: Array, others: Array) -> Array:
        return parameters.from_search(jnp.concatenate([others[:position], own[None], others[position:]]))

    def trajectory_at(own: Array) -> Any:
        values = parameters.values(theta_of(own, without(x)))
        return model.run_catches(values, no_effects, model.removals(values) if _moves_catches(model) else catches)

    def possible(own: Array) -> Array:
        trajectory = trajectory_at(own)
        margins = model.dynamics.margins(trajectory.rates).values()
        return (trajectory.shortfall == 0) & jnp.array([(margin >= 0).all() for margin in margins], bool).all()

    def fit_others(own: Array, guess: Array) -> Minimum:
        trajectory = trajectory_at(own)

        def nll(others: Array) -> Array:
            return model.score(parameters.values(theta_of(own, others)), trajectory).components.sum()

        if len(guess) == 0:
            found = Minimum(guess, nll(guess), jnp.array(True), jnp.zeros((0, 0)))
        else:
            found = newton_minimum(nll, guess, without(lower), without(upper), _INNER_TOLERANCE, 60 * 5**effort)
        crashed = model.score(parameters.values(theta_of(own, guess)), trajectory).status == Status.CRASHED
        return found._replace(value=jnp.where(crashed, jnp.inf, found.value))

    ends = jnp.stack([lower[position], upper[position], x[position]])
    open_ends = lax.map(possible, ends)
    low, high = lax.map(
        lambda end: bisect(possible, x[position], end[0], jnp.where(end[1], 0, _EDGE_STEPS)), (ends[:2], open_ends[:2])
    )
    low, high = jnp.where(open_ends[0], ends[0], low), jnp.where(open_ends[1], ends[1], high)
    gap = jnp.where(open_ends[0], high - low, _EDGE_GAP)

    def own_at(place: Array) -> Array:
        return low + gap * jnp.expm1(place)

    top, held_place = jnp.log1p((high - low) / gap), jnp.log1p((x[position] - low) / gap)
    grid = top * _grid_shares()
    # Outwards from the held value, so that every inner problem starts from a solved neighbour.
    order = jnp.abs(grid - held_place) + 1e-9 * jnp.arange(_GRID)
    rank = (order[:, None] > order[None, :]).sum(1)
    grid = (jnp.where(rank[None, :] == jnp.arange(_GRID)[:, None], grid[None, :], 0.0)).sum(1)

    def probe(trials: _Trials) -> _Trials:
        slot, place = trials.used, trials.next_place
        nearest = jnp.argmin(jnp.where(jnp.isfinite(trials.nll), jnp.abs(trials.places - place), jnp.inf))
        guess = trials.others[jnp.where(trials.closing, jnp.argmin(trials.nll), nearest)]
        found = fit_others(jnp.where((slot == 0) | trials.closing, x[position], own_at(place)), guess)
        trials = trials._replace(
            places=trials.places.at[slot].set(place),
            nll=trials.nll.at[slot].set(jnp.nan_to_num(found.value, nan=jnp.inf, posinf=jnp.inf)),
            others=trials.others.at[slot].set(found.x),
            converged=trials.converged.at[slot].set(found.converged),
        )
        vertex, gain = _most_promising(trials.places, trials.nll)
        closing = (slot >= _GRID) & ((gain < _WORTHWHILE) | (slot == _SLOTS - 2))
        following = jnp.where(closing, held_place, jnp.where(slot < _GRID, grid[jnp.minimum(slot, _GRID - 1)], vertex))
        return trials._replace(used=slot + 1, next_place=following, closing=closing, done=trials.closing)

    first = _Trials(
        places=jnp.full(_SLOTS, jnp.nan),
        nll=jnp.full(_SLOTS, jnp.inf),
        others=jnp.tile(without(x)[None], (_SLOTS, 1)),
        converged=jnp.zeros(_SLOTS, bool),
        used=jnp.array(0),
        next_place=held_place,
        closing=jnp.array(False),
        done=~open_ends[2],
    )
    trials = lax.while_loop(lambda trials: ~trials.done, probe, first)
    # The last trial is the held value again, from the best point's other parameters: they may lie in a better valley.
    ranking = trials.nll + jnp.where(trials.converged, 0.0, _INNER_TOLERANCE)
    held, best = jnp.where(ranking[trials.used - 1] < ranking[0], trials.used - 1, 0), jnp.argmin(ranking)
    own = jnp.clip(own_at(trials.places[best]), low, high)
    return Pair(
        theta_of(x[position], trials.others[held]),
        trials.nll[held],
        theta_of(own, trials.others[best]),
        jnp.minimum(trials.nll[best], trials.nll[held]),
        trials.converged[held] & trials.converged[best],
    )


def _moves_catches(model: Assessment) -> bool:
    return any(isinstance(s, str) for series in model.catches for s in (series.position, *series.multipliers))


def _grid_shares() -> Array:
    """Even steps, and a close neighbour for each end, which shows whether the minimum lies on it."""
    return jnp.concatenate([jnp.linspace(0, 1, _GRID - 2), jnp.array([0.002, 0.998])])


def _most_promising(places: Array, nll: Array) -> tuple[Array, Array]:
    """Among the parabolas through each dip and its neighbours: where to try next, and what that may gain."""
    usable = jnp.isfinite(nll)
    offsets = places[None, :] - places[:, None]

    def neighbour(sign: int) -> tuple[Array, Array]:
        distances = jnp.where(usable[None, :] & (sign * offsets > 1e-9), sign * offsets, jnp.inf)
        distance = distances.min(1)
        return distance, jnp.where(distances == distance[:, None], nll[None, :], jnp.inf).min(1) - nll

    (left, left_rise), (right, right_rise) = neighbour(-1), neighbour(1)
    dip = usable & jnp.isfinite(left + right) & (left_rise >= 0) & (right_rise >= 0)
    curvature = (left_rise / left + right_rise / right) / (left + right) + 1e-12
    shift = (left_rise * right / left - right_rise * left / right) / (left + right) / (2 * curvature)
    # A parabola through distant points can be wrong by a share of their distance; look there before trusting it.
    doubt = jnp.where(right > left, right, -left) * 0.1
    shift = jnp.where(jnp.abs(shift) > jnp.abs(doubt), shift, doubt)
    promise = jnp.where(dip, nll - curvature * shift**2, jnp.inf)
    pick = jnp.argmin(promise)
    return places[pick] + shift[pick], nll.min() - promise[pick]
